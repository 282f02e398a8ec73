"""A Diameter NAF on python-diameter's codec. It sends only what a test tells it to."""

import secrets
import socket
import ssl
from collections.abc import Sequence
from typing import Any, Self

from diameter.message import Avp, Message, MessageHeader
from diameter.message import constants as c

TGPP, ZN = 10415, 16777220
CER, DWR, DPR, BIR = 257, 280, 282, 310
BTID, NAF_ID, GSID, ME_KEY, GBA_U_AWARE = 401, 402, 403, 405, 407
REQUEST, PROXIABLE = 0x80, 0x40


def base(code: int, value: Any) -> Avp:
    return Avp.new(code, 0, value)


def tgpp(code: int, value: bytes, mandatory: bool = True) -> Avp:
    avp = Avp(code, TGPP, value)
    avp.is_mandatory = mandatory
    return avp


def values(message: Message, code: int, vendor: int = 0) -> list[Any]:
    return [avp.value for avp in message.avps if (avp.code, avp.vendor_id) == (code, vendor)]


def result(answer: Message) -> int:
    """The one result that an answer must have. 3GPP's own codes must be experimental ones."""
    plain = values(answer, c.AVP_RESULT_CODE)
    groups = [[it.value for it in group] for group in values(answer, c.AVP_EXPERIMENTAL_RESULT)]
    [code] = plain + [code for _, code in groups]
    assert groups == ([[TGPP, code]] if 5400 < code < 5500 else [])
    assert answer.header.is_error == (3000 < code < 4000)
    return int(code)


class Naf:
    """One connection. `received` has every message from the other end, as it came."""

    def __init__(self, address: str, host: str, tls: ssl.SSLContext | None = None) -> None:
        ip, _, port = address.rpartition(":")
        self.socket = socket.create_connection((ip, int(port)), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname=ip)
        self.host = host
        self.received: list[bytes] = []
        self._input = self.socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._input.close()
        self.socket.close()

    def hello(self, *more: Avp, application: int = ZN) -> int:
        """Exchanges capabilities, and returns the result."""
        avps = [
            base(c.AVP_HOST_IP_ADDRESS, "127.0.0.1"),
            base(c.AVP_VENDOR_ID, 0),
            base(c.AVP_PRODUCT_NAME, "python-diameter"),
            base(c.AVP_AUTH_APPLICATION_ID, application),
        ]
        return result(self.ask(self.control(CER, *avps, *more)))

    def control(self, command: int, *avps: Avp) -> Message:
        return _request(command, 0, REQUEST, [*self._origin(self.host), *avps])

    def bir(self, btid: str, naf_id: bytes, *more: Avp, host: str | None = None) -> Message:
        application = [base(c.AVP_VENDOR_ID, TGPP), base(c.AVP_AUTH_APPLICATION_ID, ZN)]
        avps = [
            base(c.AVP_SESSION_ID, f"{self.host};1;{secrets.randbits(32)}"),
            base(c.AVP_VENDOR_SPECIFIC_APPLICATION_ID, application),
            *self._origin(host or self.host),
            base(c.AVP_DESTINATION_REALM, b"example.net"),
            tgpp(BTID, btid.encode()),
            tgpp(NAF_ID, naf_id),
        ]
        return _request(BIR, ZN, REQUEST | PROXIABLE, [*avps, *more])

    def ask(self, request: Message) -> Message:
        self.socket.sendall(request.as_bytes())
        answer = self.receive()
        assert answer and not answer.header.is_request
        assert answer.header.hop_by_hop_identifier == request.header.hop_by_hop_identifier
        assert answer.header.end_to_end_identifier == request.header.end_to_end_identifier
        assert answer.header.is_proxyable == request.header.is_proxyable
        return answer

    def receive(self) -> Message | None:
        """The next message, or None if the other end has closed."""
        if not (start := self._input.read(4)):
            return None
        self.received.append(start + self._input.read(int.from_bytes(start[1:]) - 4))
        return Message.from_bytes(self.received[-1], plain_msg=True)

    def _origin(self, host: str) -> list[Avp]:
        return [base(c.AVP_ORIGIN_HOST, host.encode()), base(c.AVP_ORIGIN_REALM, b"example.net")]


def _request(command: int, application: int, flags: int, avps: Sequence[Avp]) -> Message:
    ids = secrets.randbits(32), secrets.randbits(32)
    return Message(MessageHeader(1, 0, flags, command, application, *ids), list(avps))
