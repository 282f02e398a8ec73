"""What test_hlr.py runs in the guest that has SCTP. Its last line is what we sent, as JSON."""

import json
import tempfile
from pathlib import Path

from peers.hlr import Manner
from peers.stp import ROUTING_CONTEXT
from support.capture import Capture
from support.lab import Lab
from support.process import wait_for
from support.signalling import Chain

ASP = {
    "routing-context": ROUTING_CONTEXT,
    "asp-id": 5,
    "traffic-mode": "override",
    "network-indicator": "national",
    "heartbeat": "5s",
}
BEAT, DAUD = b"\x03\x03", b"\x02\x03"


def wait_for_message(capture: Capture, kind: bytes) -> None:
    wait_for(lambda: any(it[2][2:4] == kind for it in capture.messages()), f"M3UA {kind.hex()}")


def over_sctp(chain: Chain) -> list[tuple[int, int, str]]:
    capture = Capture(int(chain.config["bsf"]["hss"]["connect"].rpartition(":")[2]))
    chain.serve()
    # Two messages back to back, and a second message of ours.
    chain.bootstrap(chain.handset(Manner.EMPTY_CONTINUE_FIRST))
    chain.bootstrap(chain.handset(Manner.RESULT_IN_CONTINUE))
    wait_for_message(capture, BEAT)

    chain.hlr.stop()
    chain.wait_for_link(up=False)
    chain.gateway.wait_for_log("no route to the HLR")
    wait_for_message(capture, DAUD)
    chain.restart_hlr()
    chain.wait_for_link()

    chain.stp.kill()
    chain.wait_for_link(up=False)
    chain.stp.start()
    chain.wait_for_link()
    chain.bootstrap(chain.handset())
    assert chain.gateway.stop() == 0
    assert "COMM_LOST" not in chain.stp.log()

    chain.config["bsf"]["hss"]["routing-context"] += 1
    chain.gateway.start().wait_for_log("the STP refused us: invalid routing context")
    assert chain.gateway.stop() == 0
    return [(stream, ppid, message.hex()) for stream, ppid, message in capture.messages()]


def over_tcp(chain: Chain) -> list[str]:
    chain.serve()
    chain.bootstrap(chain.handset(Manner.EMPTY_CONTINUE_FIRST))
    assert chain.gateway.stop() == 0
    return [frame.hex() for frame in chain.relay.sent]


if __name__ == "__main__":
    sent = {}
    for link, scenario in ("m3ua-sctp", over_sctp), ("m3ua-tcp", over_tcp):
        with Lab(Path(tempfile.mkdtemp(), "lab")) as lab, Chain(lab, link, ASP) as chain:
            sent[link] = scenario(chain)
    print(json.dumps(sent))
