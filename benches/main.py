"""Measures the gateway beside its peers. The chart goes to target/bench/performance.svg."""

import argparse
import signal

import works
from rig import Rig
from support.lab import ROOT, Lab

USUAL = ["zn", "handshakes", "latency", "overload", "ub", "storage"]
LONG = ["memory", "soak"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("work", nargs="*", help=f"of {USUAL + LONG}; by default all but {LONG}")
    parser.add_argument("--sessions", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3, help="of each round")
    arguments = parser.parse_args()
    if unknown := set(arguments.work) - {*USUAL, *LONG}:
        parser.error(f"no such work: {unknown}")

    # As on Ctrl-C, so that the servers are stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The lab stays, so that a store is filled only once.
    lab = Lab(ROOT / "target/bench/lab")
    rig = Rig(lab, arguments.rounds, arguments.seconds)
    print("| Work | Figure |\n|---|---|")
    for name in arguments.work or USUAL:
        try:
            for what, figure in getattr(works, name)(rig, arguments.sessions):
                print(f"| {what} | {figure} |", flush=True)
        finally:
            lab.stop()


if __name__ == "__main__":
    main()
