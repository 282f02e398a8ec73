"""A folder from `zn-gateway init`, and the gateways and peers that run in it."""

import csv
import json
import os
import signal
import tomllib
from pathlib import Path

import requests
import tomli_w

from support.pki import Authority
from support.process import Process, free_port, run

ROOT = Path(__file__).resolve().parents[3]
BINARY = Path(os.environ.get("ZN_GATEWAY_BINARY", ROOT / "target/debug/zn-gateway"))
NAF = "naf.example.net"
UNKNOWN_BTID = "AAAAAAAAAAAAAAAAAAAAAA==@bsf.example.net"

# Everything is on loopback, whatever the environment says about proxies.
os.environ["no_proxy"] = os.environ["NO_PROXY"] = "*"


def listen():
    return f"127.0.0.1:{free_port()}"


class Lab:
    """Subscriber 0 has guss.xml, 1 has guss-gba-u.xml, and 2 has no GUSS."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.processes = []
        if not (self.folder / "ca.pem").exists():
            run(BINARY, "init", self.folder)
        self.template = (self.folder / "zn-gateway.toml").read_text()
        self.authority = Authority(self.folder)
        self.ca = str(self.folder / "ca.pem")
        self.naf = str(self.folder / "naf.pem"), str(self.folder / "naf.key")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.stop():
            # pytest shows this only for a test that failed.
            print(f"--- {process.log_path.name}\n{process.log()[-4000:]}")

    def stop(self):
        """Kills what was started, and returns it."""
        stopped, self.processes = self.processes, []
        for process in reversed(stopped):
            process.kill()
        return stopped

    def config(self):
        """The configuration that `init` wrote, as a dict, on free ports, with no default USS."""
        config = tomllib.loads(self.template)
        for section in config["soap"], config["admin"], config["bsf"]["ub"][0]:
            section["listen"] = listen()
        config["bsf"].pop("default-uss", None)
        config["shutdown"] = {"delay": "0s"}
        return config

    def subscribers(self):
        with (self.folder / "subscribers.csv").open() as file:
            return list(csv.DictReader(file))

    def run(self, *arguments, **options):
        """Runs a zn-gateway command in the lab's folder."""
        return run(BINARY, *arguments, cwd=self.folder, **options)

    def spawn(self, name, *command, **options):
        """Starts any program in the lab's folder, with its output in NAME.log."""
        process = Process(command, self.folder / f"{name}.log", cwd=self.folder, **options)
        self.processes.append(process.start())
        return process

    def serve(self, config=None, name="zn-gateway", **options):
        gateway = Gateway(self, config or self.config(), name, **options)
        self.processes.append(gateway)
        return gateway.start()


class Gateway(Process):
    """Change `config`, then call reload(), or stop() and start()."""

    def __init__(self, lab, config, name, prefix=(), binary=BINARY, **options):
        self.lab, self.config = lab, config
        self.config_path = lab.folder / f"{name}.toml"
        command = [*prefix, binary, "serve", "--config", self.config_path]
        super().__init__(command, lab.folder / f"{name}.log", **options)

    def write_config(self, text=None):
        self.config_path.write_text(text or tomli_w.dumps(self.config))

    def start(self):
        self.write_config()
        self.log_path.touch()
        starts = self._count("started")
        super().start()
        self.wait_until(lambda: self._count("started") > starts, "it had started")
        return self

    def reload(self, text=None):
        """Returns whether the gateway took the new files."""
        self.write_config(text)
        before = self._count("reloaded"), self._count("reload failed")
        self.signal(signal.SIGHUP)
        self.wait_until(
            lambda: (self._count("reloaded"), self._count("reload failed")) != before, "a reload"
        )
        return self._count("reloaded") > before[0]

    @property
    def soap_url(self):
        return _url(self.config["soap"]) + "/GBAService"

    @property
    def ub_url(self):
        return _url(self.config["bsf"]["ub"][0]) + "/"

    @property
    def admin_url(self):
        return _url(self.config["admin"])

    def is_ready(self):
        return requests.get(f"{self.admin_url}/readyz", timeout=30).status_code == 200

    def metric(self, name, **labels):
        """The sum of the series zn_gateway_NAME that have these labels."""
        lines = requests.get(f"{self.admin_url}/metrics", timeout=30).text.splitlines()
        return sum(
            float(line.rsplit(" ", 1)[1])
            for line in lines
            if line.replace("{", " ").startswith(f"zn_gateway_{name} ")
            and all(f'{key}="{value}"' in line for key, value in labels.items())
        )

    def bootstrap(self, *arguments, subscriber=0, naf=NAF):
        """`ue bootstrap --json` with a card of subscribers.csv."""
        imsi = self.lab.subscribers()[subscriber]["imsi"]
        card = "--subscribers", "subscribers.csv", "--imsi", imsi
        link = "--bsf", self.ub_url, "--ca", self.lab.ca
        done = self.lab.run("ue", "bootstrap", *link, *card, "--naf", naf, "--json", *arguments)
        return json.loads(done.stdout)

    def request(self, btid, *arguments, naf=NAF, identity=None):
        """`request --json` over SOAP: the answer's fields, or error_code and error_text."""
        cert, key = identity or self.lab.naf
        tls = ("--ca", self.lab.ca, "--cert", cert, "--key", key)
        link = "--url", self.soap_url, *(tls if "tls" in self.config["soap"] else ())
        what = "--btid", btid, "--naf", naf, "--timeout", "30s"
        done = self.lab.run("request", *link, *what, "--json", *arguments, check=False)
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    def _count(self, message):
        log = self.log()
        return log.count(f": {message}") + log.count(f'"message":"{message}')


def _url(section):
    return f"{'https' if 'tls' in section else 'http'}://{section['listen']}"
