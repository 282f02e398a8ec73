"""Measures the gateway beside its peers. Each work compares only within its own run."""

import argparse
import os
import signal

import capacity
import release
import revocation
import speed
from rig import CORES, Rig
from support.lab import ROOT, Lab

USUAL = [speed.peers, speed.backends, speed.tls, speed.ub, speed.threads, release.release]
USUAL += [capacity.latency, capacity.overload, capacity.storage]
LONG = [revocation.revocation, capacity.size, capacity.soak]


def main() -> None:
    works = {work.__name__: work for work in USUAL + LONG}
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument(
        "work", nargs="*", help=f"{', '.join(works)}; by default all but the last three"
    )
    parser.add_argument("--sessions", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=25, help="at least 2")
    arguments = parser.parse_args()
    if unknown := set(arguments.work) - set(works):
        parser.error(f"no such work: {unknown}")
    if arguments.rounds < 2:
        parser.error("a range needs at least 2 rounds")

    # Some of the loads run in this process.
    os.sched_setaffinity(0, CORES[1:])
    # As on Ctrl-C, so that the servers are stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The lab stays, so that a store is filled only once.
    rig = Rig(Lab(ROOT / "target/bench/lab"), arguments.rounds, arguments.sessions)
    print("| Work | Figure |\n|---|---|")
    for work in [works[name] for name in arguments.work] or USUAL:
        try:
            for what, figure in work(rig):
                print(f"| {what} | {figure} |", flush=True)
        finally:
            rig.lab.stop()


if __name__ == "__main__":
    main()
