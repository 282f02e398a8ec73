"""A handset for every GBA mode that shares no code with the gateway.

Milenage is osmo-auc-gen's, TLS and its exporter are OpenSSL's, the rest is hashlib and hmac.

    session = Handset(impi, Card(k, opc)).bootstrap("http://127.0.0.1:8080")
    session.btid, session.me_key(naf_id("naf.example.net"))
"""

import hashlib
import hmac
import http.client
import io
import secrets
import select
import socket
import subprocess
from base64 import b64decode, b64encode
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit
from urllib.request import parse_http_list, parse_keqv_list
from xml.etree import ElementTree

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from OpenSSL import SSL

HTTP_DIGEST = bytes.fromhex("0100000002")
HASHES = {"MD5": "md5", "AKAv1-MD5": "md5", "SHA-256": "sha256", "SHA-512-256": "sha512_256"}
TIMEOUT = 60

Mode = Literal["gba-me", "gba-u", "2g", "digest"]


def naf_id(fqdn: str, protocol: bytes = HTTP_DIGEST) -> bytes:
    return fqdn.encode() + protocol


def kdf(key: bytes, *parameters: bytes) -> bytes:
    """TS 33.220 B.2."""
    text = b"\x01" + b"".join(it + len(it).to_bytes(2, "big") for it in parameters)
    return hmac.digest(key, text, "sha256")


class RefusedError(Exception):
    """The BSF ended the bootstrap."""

    def __init__(self, status: int, body: bytes) -> None:
        super().__init__(f"{status} {body.decode(errors='replace')}")
        self.status = status


class BadNetworkError(Exception):
    """The BSF has not proved that it knows the subscriber's secret."""


@dataclass
class Card:
    """Milenage keys in hex, and the highest SQN so far. It serves an HSS as well as a handset."""

    k: str
    opc: str
    sqn: int = 0

    def vector(self, rand: bytes, sqn: int = 32, amf: bytes = bytes(2)) -> dict[str, bytes]:
        """AUTN, RES, CK, IK, SRES and Kc."""
        lines = self._auc_gen(rand, "-s", str(sqn), "-f", amf.hex())
        return {it: bytes.fromhex(lines[it]) for it in ("AUTN", "RES", "CK", "IK", "SRES", "Kc")}

    def sqn_in_auts(self, rand: bytes, auts: bytes) -> int:
        """Raises CalledProcessError unless the AUTS is this card's."""
        return int(self._auc_gen(rand, "-A", auts.hex())["SQN.MS"])

    def auts(self, rand: bytes) -> bytes:
        """osmo-auc-gen only checks an AUTS, so f1* and f5* (TS 35.206) are here."""
        aes = Cipher(algorithms.AES(bytes.fromhex(self.k)), modes.ECB()).encryptor().update
        opc, sqn = bytes.fromhex(self.opc), self.sqn.to_bytes(6, "big")
        temp = aes(_xor(rand, opc))
        first, fifth = _xor((sqn + bytes(2)) * 2, opc), _xor(temp, opc)
        mac = _xor(aes(_xor(temp, first[8:] + first[:8])), opc)[8:]
        mask = _xor(aes(_xor(fifth[12:] + fifth[:12], (8).to_bytes(16, "big"))), opc)
        return _xor(sqn, mask) + mac

    def _auc_gen(self, rand: bytes, *options: str) -> dict[str, str]:
        command = ["osmo-auc-gen", "-3", "-a", "milenage", "-k", self.k, "-o", self.opc]
        command += ["-r", rand.hex(), *options]
        done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, check=True)
        return dict(line.split(":\t") for line in done.stdout.splitlines() if ":\t" in line)


@dataclass(frozen=True)
class Session:
    """What a bootstrap leaves in the handset."""

    impi: str
    mode: Mode
    btid: str
    expires: datetime
    ks: bytes
    rand: bytes
    """In GBA_Digest, the text of the nonce."""
    challenges: int

    def me_key(self, naf: bytes) -> bytes:
        """Ks_NAF or Ks_ext_NAF."""
        label = b"gba-digest" if self.mode == "digest" else b"gba-me"
        return kdf(self.ks, label, self.rand, self.impi.encode(), naf)

    def uicc_key(self, naf: bytes) -> bytes:
        """Ks_int_NAF."""
        return kdf(self.ks, b"gba-u", self.rand, self.impi.encode(), naf)

    def tmpi(self) -> str:
        bsf = naf_id(self.btid.rpartition("@")[2], bytes.fromhex("0100000100"))
        return b64encode(self.me_key(bsf)[:24]).decode() + "@tmpi.bsf.3gppnetwork.org"


