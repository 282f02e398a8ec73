"""An HLR that knows one operation, SendAuthenticationInfo, and joins an STP over IPA.

SCCP, TCAP and MAP are read and written by pycrate, and vectors come from osmo-auc-gen.
"""

import contextlib
import enum
import secrets
import socket
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pycrate_asn1dir import TCAP_MAP
from pycrate_asn1rt.codecs import ASN1CodecBER
from pycrate_mobile import SCCP
from pycrate_mobile.TS24008_IE import decode_bcd

from support.handset import Card

_TCAP = TCAP_MAP.TCAP_MAP_Messages.TCAP_MAP_Message
_INFO_RETRIEVAL = (0, 4, 0, 0, 1, 0, 14)
_DIALOGUE_SYNTAX = (0, 0, 17, 773, 1, 1, 1)
TRANSACTION = b"\xab\xcd"

_IPA_SCCP, _IPA_CONTROL = b"\xfd", b"\xfe"
_ID_GET, _ID_RESP, _ID_ACK = b"\x04", b"\x05", b"\x06"

# A message as pycrate has it: its kind and its fields.
Message = tuple[str, dict[str, Any]]


class Manner(enum.Enum):
    """How the HLR answers for a subscriber."""

    PLAIN = enum.auto()
    INDEFINITE_LENGTHS = enum.auto()
    EXTENDED_UNITDATA = enum.auto()
    RESULT_IN_CONTINUE = enum.auto()
    EMPTY_CONTINUE_FIRST = enum.auto()
    TRIPLET = enum.auto()
    SYSTEM_FAILURE = enum.auto()
    DATA_MISSING = enum.auto()
    UNEXPECTED_DATA_VALUE = enum.auto()
    NO_VECTOR = enum.auto()
    REJECT = enum.auto()
    VERSION_2 = enum.auto()
    ABORT = enum.auto()
    RETURN = enum.auto()
    HOLD_BACK = enum.auto()


_UNKNOWN_SUBSCRIBER = 1
_ERRORS = {Manner.SYSTEM_FAILURE: 34, Manner.DATA_MISSING: 35, Manner.UNEXPECTED_DATA_VALUE: 36}


@dataclass
class Subscriber:
    card: Card
    manner: Manner = Manner.PLAIN

    def vector(self, resynchronisation: dict[str, bytes] | None) -> dict[str, bytes]:
        if resynchronisation:
            self.card.sqn = self.card.sqn_in_auts(**resynchronisation)
        self.card.sqn += 32
        rand = secrets.token_bytes(16)
        made = self.card.vector(rand, self.card.sqn)
        if self.manner is Manner.TRIPLET:
            return {"rand": rand, "sres": made["SRES"], "kc": made["Kc"]}
        keys = {"ck": made["CK"], "ik": made["IK"]}
        return {"rand": rand, "xres": made["RES"], **keys, "autn": made["AUTN"]}


