"""Builds and runs the BSF and the NAF of peers/erlang."""

import functools
import hmac
import tempfile
from base64 import b64encode
from pathlib import Path

from support.handset import naf_id
from support.lab import NAF, Lab
from support.process import Process, free_port, run

SOURCES = Path(__file__).with_name("erlang")
DOMAIN, REALM = "bsf.other.example", "other.example"


def key(btid: str, label: bytes = b"me", fqdn: str = NAF) -> str:
    """What zn_bsf.erl hands out, in base64."""
    return b64encode(hmac.digest(btid.encode(), label + naf_id(fqdn), "sha256")).decode()


class Bsf:
    def __init__(self, lab: Lab, host: str = DOMAIN, *options: str, tls: bool = False) -> None:
        self.host, self.port = host, free_port()
        self.address = f"127.0.0.1:{self.port}"
        identity = lab.authority.issue(host, host) if tls else None
        command = _command("zn_bsf", host, REALM, self.port, lab, identity)
        self.process: Process = lab.spawn(host, *command, *options)
        self.process.wait_for_port(self.port)

    def request(self, btid: str) -> dict[str, str]:
        """The last request for this B-TID that a BSF with -trace has printed."""
        start = f"BIR Transaction-Identifier={btid} "
        self.process.wait_for_log(start)
        line = [it for it in self.process.log().splitlines() if it.startswith(start)][-1]
        return dict(field.split("=", 1) for field in line.split()[1:])


def ask(
    lab: Lab, address: str, btid: str, host: str = NAF, identity: tuple[str, str] | None = None
) -> dict[str, str]:
    """Runs the NAF for one request with the GSID 1, and returns the AVPs of its answer."""
    command = _command("zn_naf", host, "example.net", int(address.split(":")[1]), lab, identity)
    request = "-btid", btid.encode().hex(), "-nafid", naf_id(NAF).hex(), "-gsid", "1"
    done = run(*command, *request, "-server", "gw1.example.net", cwd=lab.folder)
    return dict(line.split("=", 1) for line in done.stdout.splitlines())


def _command(
    module: str, host: str, realm: str, port: int, lab: Lab, identity: tuple[str, str] | None
) -> list[str]:
    # One scheduler that does not spin leaves the machine to the other programs.
    erl = ["erl", "-noinput", "+S", "1", "+sbwt", "none", "-pa", _built().name]
    tls = ["-cert", identity[0], "-key", identity[1], "-ca", lab.ca] if identity else []
    return [*erl, "-run", module, "main", "-host", host, "-realm", realm, "-port", str(port), *tls]


@functools.cache
def _built() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory(prefix="zn-erlang-")
    run("diameterc", "-o", folder.name, SOURCES / "zn.dia")
    run("erlc", "-Werror", "-o", folder.name, Path(folder.name, "zn.erl"), *SOURCES.glob("*.erl"))
    return folder
