"""How the time to revoke one subscriber grows with the store."""

import random
import shutil
import time
from collections.abc import Iterator

import requests

import rivals
from meter import Entrant, Rows, Spread, Work, in_turn, ratio
from rig import Config, Rig
from support.lab import Gateway

# Revocations in one round, one after another.
EACH = 10

NAMES = {"IMPI": "00101{:010}@ims.mnc001.mcc001.3gppnetwork.org", "phone number": "+49{:010}"}


def revocation(rig: Rig) -> Rows:
    """The node's file has none of these subscribers, so that only the store knows a number."""
    counts = rig.sessions // 50, rig.sessions // 5
    for kind in "embedded", "Redis":
        entrants = []
        for count in counts:
            name = f"revoke-{kind}-{count}"
            shutil.rmtree(rig.lab.folder / name, ignore_errors=True)
            config = rig.config(name) if kind == "embedded" else rivals.redis(rig)[1]
            gateway = _filled(rig, config, count, name)
            numbers = iter(random.sample(range(count), count))
            for by, form in NAMES.items():
                entrants.append(_entrant(f"{by} {count}", gateway, map(form.format, numbers)))
        rounds = in_turn(entrants, rig.rounds)
        for by in NAMES:
            small, large = (f"{by} {count}" for count in counts)
            title = f"Revoking by {by}, {kind}"
            times = Spread.of(1000 / it.rate for it in rounds[large])
            yield f"{title}: among {counts[1]:,} sessions", f"{times:.1f} ms"
            pairs = zip(rounds[small], rounds[large], strict=True)
            yield f"{title}: time / a tenth", f"{Spread.of(a.rate / b.rate for a, b in pairs):.2f}"
            yield f"{title}: CPU / a tenth", f"{ratio(rounds, large, small):.2f}"
        rig.lab.stop()


def _filled(rig: Rig, config: Config, count: int, name: str) -> Gateway:
    subscribers = rig.lab.folder / f"numbered-{count}.csv"
    rows = (f"00101{it:010},{'1' * 32},{'2' * 32},+49{it:010}\n" for it in range(count))
    subscribers.write_text("imsi,k,opc,msisdn\n" + "".join(rows))
    config["bsf"]["default-uss"] = {"gsid": "1"}
    rig.bootstrap(config, count, name, subscribers)
    return rig.serve(config, name)


def _entrant(name: str, gateway: Gateway, subscribers: Iterator[str]) -> Entrant:
    client = requests.Session()
    token = (gateway.lab.folder / "admin.token").read_text().strip()
    client.headers["Authorization"] = f"Bearer {token}"

    def load() -> Work:
        started = time.monotonic()
        for _ in range(EACH):
            answer = client.post(f"{gateway.admin_url}/revoke", next(subscribers), timeout=600)
            if answer.json()["sessions"] != 1:
                raise RuntimeError(f"a wrong answer: {answer.text}")
        return Work(EACH, time.monotonic() - started)

    return Entrant(name, gateway, load)
