"""A small BSF that shares no code with the gateway, and has whichever flaw it is told to have.

It serves Ub on GET and Zn over SOAP on POST, for one card and one NAF.
"""

import hashlib
import secrets
import threading
import time
from base64 import b64decode, b64encode
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.request import parse_http_list, parse_keqv_list
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from support.handset import kdf
from support.soap import SERVICES

DOMAIN = "bsf.vendor.example"
ENVELOPE = (
    '<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" '
    'xmlns:g="{}"><s:Body>{}</s:Body></s:Envelope>'
)
USS = '<ussList><uss id="{}" type="1"><uids><uid>tel:+1555</uid></uids><flags/></uss></ussList>'


def md5(*parts):
    parts = (it if isinstance(it, bytes) else it.encode() for it in parts)
    return hashlib.md5(b":".join(parts)).hexdigest()


def iso(seconds):
    return datetime.fromtimestamp(int(seconds), UTC).isoformat()


def element(name, content):
    return f"<{name}>{content}</{name}>"


class Bsf(ThreadingHTTPServer):
    def __init__(self, card, naf, flaw=None, wsdl="2007"):
        super().__init__(("127.0.0.1", 0), Handler)
        self.card, self.naf, self.flaw, self.wsdl = card, naf, flaw, wsdl
        self.sqn, self.vectors, self.sessions = 0, {}, {}
        self.url = f"http://127.0.0.1:{self.server_port}/"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def now(self):
        return time.time() + (600 if self.flaw == "clock ahead" else 0)

    def challenge(self):
        self.sqn += 32
        rand = bytes(16) if self.flaw == "one RAND" else secrets.token_bytes(16)
        vector = self.card.vector(rand, self.sqn)
        nonce = b64encode(rand + vector["AUTN"]).decode()
        self.vectors[nonce] = rand, vector
        header = f'Digest realm="{DOMAIN}", nonce="{nonce}", algorithm=AKAv1-MD5, qop="auth-int"'
        return 401, {"WWW-Authenticate": header}, ""

    def bootstrap(self, fields):
        if fields["nonce"] not in self.vectors:
            return self.challenge()
        rand, vector = self.vectors.pop(fields["nonce"])
        if "auts" in fields:
            if self.flaw != "ignores AUTS":
                self.sqn = self.card.sqn_in_auts(rand, b64decode(fields["auts"]))
            return self.challenge()

        def digest(method, body):
            ha1 = md5(fields["username"], DOMAIN, vector["RES"])
            middle = (fields[it] for it in ("nonce", "nc", "cnonce", "qop"))
            return md5(ha1, *middle, md5(method, fields["uri"], md5(body)))

        if fields["response"] != digest("GET", "") and self.flaw != "takes any response":
            return 403, {}, ""
        name = rand.hex() if self.flaw == "B-TID in hex" else b64encode(rand).decode()
        btid, created = f"{name}@{DOMAIN}", self.now()
        expires = created + (-1 if self.flaw == "born expired" else 3600)
        self.sessions[btid] = rand, vector, fields["username"], created, expires
        content = element("btid", btid) + element("lifetime", iso(expires))
        body = f'<BootstrappingInfo xmlns="uri:3gpp-gba">{content}</BootstrappingInfo>'
        proof = digest("", "" if self.flaw == "rspauth without the body" else body)
        return 200, {"Authentication-Info": f'qop=auth-int, rspauth="{proof}"'}, body

    def soap(self, request):
        """Answers in its own WSDL whatever it is asked in, unless it has a flaw in 2010."""
        is_2010 = request.find(f".//{{{SERVICES['2010']}}}*") is not None
        flaw_in_2010 = self.flaw if is_2010 and str(self.flaw).endswith("2010") else None
        if flaw_in_2010 == "503 in 2010":
            return 503, {}, ""
        status, content = self.release(request, flaw_in_2010)
        return status, {}, ENVELOPE.format(SERVICES["2010" if flaw_in_2010 else self.wsdl], content)

    def release(self, request, flaw_in_2010):
        btid, naf_id = request.findtext(".//btid"), b64decode(request.findtext(".//nafid"))
        if naf_id[:-5].decode() != self.naf and self.flaw != "serves any NAF":
            return self.fault(5402)
        if flaw_in_2010 == "5012 in 2010":
            return self.fault(5012)
        if btid not in self.sessions or flaw_in_2010 == "5403 in 2010":
            return self.fault(5012 if self.flaw == "5012 for 5403" else 5403)
        rand, vector, impi, created, expires = self.sessions[btid]
        ks = vector["IK"] + vector["CK"] if self.flaw == "IK first" else vector["CK"] + vector["IK"]
        naf_id = naf_id[:-5] if self.flaw == "no Ua protocol in the key" else naf_id
        naf_id += b"!" if flaw_in_2010 == "another key in 2010" else b""
        key = b64encode(kdf(ks, b"gba-me", rand, impi.encode(), naf_id)).decode()
        gsid = "9" if self.flaw == "another service's USS" else request.findtext(".//gsid")
        fields = {
            "impi": "somebody@else.example" if self.flaw == "another IMPI" else impi,
            "meKeyMaterial": key,
            "uiccKeyMaterial": self.flaw == "Ks_int_NAF for all" and key,
            "keyExpiryTime": iso(expires + (7200 if self.flaw == "expiry in local time" else 0)),
            "bootstrappingInfoCreationTime": iso(created),
            "ussList": gsid and escape(USS.format(gsid)),
        }
        content = "".join(element(name, value) for name, value in fields.items() if value)
        return 200, element("g:requestBootstrappingInfoResponse", content)

    def fault(self, code):
        detail = element("g:requestBootstrappingInfoFault", element("errorCode", code))
        content = element("faultcode", "s:Client") + element("faultstring", "no")
        return 500, element("s:Fault", content + element("detail", detail))


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        fields = parse_http_list(self.headers["Authorization"].removeprefix("Digest "))
        self.answer(*self.server.bootstrap(parse_keqv_list(fields)))

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.answer(*self.server.soap(ElementTree.XML(body)))

    def answer(self, status, headers, body):
        self.send_response_only(status)
        date = self.date_time_string(self.server.now())
        usual = {"Date": date, "Content-Type": "text/xml", "Content-Length": len(body)}
        for name, value in (usual | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())
