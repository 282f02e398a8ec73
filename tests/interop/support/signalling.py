"""The whole chain of Zh': a handset, the gateway, osmo-stp, and an HLR."""

import base64
import contextlib
import itertools
import signal
import socket
import struct
import threading
from pathlib import Path
from typing import Any

from peers import stp
from peers.hlr import Hlr, Manner, Subscriber
from support.handset import Card, Handset, Mode, Session, naf_id
from support.lab import NAF, Lab, listen
from support.process import free_port, wait_for

# Milenage test set 1 of TS 35.208.
K, OPC = "465b5ce8b199b49faa5f0a2ee238a6bc", "cd63cb71954a9f4e48a5994e37a02baf"
M3UA_PPID = 3
_SCTP_SNDINFO = 2


class Chain:
    """`hss` adds to the gateway's [bsf.hss]. Call `serve` once `config` is as it should be."""

    def __init__(self, lab: Lab, link: str, hss: dict[str, Any] | None = None) -> None:
        self.lab = lab
        self._imsis = (f"00101{number:010}" for number in itertools.count(1))
        self._ipa_port = free_port()
        m3ua_port = None if link == "ipa" else free_port()
        (lab.folder / "stp.cfg").write_text(stp.configuration(self._ipa_port, m3ua_port))
        self.stp = lab.spawn("stp", "osmo-stp", "-c", "stp.cfg")
        self.hlr = Hlr(self._ipa_port, {})
        self.relay = Relay(m3ua_port or self._ipa_port, to_sctp=link != "ipa")

        self.config = lab.config()
        tls = {"cert": "server.pem", "key": "server.key"}
        self.config["bsf"]["ub"] = [{"listen": listen(), "tls": tls}]
        self.config["bsf"]["hss"] = {
            "kind": "map",
            "connect": f"127.0.0.1:{m3ua_port if link == 'm3ua-sctp' else self.relay.port}",
            "link": link,
            "plaintext": True,
            "plmn": "001-01",
            "local": {"point-code": stp.BSF_POINT_CODE, "ssn": 149},
            "hlr": {"point-code": stp.HLR_POINT_CODE},
            "timeout": "50s",
            **(hss or {}),
        }

    def __enter__(self) -> "Chain":
        return self

    def __exit__(self, *_: object) -> None:
        self.hlr.stop()
        self.relay.close()

    def serve(self) -> None:
        self.gateway = self.lab.serve(self.config)
        self.wait_for_link()

    def wait_for_link(self, up: bool = True) -> None:
        wait_for(lambda: self.hlr.joined.is_set() == up, "the HLR to join or leave")
        wait_for(lambda: self.gateway.metric("hlr_ready") == up, f"hlr_ready to be {up:d}")

    def restart_hlr(self) -> None:
        self.hlr = Hlr(self._ipa_port, self.hlr.subscribers)

    def handset(self, manner: Manner | None = Manner.PLAIN, mode: Mode = "gba-me") -> Handset:
        """That of a new subscriber, whom the HLR does not know if `manner` is None."""
        imsi = next(self._imsis)
        if manner:
            self.hlr.subscribers[imsi] = Subscriber(Card(K, OPC), manner)
        impi = f"{imsi}@ims.mnc001.mcc001.3gppnetwork.org"
        return Handset(impi, Card(K, OPC), mode, ca=Path(self.lab.ca))

    def run_ub(self, handset: Handset) -> Session:
        # The HLR's thread starts programs, and their SIGCHLD would break into OpenSSL's read.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
        try:
            return handset.bootstrap(self.gateway.ub_url)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def bootstrap(self, handset: Handset, *request: str) -> tuple[Session, dict[str, Any]]:
        """Runs Ub, then Zn over SOAP, and checks that both ends hold the same key."""
        session = self.run_ub(handset)
        answer = self.gateway.request(session.btid, *request)
        assert base64.b64decode(answer["me_key"]) == session.me_key(naf_id(NAF)), answer
        assert answer["impi"] == handset.impi
        return session, answer


class Relay:
    """Takes the gateway's TCP connections to the STP, and keeps each frame that it sends.

    With `to_sctp` the frames are M3UA, which osmo-stp 1.6 takes on SCTP alone.
    """

    def __init__(self, stp_port: int, to_sctp: bool) -> None:
        self.sent: list[bytes] = []
        self._stp_port, self._to_sctp = stp_port, to_sctp
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                gateway, _ = self._listener.accept()
                threading.Thread(target=self._forward, args=[gateway], daemon=True).start()

    def _forward(self, gateway: socket.socket) -> None:
        protocol = socket.IPPROTO_SCTP if self._to_sctp else socket.IPPROTO_TCP
        peer = socket.socket(proto=protocol)
        with contextlib.suppress(OSError), gateway, peer, gateway.makefile("rb") as stream:
            peer.connect(("127.0.0.1", self._stp_port))
            threading.Thread(target=_copy, args=[peer, gateway], daemon=True).start()
            while frame := stream.read(8 if self._to_sctp else 3):
                rest = int.from_bytes(frame[4:]) - 8 if self._to_sctp else int.from_bytes(frame[:2])
                frame += stream.read(rest)
                self.sent.append(frame)
                peer.sendmsg([frame], _sctp_info(frame) if self._to_sctp else [])
            peer.shutdown(socket.SHUT_RDWR)


def _sctp_info(m3ua: bytes) -> list[tuple[int, int, bytes]]:
    stream = 1 if m3ua[2] == 1 else 0
    info = struct.pack("=HHIII", stream, 0, socket.htonl(M3UA_PPID), 0, 0)
    return [(socket.IPPROTO_SCTP, _SCTP_SNDINFO, info)]


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(4096):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
