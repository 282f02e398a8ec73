"""The files of deploy/, moved to loopback with nothing changed but addresses and paths."""

import json
import re
import tomllib
from pathlib import Path

from support.lab import ROOT
from support.process import free_port

DEPLOY = ROOT / "deploy"
NODES = "192.0.2.11", "192.0.2.12", "192.0.2.13"

NGINX = """daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    scgi_temp_path .; uwsgi_temp_path .;
    include zn-gateway.conf;
}"""


class Site:
    """192.0.2.N becomes 127.0.0.N, and the balancer 127.0.0.1, from which its connections come."""

    def __init__(self, lab):
        self.lab = lab
        self.ports = {str(port): free_port() for port in (6379, 8080, 8443, 9090, 26379)}
        self.soap_url = self.local("https://192.0.2.10:8443/GBAService")
        self.ub_url = self.local("http://192.0.2.10:8080/")

    def local(self, text, host="127.0.0.1"):
        """`host` stands for "every address"."""
        text = text.replace("0.0.0.0", host).replace("192.0.2.10", "127.0.0.1")
        text = text.replace("192.0.2.", "127.0.0.")
        text = re.sub(r"(?<=[: ])\d{4,5}\b", lambda it: str(self.ports.get(it[0], it[0])), text)
        return re.sub(r"/etc/\w+/tls|/var/lib/zn-gateway", str(self.lab.folder), text)

    def config(self, text, host="127.0.0.1"):
        return tomllib.loads(self.local(text, host))

    def haproxy(self, path):
        files = (self.lab.folder / name for name in ("server.pem", "server.key"))
        (self.lab.folder / "balancer.pem").write_text("".join(map(Path.read_text, files)))
        (self.lab.folder / "haproxy.cfg").write_text(self.local(path.read_text()))
        return self._balancer("haproxy", "-db", "-f", "haproxy.cfg")

    def nginx(self, path):
        (self.lab.folder / "zn-gateway.conf").write_text(self.local(path.read_text()))
        (self.lab.folder / "nginx.conf").write_text(NGINX)
        return self._balancer("nginx", "-p", self.lab.folder, "-c", "nginx.conf", "-e", "stderr")

    def _balancer(self, name, *arguments):
        balancer = self.lab.spawn(name, name, *arguments)
        balancer.wait_for_port(self.ports["8443"])
        balancer.wait_for_port(self.ports["8080"])
        return balancer


def node_settings(path):
    """What the comment at the top of a balancer's file asks of each node."""
    return "\n".join(re.findall(r"^#   (.*)", path.read_text(), re.MULTILINE))


def records(gateway, **fields):
    """The lines of a JSON log that have these fields."""
    lines = map(json.loads, gateway.log().split("\n")[:-1])
    return [line for line in lines if fields.items() <= line.items()]