def authorization(fields: dict[str, str]) -> str:
    tokens = ("qop", "nc", "algorithm")
    pairs = (f"{k}={v}" if k in tokens else f'{k}="{v}"' for k, v in fields.items())
    return "Digest " + ", ".join(pairs)


@dataclass
class Habits:
    """The ways in which handsets differ."""

    headers: dict[str, str | None] = field(default_factory=dict)
    """Replaces Host or User-Agent, or with None leaves it out."""
    path: str = "/"
    first: dict[str, str | None] = field(default_factory=dict)
    """The same for the parameters of the first request."""
    answers: list[dict[str, str]] = field(default_factory=list)
    """Parameters to replace in the first answer to a challenge, the second, and so on."""
    write: Callable[[dict[str, str]], str] = authorization
    answer_at: str | None = None
    """Answers each challenge on a new connection to this URL."""


@dataclass(frozen=True)
class Exchange:
    """One request and its reply."""

    authorization: str
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def parameters(self, header: str) -> dict[str, str]:
        return parse_keqv_list(parse_http_list(self.headers[header].removeprefix("Digest")))


@dataclass
class Handset:
    impi: str
    secret: Card | str
    """A card, or the password of GBA_Digest."""
    mode: Mode = "gba-me"
    uicc_hash: str = "sha1"
    """With which a GBA_U card unmasks the MAC."""
    ca: Path | str | None = None
    """Whom it trusts for https. The name in the certificate is not compared."""
    max_tls: int = SSL.TLS1_3_VERSION
    habits: Habits = field(default_factory=Habits)
    exchanges: list[Exchange] = field(default_factory=list)
    """Those of the last bootstrap."""

    def bootstrap(self, url: str, username: str | None = None) -> Session:
        """Runs Ub, under a TMPI if that is given as `username`."""
        habits, self.exchanges = self.habits, []
        ours = {"username": username or self.impi, "uri": habits.path}
        first = {**ours, "realm": self.impi.partition("@")[2], "nonce": "", "response": ""}
        changes = iter(habits.answers)
        with ExitStack() as links:
            link = links.enter_context(closing(_Connection(url, self.ca, self.max_tls)))
            reply = self._get(link, _changed(first, habits.first))
            while reply.status == 401 and len(self.exchanges) < 10:
                if habits.answer_at:
                    link = _Connection(habits.answer_at, self.ca, self.max_tls)
                    links.callback(link.close)
                fresh = {"nc": "00000001", "cnonce": secrets.token_hex(8)}
                digest = _Digest(reply.parameters("WWW-Authenticate") | ours | fresh)
                digest.fields |= next(changes, {})
                ks, rand = self._answer(digest, link)
                reply = self._get(link, digest.fields)
        challenges = len(self.exchanges) - 1
        if reply.status != 200 or not challenges:
            raise RefusedError(reply.status, reply.body)
        if reply.parameters("Authentication-Info")["rspauth"] != digest.over("", reply.body):
            raise BadNetworkError("rspauth is wrong")
        info = {it.tag: it.text or "" for it in ElementTree.XML(reply.body)}
        expires = datetime.fromisoformat(info["{uri:3gpp-gba}lifetime"])
        btid = info["{uri:3gpp-gba}btid"]
        return Session(self.impi, self.mode, btid, expires, ks, rand, challenges)

    def _get(self, link: "_Connection", fields: dict[str, str]) -> Exchange:
        agent = "GBA_Digest" if self.mode == "digest" else "3gpp-gba-tmpi"
        headers = _changed({"Host": link.host, "User-Agent": agent}, self.habits.headers)
        self.exchanges.append(link.get(self.habits.path, headers, self.habits.write(fields)))
        return self.exchanges[-1]

    def _answer(self, digest: "_Digest", link: "_Connection") -> tuple[bytes, bytes]:
        """Signs the request, and returns Ks and what stands for RAND in the key derivation."""
        if isinstance(self.secret, str):
            ha1 = digest.hash(self.impi, digest.fields["realm"], self.secret)
            exported = link.exported()
            response = digest.sign(kdf(ha1, b"GBA_Digest_RESP", exported))
            return kdf(ha1, b"GBA_Digest_Ks", exported, response), digest.fields["nonce"].encode()
        nonce = b64decode(digest.fields["nonce"])
        rand, autn, ks_input = nonce[:16], nonce[16:32], nonce[32:]
        if self.mode != "2g":
            return self._answer_aka(self.secret, digest, rand, autn), rand
        triplet = self.secret.vector(rand)
        key = triplet["Kc"] * 2 + rand
        digest.sign(kdf(key, b"3gpp-gba-res", triplet["SRES"])[:16])
        return kdf(key, ks_input, b"3gpp-gba-ks", triplet["SRES"]), rand

    def _answer_aka(self, card: Card, digest: "_Digest", rand: bytes, autn: bytes) -> bytes:
        # The AUTN for a known SQN gives the anonymity key away.
        sqn = 32 ^ int.from_bytes(_xor(autn[:6], card.vector(rand, 32)["AUTN"]), "big")
        vector = card.vector(rand, sqn, autn[6:8])
        mac, res = autn[8:], vector["RES"]
        if self.mode == "gba-u":
            mac = _xor(mac, hashlib.new(self.uicc_hash, vector["IK"]).digest())
            res = res[:-1] + bytes([res[-1] ^ 1])
        if mac != vector["AUTN"][8:]:
            raise BadNetworkError("the MAC in AUTN is wrong")
        if sqn > card.sqn:
            card.sqn = sqn
            digest.sign(res)
        else:
            digest.fields["auts"] = b64encode(card.auts(rand)).decode()
            digest.sign(b"")
        return vector["CK"] + vector["IK"]


