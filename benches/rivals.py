"""The peers, built from Debian's packages. Each does the least that it can."""

import hmac
import random
from base64 import b64encode
from pathlib import Path

import requests

from rig import LOAD_CORE, SERVER_CORE, Rig, Server
from support.clients import naf_id
from support.lab import ROOT
from support.process import Process, free_port, run
from support.soap import TEXT_XML, message

SOURCES = Path(__file__).parent / "peers"
ERLANG = ROOT / "tests/interop/peers/erlang"


def gsoap(rig: Rig) -> Server:
    folder, port = _folder(rig, "gsoap"), free_port()
    flags = run("pkg-config", "--cflags", "--libs", "gsoap").stdout.split()
    run("wsdl2h", "-c", "-o", "gba.h", ROOT / "wsdl/GBAService.wsdl", cwd=folder)
    run("soapcpp2", "-c", "-S", "-L", "-x", "gba.h", cwd=folder)
    sources = SOURCES / "gsoap.c", "soapC.c", "soapServer.c"
    run("cc", "-O3", "-I.", "-o", "bsf", *sources, *flags, "-lcrypto", "-pthread", cwd=folder)
    process = _start(rig, "gsoap", port, *SERVER_CORE, folder / "bsf", str(port))
    return Server(process, f"http://127.0.0.1:{port}/GBAService", _hmac_sessions(folder))


def nginx(rig: Rig, ours: Server) -> Server:
    """Answers everything with one of our own replies."""
    folder, port = _folder(rig, "nginx"), free_port()
    with ours.sessions.open() as file:
        session = file.readline()
    (folder / "sessions").write_text(session)
    request = message(session.split(",")[0], more="<gsid>1</gsid>")
    reply = requests.post(ours.url, request, headers=TEXT_XML, timeout=30).text
    (folder / "nginx.conf").write_text(
        f"""daemon off; master_process off; pid {folder}/pid; events {{ worker_connections 4096; }}
        http {{ access_log off; keepalive_requests 1000000000; default_type text/xml;
                server {{ listen 127.0.0.1:{port}; return 200 '{reply}'; }} }}"""
    )
    command = "nginx", "-e", "stderr", "-c", folder / "nginx.conf"
    process = _start(rig, "nginx", port, *SERVER_CORE, *command)
    return Server(process, f"http://127.0.0.1:{port}/GBAService", folder / "sessions")


def erlang(rig: Rig) -> Server:
    folder, port = _folder(rig, "erlang"), free_port()
    make = f'ok = diameter_make:codec("{ERLANG}/zn.dia"), halt().'
    run("erl", "-noshell", "-eval", make, cwd=folder)
    run("erlc", "zn.erl", ERLANG / "zn_peer.erl", SOURCES / "least_bsf.erl", cwd=folder)
    # Without busy waiting, which would count as CPU time.
    machine = "erl", "+S", "1", "+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"
    node = "-host", "bsf.example.net", "-realm", "bsf.example.net", "-port", str(port)
    command = *machine, "-noinput", "-pa", folder, *node, "-s", "least_bsf", "main"
    process = _start(rig, "erlang", port, *SERVER_CORE, *command)
    return Server(process, f"aaa://127.0.0.1:{port}", _hmac_sessions(folder))


def redis(rig: Rig) -> tuple[Process, str]:
    """On the load's core, to leave the server's to the gateway."""
    port = free_port()
    command = "redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""
    return _start(rig, "redis", port, *LOAD_CORE, *command), f"redis://127.0.0.1:{port}"


def _folder(rig: Rig, name: str) -> Path:
    folder: Path = rig.lab.folder / name
    folder.mkdir(exist_ok=True)
    return folder


def _start(rig: Rig, name: str, port: int, *command: str | Path) -> Process:
    process: Process = rig.lab.spawn(name, *command)
    process.wait_for_port(port)
    return process


def _hmac_sessions(folder: Path) -> Path:
    """The peers' key is the HMAC of the NAF-Id under the B-TID."""
    with (folder / "sessions").open("w") as file:
        for _ in range(10_000):
            btid = b64encode(random.randbytes(16)) + b"@bsf.example.net"
            key = b64encode(hmac.digest(btid, naf_id(), "sha256"))
            file.write(f"{btid.decode()},{key.decode()}\n")
    return folder / "sessions"
