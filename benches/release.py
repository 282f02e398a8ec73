"""The cost of a SOAP request in this checkout, beside that in the last release."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from meter import Rows, costs, in_turn, ratio
from rig import BOTH_CORES, Rig
from speed import SOAP, Field
from support.lab import ROOT
from support.process import run
from support.soap import SERVICES

RELEASE = "c8621b3"


def build() -> Path:
    """Builds the release from git's history, once."""
    target: Path = ROOT / "target/bench" / RELEASE
    binary = target / "release/zn-gateway"
    if not binary.exists():
        with TemporaryDirectory() as folder:
            run("git", "archive", "--output", Path(folder, "source.tar"), RELEASE, cwd=ROOT)
            run("tar", "--extract", "--file", "source.tar", cwd=folder)
            cargo = "cargo", "build", "--locked", "--release", "--target-dir", target
            run(*BOTH_CORES, *cargo, cwd=folder, timeout=3600)
    return binary


def release(rig: Rig) -> Rows:
    """The release knows only the 2007 WSDL, so both of today's are set against that."""
    field = Field(rig)
    old, new = rig.gateway("released", binary=build()), rig.gateway("plain")
    body_2010 = SOAP[1].replace(SERVICES["2007"], SERVICES["2010"])
    new_2010 = replace(new, options=("--wsdl", "2010"))
    entrants = [
        field.http1("2007 WSDL", new),
        field.http1(RELEASE, old),
        field.http1("2010 WSDL", new_2010, (SOAP[0], body_2010)),
        field.http2("2007 WSDL on HTTP/2", new),
        field.http2(f"{RELEASE} on HTTP/2", old),
    ]
    rounds = in_turn(entrants, rig.rounds)
    yield from costs(rounds)
    for one, other in [
        ("2007 WSDL", RELEASE),
        ("2010 WSDL", RELEASE),
        ("2007 WSDL on HTTP/2", f"{RELEASE} on HTTP/2"),
    ]:
        yield f"CPU: {one} / {other}", f"{ratio(rounds, one, other):.2f}"
