"""Diameter sections for a lab's configuration, and a tap that keeps what the gateway sends."""

import contextlib
import socket
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from support import tshark
from support.lab import Gateway, Lab, listen

HOST = "gw1.example.net"
SERVER_TLS = {"cert": "server.pem", "key": "server.key", "client-ca": "ca.pem"}
CLIENT_TLS = {"cert": "server.pem", "key": "server.key", "ca": "ca.pem"}

Table = dict[str, Any]


def listener(tls: bool = False, **keys: Any) -> Table:
    return {
        "listen": listen(),
        **({"tls": dict(SERVER_TLS)} if tls else {"plaintext": True}),
        **keys,
    }


def peer(host: str, address: str, tls: bool = False, **keys: Any) -> Table:
    security: Table = {"tls": CLIENT_TLS} if tls else {"plaintext": True}
    return {"host": host, "connect": address, **security, **keys}


def section(host: str = HOST, **keys: Any) -> Table:
    return {"host": host, "realm": "example.net", "reconnect": "500ms", **keys}


def front(lab: Lab, peers: Sequence[Table], **route: Any) -> Table:
    """A gateway with no BSF of its own, which sends every request to these peers."""
    config: Table = lab.config()
    del config["bsf"]
    config["diameter"] = section(peer=list(peers))
    hosts = [it["host"] for it in peers]
    config["route"] = [
        {"domain": "*", "backend": "diameter", "peers": hosts, "timeout": "30s", **route}
    ]
    return config


def wait_for_peer(gateway: Gateway, host: str, up: bool = True) -> None:
    gateway.wait_until(
        lambda: gateway.metric("diameter_peer_up", peer=host) == up, f"{host} was up: {up}"
    )


def write_sessions(lab: Lab, sessions: Iterable[tuple[str, str]]) -> Path:
    """The file for `load zn`, from B-TIDs and their keys in base64."""
    path: Path = lab.folder / "sessions.txt"
    path.write_text("".join(f"{btid},{key}\n" for btid, key in sessions))
    return path


def dissect(messages: Sequence[bytes]) -> set[tuple[int, str]]:
    """Each kind of message as its command and its result or "request". All must decode cleanly."""
    kinds = set()
    for packet in tshark.decode(messages, tshark.DIAMETER):
        assert not packet.faults, packet
        results = [
            *packet.fields.get("diameter.Result-Code", []),
            *packet.fields.get("diameter.Experimental-Result-Code", []),
        ]
        kinds.add((int(packet.fields["diameter.cmd.code"][0]), " ".join(results) or "request"))
    return kinds


class Tap:
    """Passes one connection on to `target`, and keeps the messages of the end that dialled."""

    def __init__(self, target: str) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._sent = bytearray()
        threading.Thread(target=self._serve, args=(target,), daemon=True).start()

    def messages(self) -> list[bytes]:
        rest, messages = bytes(self._sent), []
        while len(rest) >= 4 and len(rest) >= (length := int.from_bytes(rest[1:4])):
            messages.append(rest[:length])
            rest = rest[length:]
        return messages

    def _serve(self, target: str) -> None:
        ip, _, port = target.rpartition(":")
        with (
            self._listener,
            self._listener.accept()[0] as near,
            socket.create_connection((ip, int(port))) as far,
        ):
            back = threading.Thread(target=_pump, args=(far, near, bytearray()), daemon=True)
            back.start()
            _pump(near, far, self._sent)
            back.join()


def _pump(source: socket.socket, sink: socket.socket, copy: bytearray) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            copy += data
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
