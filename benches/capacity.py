"""How much a node holds, how soon it serves, and how it behaves near its limits."""

import os
import random
import shutil
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import requests

import rivals
from meter import Rows, Spread, in_turn, ratio
from rig import NO_LIMIT, SERVER_CORE, Report, Rig, Server, ub_options
from speed import Field
from support.lab import Gateway
from support.process import Process, is_listening, run
from support.soap import TEXT_XML, message
from support.ua import port_of

SOAK_MINUTES = 40


def latency(rig: Rig) -> Rows:
    """Open loop, each at half of its own peak. nginx, at our rate, shows the machine's own tail."""
    servers = {"SOAP": rig.gateway("plain"), "gSOAP": rivals.gsoap(rig)}
    rates = {name: rig.ask(it, seconds=3)["right_per_second"] // 2 for name, it in servers.items()}
    servers["nginx"], rates["nginx"] = rivals.fixed_reply(rig, servers["SOAP"]), rates["SOAP"]
    rig.keep_awake()
    reports: dict[str, list[Report]] = {name: [] for name in servers}
    for _ in range(rig.rounds):
        for name, server in servers.items():
            reports[name].append(rig.ask(server, "--rate", str(rates[name]), "--warm-up", "300ms"))
    for name, rounds in reports.items():
        figures = (
            f"{it} {statistics.median(report[f'{it}_us'] for report in rounds):.0f} µs"
            for it in ("p50", "p90", "p99")
        )
        yield f"Latency: {name} at {rates[name]:,} a second", ", ".join(figures)


def overload(rig: Rig) -> Rows:
    """Busy loops take two thirds of the server's core, so that the load can swamp it."""
    server = rig.gateway("plain")
    rig.keep_awake()
    for number in 1, 2:
        rig.spin(f"busy-{number}", *SERVER_CORE)
    peaks, kept = [], []
    for _ in range(max(2, rig.rounds // 3)):
        # Anew for each round, since the machine drifts.
        closed = (rig.ask(server, "--connections", it, seconds=3) for it in ("64", "2000"))
        peaks.append(max(it["right_per_second"] for it in closed))
        options = "--rate", str(2 * peaks[-1]), "--connections", "2000"
        kept.append(rig.ask(server, *options, seconds=3)["right_per_second"] / peaks[-1])
    yield "Overload: peak on a third of a core", f"{Spread.of(peaks):,.0f} a second"
    yield "Overload: answered of the peak, with twice that offered", f"{Spread.of(kept):.0%}"


def size(rig: Rig) -> Rows:
    """The start, the memory above an empty node's, and the speed at ten times the sessions."""
    with TemporaryDirectory(dir=rig.lab.folder) as scratch:
        empty = _resident_bytes(rig.serve(rig.config(Path(scratch, "data")), "empty"))
    entrants = []
    for count in rig.sessions, 10 * rig.sessions:
        folder, sessions = rig.store(count)
        btid, key = run("tail", "-n1", sessions).stdout.strip().split(",")
        gateway = Gateway(rig.lab, rig.config(folder), f"size-{count}", SERVER_CORE, patience=600)
        rig.lab.processes.append(gateway)
        _forget_cached(folder / "store.redb")
        cold, warm = _first_key(gateway, btid, key), []
        for _ in range(2):
            gateway.kill()
            warm.append(_first_key(gateway, btid, key))
        name = f"Start, {count:,} sessions"
        yield f"{name}: first key after a kill", f"{statistics.mean(warm):.1f} s"
        yield f"{name}: first key with the file not cached", f"{cold:.1f} s"
        entrants.append(Field(rig).http1(f"{count}", Server(gateway, gateway.soap_url, sessions)))
    rounds = in_turn(entrants, rig.rounds)
    for entrant in entrants:
        each = (_resident_bytes(entrant.process) - empty) / int(entrant.name)
        yield f"Memory, {int(entrant.name):,} sessions", f"{each:.0f} bytes a session"
    yield "Rate: ten times the sessions / once", f"{ratio(rounds, *rounds):.2f}"


def storage(rig: Rig) -> Rows:
    """What one bootstrap leaves behind: a session, an index, a TMPI and a counter."""
    count = rig.sessions // 10
    with TemporaryDirectory(dir=rig.lab.folder) as scratch:
        rig.bootstrap(rig.config(folder := Path(scratch, "data")), count, "disk")
        yield "Disk", f"{_disk_bytes(folder) / count:.0f} bytes a subscriber with one session"
    _, config = rivals.redis(rig)
    rig.bootstrap(config, count, "redis")
    info = run("redis-cli", "-u", *config["bsf"]["store"]["urls"], "info", "memory").stdout
    used = int(info.split("used_memory:")[1].split()[0])
    yield "Memory in Redis", f"{used / count:.0f} bytes a subscriber with one session"


def soak(rig: Rig) -> Rows:
    """1,000 brief sessions a second, some revocations, and Zn requests for 1,000 lasting ones."""
    shutil.rmtree(rig.lab.folder / "data-soak", ignore_errors=True)
    config = rig.config("data-soak")
    sessions, subscribers = rig.bootstrap(config, 1000, "soak"), rig.subscribers(50_000)
    config["bsf"] |= {"key-lifetime": "30s", "hss": {"kind": "file", "path": str(subscribers)}}
    # Room for the lasting session beside the brief ones.
    config["bsf"]["store"]["sessions-per-subscriber"] = 4
    gateway = rig.serve(config, "soak")
    bounds = "--requests", str(NO_LIMIT), "--duration", f"{SOAK_MINUTES}m", "--rate"
    started = time.monotonic()
    with ThreadPoolExecutor() as pool:
        zn = "zn", "--url", gateway.soap_url, "--sessions", sessions, "--gsid", "1"
        loads = [
            pool.submit(rig.load, "ub", *ub_options(gateway, subscribers), *bounds, "1000"),
            pool.submit(rig.load, *zn, *bounds, "5000"),
        ]
        for minute in range(1, SOAK_MINUTES + 1):
            time.sleep(max(0, started + 60 * minute - 1 - time.monotonic()))
            # None of these has a lasting session.
            names = (f"00101{it:010}" for it in random.sample(range(1000, 50_000), 100))
            rig.lab.run("revoke", *names, "--config", gateway.config_path)
            descriptors = len(list(Path(f"/proc/{gateway.pid}/fd").iterdir()))
            sizes = _resident_bytes(gateway) / 1e6, _disk_bytes(rig.lab.folder / "data-soak") / 1e6
            held = gateway.metric("store_sessions")
            figures = f"memory {sizes[0]:.0f} MB, disk {sizes[1]:.0f} MB, {descriptors} descriptors"
            yield f"Soak, minute {minute}", f"{held:,.0f} sessions, {figures}"
        right = [load.result()["right"] for load in loads]
    yield "Soak, all answers right", f"{right[0]:,} bootstraps, {right[1]:,} Zn requests"


def _first_key(gateway: Gateway, btid: str, key: str) -> float:
    """Starts a node, and returns the seconds until it gave a key."""
    gateway.write_config()
    started = time.monotonic()
    Process.start(gateway)
    gateway.wait_until(lambda: is_listening(port_of(gateway.config["soap"])), "it listened")
    reply = requests.post(gateway.soap_url, message(btid), headers=TEXT_XML, timeout=600).text
    if key not in reply:
        raise RuntimeError(f"a wrong answer: {reply}")
    return time.monotonic() - started


def _forget_cached(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _resident_bytes(process: Process) -> int:
    pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE")


def _disk_bytes(folder: Path) -> int:
    return sum(file.stat().st_blocks * 512 for file in folder.iterdir())
