"""Gateways and their sessions on one core, and the checked `zn-gateway load` on the other."""

import json
import os
import random
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from meter import Work, cpu_seconds
from support.lab import BINARY, NAF, Gateway, Lab, listen
from support.process import Process, run

Config = dict[str, Any]
Report = dict[str, Any]

CORES = sorted(os.sched_getaffinity(0))[:2]
SERVER_CORE, LOAD_CORE = (("taskset", "-c", str(core)) for core in CORES)
BOTH_CORES = "taskset", "-c", ",".join(map(str, CORES))
NO_LIMIT = 2**32 - 1
SAMPLE = 100


@dataclass
class Server:
    """A running server, and how `load zn` asks it. `sessions` has lines of "B-TID,key"."""

    process: Process
    url: str
    sessions: Path
    options: tuple[str, ...] = ()
    beside: Process | None = None


@contextmanager
def ram_disk() -> Iterator[Path]:
    with TemporaryDirectory(prefix="zn-gateway-bench-", dir="/dev/shm") as folder:
        yield Path(folder)


def read_sessions(path: Path) -> list[tuple[str, str]]:
    return [(btid, key) for btid, _, key in (it.partition(",") for it in path.read_text().split())]


def settle(process: Process) -> None:
    """Waits until a server has done what it does at its start."""

    def is_idle() -> bool:
        before = cpu_seconds(process)
        time.sleep(0.3)
        return cpu_seconds(process) - before < 0.02

    process.wait_until(is_idle, "it was idle")


def work_of(report: Report) -> Work:
    return Work(report["right"], report["seconds"])


@dataclass
class Rig:
    lab: Lab
    rounds: int
    sessions: int

    def config(self, store: str | Path) -> Config:
        """As in production: policy, metrics and journal on. The rate limits are out of reach."""
        config: Config = self.lab.config()
        config["soap"] = {"listen": listen(), "plaintext": True}
        config["naf"][0] |= {"addresses": ["127.0.0.1"], "rate-limit": 10_000_000}
        config["bsf"] |= {"key-lifetime": "30d"}
        config["bsf"] |= {"subscriber-rate-limit": NO_LIMIT, "address-rate-limit": NO_LIMIT}
        config["bsf"]["store"]["path"] = str(store)
        return config

    def serve(self, config: Config, name: str, binary: Path = BINARY) -> Gateway:
        options = {"binary": binary, "prefix": SERVER_CORE, "patience": 600}
        gateway: Gateway = self.lab.serve(config, name, **options)
        settle(gateway)
        return gateway

    def gateway(self, name: str, binary: Path = BINARY, **sections: object) -> Server:
        """With a copy of its own of the sessions."""
        copy, sessions = self.copy_of_store(name)
        gateway = self.serve(self.config(copy) | sections, name, binary)
        return Server(gateway, gateway.soap_url, sessions)

    def copy_of_store(self, name: str) -> tuple[Path, Path]:
        folder, sessions = self.store(self.sessions)
        copy = self.lab.folder / f"copy-{name}"
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(folder, copy)
        # Or the kernel would be writing the copy out during the measurement.
        os.sync()
        return copy, sessions

    def store(self, count: int) -> tuple[Path, Path]:
        """A data folder with made-up sessions of one USS each, and their file. Both are kept."""
        folder = self.lab.folder / f"data-{count}"
        sessions = folder.with_suffix(".sessions")
        if not folder.exists():
            sessions.unlink(missing_ok=True)
            with TemporaryDirectory(dir=self.lab.folder) as scratch:
                config = self.write(self.config(Path(scratch, "data")), "made-up")
                what = "--config", config, "--count", str(count), "--guss", "guss.xml"
                fill = BINARY, "load", "store", *what, "--naf", NAF, "--record", sessions
                run(*BOTH_CORES, *fill, cwd=self.lab.folder, timeout=7500)
                Path(scratch, "data").rename(folder)
        return folder, sessions

    def write(self, config: Config, name: str) -> Path:
        gateway = Gateway(self.lab, config, name)
        gateway.write_config()
        return Path(gateway.config_path)

    def spin(self, name: str, *prefix: str) -> None:
        """Starts a busy loop, which ends with the work."""
        self.lab.spawn(name, *prefix, "timeout", "3h", "sh", "-c", "while :; do :; done")

    def keep_awake(self) -> None:
        """A host may take milliseconds to wake a virtual core. These loops yield to all else."""
        for core in SERVER_CORE, LOAD_CORE:
            self.spin(f"awake-{core[-1]}", *core, "chrt", "--idle", "0")

    def subscribers(self, count: int) -> Path:
        """Each has the lab's GUSS, with one USS."""
        path = self.lab.folder / f"subscribers-{count}.csv"
        if not path.exists():
            with path.open("w") as file:
                file.write("imsi,k,opc,guss\n")
                for number in range(count):
                    keys = random.randbytes(32).hex()
                    file.write(f"00101{number:010},{keys[:32]},{keys[32:]},guss.xml\n")
        return path

    def bootstrap(self, config: Config, count: int, name: str, file: Path | None = None) -> Path:
        """Bootstraps `count` handsets, and returns the file of their B-TIDs and keys."""
        subscribers = file or self.subscribers(count)
        sessions = self.lab.folder / f"{name}.sessions"
        sessions.unlink(missing_ok=True)
        hss = {"kind": "file", "path": str(subscribers)}
        gateway = self.serve(config | {"bsf": config["bsf"] | {"hss": hss}}, f"fill-{name}")
        bounds = "--requests", str(count), "--duration", "2h", "--connections", "256"
        self.load("ub", *ub_options(gateway, subscribers), *bounds, "--record", sessions)
        gateway.stop()
        return sessions

    def load(
        self, *arguments: str | Path, core: tuple[str, ...] = LOAD_CORE, misses: bool = False
    ) -> Report:
        command = *core, BINARY, "load", *arguments, "--naf", NAF, "--json"
        done = run(*command, cwd=self.lab.folder, timeout=7500, check=not misses)
        report: Report = json.loads(done.stdout)
        if "wrong" in report.get("misses", ()):
            raise RuntimeError(f"a wrong answer: {report}")
        return report

    def ask(self, server: Server, *options: str, seconds: int = 1, misses: bool = False) -> Report:
        """One round of Zn requests, with every key checked."""
        bounds = "--requests", str(NO_LIMIT), "--duration", f"{seconds}s"
        return self.load(*_zn(server, server.sessions), *options, *bounds, misses=misses)

    @contextmanager
    def check(self, server: Server) -> Iterator[int]:
        """Checks the keys of a sample while a load runs that does not."""
        some = server.sessions.with_suffix(".sample")
        if not some.exists() or some.stat().st_mtime < server.sessions.stat().st_mtime:
            some.write_text("\n".join(random.choices(server.sessions.read_text().split(), k=2000)))
        bounds = "--requests", str(SAMPLE), "--connections", "1"
        with ThreadPoolExecutor(1) as pool:
            sample = pool.submit(self.load, *_zn(server, some), *bounds)
            yield SAMPLE
            sample.result()


def ub_options(gateway: Gateway, subscribers: Path) -> tuple[str, ...]:
    return "--bsf", gateway.ub_url, "--subscribers", str(subscribers)


def _zn(server: Server, sessions: Path) -> tuple[str, ...]:
    return "zn", "--url", server.url, "--sessions", str(sessions), "--gsid", "1", *server.options