class Hlr:
    """Serves `subscribers`, by IMSI, from a thread. It comes back when the STP does."""

    def __init__(self, port: int, subscribers: dict[str, Subscriber]) -> None:
        self.subscribers = subscribers
        self.received: list[Message] = []
        self.vectors: list[dict[str, bytes]] = []
        self.held_back: list[bytes] = []
        self.joined = threading.Event()
        self._port = port
        self._stopping = threading.Event()
        self._link = socket.socket()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        while self._thread.is_alive():
            with contextlib.suppress(OSError):
                self._link.shutdown(socket.SHUT_RDWR)
            self._thread.join(0.1)

    def release(self) -> None:
        """Sends the answers that were held back, the newest first."""
        while self.held_back:
            self._send(_IPA_SCCP, self.held_back.pop())

    def test_subsystem(self, point_code: int, ssn: int) -> None:
        """Asks SCCP management at `point_code` whether a subsystem is in service."""
        test = SCCP.SCMGSubsysStatTest(val={"AffectedSSN": ssn, "AffectedPC": point_code})
        management = {"Value": {"AddrInd": {"RoutingInd": 1, "GTInd": 0, "SSNInd": 1}, "SSN": 1}}
        fields = {"CalledPartyAddr": management, "CallingPartyAddr": management}
        message = SCCP.SCCPUnitData(val={**fields, "Data": {"Value": test.to_bytes()}})
        self._send(_IPA_SCCP, message.to_bytes())

    def _run(self) -> None:
        while not self._stopping.wait(0.05):
            with contextlib.suppress(OSError), socket.socket() as self._link:
                self._link.connect(("127.0.0.1", self._port))
                self._serve()
            self.joined.clear()

    def _serve(self) -> None:
        with self._link.makefile("rb") as stream:
            while len(header := stream.read(3)) == 3:
                payload = stream.read(int.from_bytes(header[:2]))
                if header[2:] == _IPA_SCCP:
                    self._handle(payload)
                elif payload[:1] == _ID_GET:
                    self._send(_IPA_CONTROL, _ID_RESP + b"\x00\x05\x01hlr\x00")
                elif payload[:1] == _ID_ACK:
                    self._send(_IPA_CONTROL, _ID_ACK)
                    self.joined.set()

    def _send(self, protocol: bytes, payload: bytes) -> None:
        self._link.sendall(len(payload).to_bytes(2) + protocol + payload)

    def _handle(self, packet: bytes) -> None:
        request, error = SCCP.parse_SCCP(packet, w_scmg=False)
        assert not error, packet.hex()
        data = request["Data"]["Value"].get_val()
        if request["CalledPartyAddr"]["Value"]["SSN"].get_val() == 1:
            management, _ = SCCP.parse_SCMG(data)
            fields = {"ssn": management["AffectedSSN"].get_val()}
            self.received.append((type(management).__name__, fields))
            return
        _TCAP.from_ber(data)
        kind, begin = _TCAP.get_val()
        self.received.append((kind, begin))
        if kind != "begin":
            return
        subscriber = self.subscribers.get(decode_bcd(argument(begin)["imsi"]))
        manner = subscriber.manner if subscriber else Manner.PLAIN
        if manner is Manner.RETURN:
            no_translation = SCCP.SCCPUnitDataService(val={"RetCause": 1})
            self._send(_IPA_SCCP, _reply(no_translation, request, data))
            return
        for answer in self._answers(begin, subscriber):
            ASN1CodecBER.ENC_LUNDEF = manner is Manner.INDEFINITE_LENGTHS
            extended = manner is Manner.EXTENDED_UNITDATA
            message = SCCP.SCCPExtUnitData() if extended else SCCP.SCCPUnitData()
            reply = _reply(message, request, _TCAP.to_ber(answer))
            if manner is Manner.HOLD_BACK:
                self.held_back.append(reply)
            else:
                self._send(_IPA_SCCP, reply)

    def _answers(self, begin: dict[str, Any], subscriber: Subscriber | None) -> Iterator[Message]:
        to = {"dtid": begin["otid"]}
        accepted = {**to, "dialoguePortion": _dialogue_response(version=3)}
        if subscriber is None or subscriber.manner in _ERRORS:
            code = _ERRORS[subscriber.manner] if subscriber else _UNKNOWN_SUBSCRIBER
            yield "end", accepted | _component(begin, "returnError", errcode=("local", code))
            return
        match subscriber.manner:
            case Manner.ABORT:
                yield "abort", {**to, "reason": ("p-abortCause", 4)}
            case Manner.VERSION_2:
                yield "abort", {**to, "reason": ("u-abortCause", _dialogue_response(version=2))}
            case Manner.REJECT:
                yield "end", accepted | _component(begin, "reject", problem=("invoke", 2))
            case Manner.NO_VECTOR:
                yield "end", accepted | _component(begin, "returnResult")
            case Manner.RESULT_IN_CONTINUE | Manner.HOLD_BACK:
                yield "continue", {"otid": TRANSACTION} | accepted | self._result(begin, subscriber)
            case Manner.EMPTY_CONTINUE_FIRST:
                yield "continue", {"otid": TRANSACTION} | accepted
                yield "end", to | self._result(begin, subscriber)
            case _:
                yield "end", accepted | self._result(begin, subscriber)

    def _result(self, begin: dict[str, Any], subscriber: Subscriber) -> dict[str, Any]:
        vector = subscriber.vector(argument(begin).get("re-synchronisationInfo"))
        self.vectors.append(vector)
        sets = ("tripletList" if "kc" in vector else "quintupletList", [vector])
        value = ("SendAuthenticationInfoRes", {"authenticationSetList": sets})
        return _component(begin, "returnResult", result={"opcode": ("local", 56), "result": value})


def argument(begin: dict[str, Any]) -> dict[str, Any]:
    """The SendAuthenticationInfoArg of a Begin."""
    name, fields = _invoke(begin)["argument"]
    assert name == "SendAuthenticationInfoArg"
    return dict(fields)


def _invoke(begin: dict[str, Any]) -> dict[str, Any]:
    [(_, (_, invoke))] = begin["components"]
    return dict(invoke)


def _component(begin: dict[str, Any], kind: str, **fields: object) -> dict[str, Any]:
    component = (kind, {"invokeId": _invoke(begin)["invokeId"], **fields})
    return {"components": [("basicROS", component)]}


def _dialogue_response(version: int) -> dict[str, Any]:
    """Accepts version 3, or refuses it and offers another."""
    response = {
        "application-context-name": (*_INFO_RETRIEVAL, version),
        "result": 0 if version == 3 else 1,
        "result-source-diagnostic": ("dialogue-service-user", 0 if version == 3 else 2),
    }
    encoding = ("single-ASN1-type", ("DialoguePDU", ("dialogueResponse", response)))
    return {"direct-reference": _DIALOGUE_SYNTAX, "encoding": encoding}


def _reply(message: Any, request: Any, data: bytes) -> bytes:
    message["CalledPartyAddr"].from_bytes(request["CallingPartyAddr"].to_bytes())
    message["CallingPartyAddr"].from_bytes(request["CalledPartyAddr"].to_bytes())
    message["Data"]["Value"].set_val(data)
    return bytes(message.to_bytes())
