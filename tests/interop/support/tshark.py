"""Has Wireshark's dissectors read our messages. It needs no capture, and so no privileges."""

import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

# What text2pcap is to wrap around each message.
DIAMETER = ("-T", "40000,3868")
M3UA = ("-S", "2905,2905,3")

# The layers that text2pcap made up.
WRAPPING = {"geninfo", "frame", "eth", "ip", "tcp", "sctp"}


@dataclass(frozen=True)
class Packet:
    """One dissected message."""

    protocols: list[str]
    fields: dict[str, list[str]]
    """The values by display filter name, such as `diameter.cmd.code`."""
    faults: list[str]
    """All that tshark finds malformed or does not know."""


def decode(messages: Sequence[bytes], wrapping: Sequence[str]) -> list[Packet]:
    """One packet for each message."""
    # The caller may pass a list that a relay is still adding to.
    messages = list(messages)
    dump = "".join(f"000000 {message.hex(' ')}\n" for message in messages)
    with tempfile.TemporaryDirectory() as scratch:
        text, capture = Path(scratch, "dump.txt"), Path(scratch, "dump.pcapng")
        text.write_text(dump)
        _run(["text2pcap", "-q", *wrapping, str(text), str(capture)])
        pdml = _run(["tshark", "-n", "-r", str(capture), "-T", "pdml"])
    packets = [_packet(element) for element in ElementTree.fromstring(pdml)]
    if len(packets) != len(messages):
        raise RuntimeError(f"tshark saw {len(packets)} packets in {len(messages)} messages")
    return packets


def _packet(element: ElementTree.Element) -> Packet:
    layers = [layer for layer in element if layer.get("name") not in WRAPPING]
    packet = Packet([layer.get("name", "") for layer in layers], {}, [])
    if not layers:
        packet.faults.append("no dissector took the message")
    for field in (field for layer in layers for field in layer.iter()):
        name, label = field.get("name", ""), field.get("showname", "")
        packet.fields.setdefault(name, []).append(field.get("show", ""))
        if name in ("_ws.malformed", "_ws.expert", "data") or "Unknown (" in label:
            packet.faults.append(label or name)
    return packet


def _run(command: Sequence[str]) -> bytes:
    done = subprocess.run(command, capture_output=True, timeout=120, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{command[0]} failed: {done.stderr.decode(errors='replace')}")
    return done.stdout
