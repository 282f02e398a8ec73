"""Servers on one core, a checked load on the other, and what the kernel says that they used."""

import json
import os
import random
import shutil
import statistics
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from support.lab import BINARY, NAF, Gateway, Lab, listen
from support.process import Process, run

Config = dict[str, Any]
Report = dict[str, Any]

SERVER_CORE, LOAD_CORE = (("taskset", "-c", str(n)) for n in sorted(os.sched_getaffinity(0))[:2])
NO_LIMIT = 2**32 - 1


@dataclass
class Server:
    """A running server and how to ask it. The CPU time of `beside` is reported apart."""

    process: Process
    url: str
    sessions: Path
    options: tuple[str, ...] = ()
    beside: Process | None = None


@dataclass
class Sample:
    """Microseconds of CPU time for each right answer."""

    micros: float
    beside_micros: float
    report: Report


def cpu_seconds(process: Process | None) -> float:
    if process is None:
        return 0.0
    fields = Path(f"/proc/{process.pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_bytes(process: Process) -> int:
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE")


@contextmanager
def ram_disk() -> Iterator[Path]:
    with TemporaryDirectory(prefix="zn-gateway-bench-", dir="/dev/shm") as folder:
        yield Path(folder)


def median(samples: Iterable[Sample], field: str | None = None) -> float:
    """Of the CPU times, or of a field of the reports."""
    return float(statistics.median(it.report[field] if field else it.micros for it in samples))


@dataclass
class Rig:
    lab: Lab
    rounds: int
    seconds: int

    def config(self, store: str | Path) -> Config:
        """As in production: policy and metrics on. Only the rate limits are out of the way."""
        config: Config = self.lab.config()
        config["soap"] = {"listen": listen(), "plaintext": True}
        config["naf"][0] |= {"addresses": ["127.0.0.1"], "rate-limit": NO_LIMIT}
        config["bsf"] |= {"key-lifetime": "30d"}
        config["bsf"] |= {"subscriber-rate-limit": NO_LIMIT, "address-rate-limit": NO_LIMIT}
        config["bsf"]["store"]["path"] = str(store)
        return config

    def serve(self, config: Config, name: str) -> Gateway:
        gateway: Gateway = self.lab.serve(config, name, prefix=SERVER_CORE, patience=600)
        return gateway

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

    def fill(self, config: Config, count: int, name: str) -> Path:
        """Bootstraps `count` handsets, and returns the file of their B-TIDs and keys."""
        subscribers, sessions = self.subscribers(count), self.lab.folder / f"{name}.sessions"
        hss = {"kind": "file", "path": str(subscribers)}
        gateway = self.lab.serve(
            config | {"bsf": config["bsf"] | {"hss": hss}}, f"fill-{name}", patience=600
        )
        bounds = "--requests", str(count), "--duration", "2h", "--connections", "1000"
        self.load("ub", *ub_options(gateway, subscribers), *bounds, "--record", sessions, core=())
        gateway.stop()
        return sessions

    def fill_embedded(self, count: int) -> tuple[Path, Path]:
        """A data folder and its sessions. It is filled in memory, which is quicker."""
        folder = self.lab.folder / f"data-{count}"
        if not folder.exists():
            with ram_disk() as scratch:
                (self.lab.folder / f"{folder.name}.sessions").unlink(missing_ok=True)
                self.fill(self.config(scratch / "data"), count, folder.name)
                shutil.move(scratch / "data", folder)
        return folder, self.lab.folder / f"{folder.name}.sessions"

    def make_up(self, config: Config, count: int) -> Path:
        """Like `fill`, many times quicker, for an embedded store that does not exist yet."""
        gateway, sessions = Gateway(self.lab, config, "made-up"), Path(f"made-up-{count}.sessions")
        gateway.write_config()
        (self.lab.folder / sessions).unlink(missing_ok=True)
        what = "--config", gateway.config_path, "--count", str(count), "--guss", "guss.xml"
        self.lab.run("load", "store", *what, "--naf", NAF, "--record", sessions, timeout=7500)
        return sessions

    def load(
        self, *arguments: str | Path, core: tuple[str, ...] = LOAD_CORE, misses: bool = False
    ) -> Report:
        command = *core, BINARY, "load", *arguments, "--naf", NAF, "--json"
        done = run(*command, cwd=self.lab.folder, timeout=7500, check=not misses)
        report: Report = json.loads(done.stdout)
        if "wrong" in report["misses"]:
            raise RuntimeError(f"a wrong answer: {report}")
        return report

    def ask(self, server: Server, *options: str, misses: bool = False) -> Sample:
        """One round of Zn requests."""
        what = (
            "--url",
            server.url,
            "--sessions",
            str(server.sessions),
            "--gsid",
            "1",
            *server.options,
        )
        return self.measure(server, "zn", *what, *options, misses=misses)

    def measure(self, server: Server, *arguments: str | Path, misses: bool = False) -> Sample:
        processes = server.process, server.beside
        before = [cpu_seconds(process) for process in processes]
        bounds = "--requests", str(NO_LIMIT), "--duration", f"{self.seconds}s"
        report = self.load(*arguments, *bounds, misses=misses)
        own, beside = (
            (cpu_seconds(process) - start) * 1e6 / report["right"]
            for process, start in zip(processes, before, strict=True)
        )
        return Sample(own, beside, report)

    def in_turn(self, servers: dict[str, Server]) -> dict[str, list[Sample]]:
        """Round by round, so that a machine that drifts does so for all alike."""
        samples: dict[str, list[Sample]] = {name: [] for name in servers}
        for _ in range(self.rounds):
            for name, server in servers.items():
                samples[name].append(self.ask(server))
        return samples


def ub_options(gateway: Gateway, subscribers: Path) -> tuple[str, ...]:
    return "--bsf", gateway.ub_url, "--subscribers", str(subscribers)