class _Digest:
    """One answer to a challenge, with qop auth-int."""

    def __init__(self, fields: dict[str, str]) -> None:
        self.fields = fields
        self._password = b""

    def hash(self, *parts: str | bytes) -> bytes:
        text = b":".join(it.encode() if isinstance(it, str) else it for it in parts)
        return hashlib.new(HASHES[self.fields["algorithm"]], text).digest()

    def sign(self, password: bytes) -> bytes:
        self._password = password
        self.fields["response"] = self.over("GET", b"")
        return bytes.fromhex(self.fields["response"])

    def over(self, method: str, body: bytes) -> str:
        fields = self.fields
        ha1 = self.hash(fields["username"], fields["realm"], self._password).hex()
        ha2 = self.hash(method, fields["uri"], self.hash(body).hex()).hex()
        return self.hash(
            ha1, fields["nonce"], fields["nc"], fields["cnonce"], "auth-int", ha2
        ).hex()


class _Connection:
    """HTTP/1.1 on one connection. The standard library's TLS has no exporter."""

    def __init__(self, url: str, ca: Path | str | None, max_tls: int) -> None:
        parts = urlsplit(url)
        self.host = parts.netloc
        self._socket = socket.create_connection((parts.hostname, parts.port or 0), TIMEOUT)
        self._stream: Any = self._socket
        if parts.scheme == "https":
            context = SSL.Context(SSL.TLS_CLIENT_METHOD)
            context.set_max_proto_version(max_tls)
            context.load_verify_locations(str(ca))
            context.set_verify(SSL.VERIFY_PEER)
            self._stream = SSL.Connection(context, self._socket)
            self._stream.set_connect_state()
            _when_ready(self._stream, self._stream.do_handshake)

    def get(self, path: str, headers: dict[str, str], credentials: str) -> Exchange:
        lines = [f"GET {path} HTTP/1.1", *(f"{name}: {it}" for name, it in headers.items())]
        self._stream.sendall(
            "\r\n".join([*lines, f"Authorization: {credentials}\r\n\r\n"]).encode()
        )
        reply = http.client.HTTPResponse(self)  # type: ignore[arg-type]
        reply.begin()
        return Exchange(credentials, reply.status, reply.headers, reply.read())

    def exported(self) -> bytes:
        return bytes(self._stream.export_keying_material(b"EXPORTER_GBA_Digest", 48))

    def makefile(self, _mode: str) -> io.BufferedReader:
        return io.BufferedReader(_Reader(self._stream))

    def close(self) -> None:
        self._socket.close()


class _Reader(io.RawIOBase):
    def __init__(self, stream: socket.socket | SSL.Connection) -> None:
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return int(_when_ready(self._stream, lambda: self._stream.recv_into(buffer)))


def _when_ready(stream: socket.socket | SSL.Connection, read: Callable[[], Any]) -> Any:
    """On a socket with a timeout, pyOpenSSL leaves the waiting to its caller."""
    while True:
        try:
            return read()
        except SSL.WantReadError:
            if not select.select([stream], [], [], TIMEOUT)[0]:
                raise TimeoutError from None


def _changed(values: dict[str, str], changes: dict[str, str | None]) -> dict[str, str]:
    return {name: it for name, it in {**values, **changes}.items() if it is not None}


def _xor(one: bytes, other: bytes) -> bytes:
    """As long as the shorter."""
    return bytes(a ^ b for a, b in zip(one, other, strict=False))
