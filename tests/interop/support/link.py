"""A NAF's connection to the SOAP edge. It never reconnects, so a dropped one fails the test."""

import http.client
import socket
import ssl
from base64 import b64encode
from dataclasses import dataclass
from urllib.parse import urlsplit
from xml.etree import ElementTree

import h2.config
import h2.connection
import h2.events

from support.clients import naf_id
from support.lab import NAF, UNKNOWN_BTID

ENVELOPE = """<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>
<g:requestBootstrappingInfoRequest xmlns:g="urn:3gpp:gba:GBAService:2007-05">
<btid>{}</btid><nafid>{}</nafid></g:requestBootstrappingInfoRequest></s:Body></s:Envelope>"""


@dataclass
class Reply:
    status: int
    headers: dict
    """With the names as they were sent."""
    body: bytes

    def field(self, name):
        return ElementTree.XML(self.body).findtext(f".//{name}")

    @property
    def key(self):
        return self.field("meKeyMaterial")

    @property
    def code(self):
        return 2001 if self.key else int(self.field("errorCode"))


def tls_client(lab, identity=None):
    """`identity` is a certificate and its key, or () for none. The default is the lab's NAF."""
    context = ssl.create_default_context(cafile=lab.ca)
    if identity != ():
        context.load_cert_chain(*(identity or lab.naf))
    return context


class Link:
    alpn = None

    def __init__(self, url, tls=None, source="127.0.0.1", session=None, preamble=b""):
        self.url = urlsplit(url)
        address = self.url.hostname, self.url.port
        self.socket = socket.create_connection(address, 60, (source, 0))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.sendall(preamble)
        if tls:
            tls.set_alpn_protocols([self.alpn])
            self.socket = tls.wrap_socket(self.socket, server_hostname="localhost", session=session)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def ask(self, btid=UNKNOWN_BTID, naf=NAF, headers=()):
        self.send_head(self._prepare(btid, naf, headers))
        return self.finish()

    def _prepare(self, btid, naf, headers):
        self.body = ENVELOPE.format(btid, b64encode(naf_id(naf)).decode()).encode()
        return [("content-type", "text/xml"), ("content-length", str(len(self.body))), *headers]


class Http1(Link):
    alpn = "http/1.1"

    def send_head(self, headers):
        lines = [f"POST {self.url.path} HTTP/1.1", f"host: {self.url.netloc}"]
        lines += [f"{name}: {value}" for name, value in headers]
        self.socket.sendall("\r\n".join([*lines, "", ""]).encode())

    def begin(self, btid):
        """Returns once the server waits for the body, which `finish` sends."""
        self.send_head(self._prepare(btid, NAF, [("expect", "100-continue")]))
        assert self.socket.recv(1024) == b"HTTP/1.1 100 Continue\r\n\r\n"

    def finish(self):
        self.socket.sendall(self.body)
        with http.client.HTTPResponse(self.socket) as response:
            response.begin()
            return Reply(response.status, dict(response.getheaders()), response.read())


class Http2(Link):
    alpn = "h2"

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        assert self.socket.selected_alpn_protocol() == "h2"
        self.h2 = h2.connection.H2Connection(h2.config.H2Configuration(header_encoding="ascii"))
        self.h2.initiate_connection()

    def send_head(self, headers):
        self.stream = self.h2.get_next_available_stream_id()
        target = [(":scheme", "https"), (":authority", self.url.netloc), (":path", self.url.path)]
        self.h2.send_headers(self.stream, [(":method", "POST"), *target, *headers])

    def finish(self):
        self.h2.send_data(self.stream, self.body, end_stream=True)
        reply = Reply(0, {}, b"")
        while True:
            self.socket.sendall(self.h2.data_to_send())
            received = self.socket.recv(65536)
            assert received, "the connection was closed"
            for event in self.h2.receive_data(received):
                if isinstance(event, h2.events.ResponseReceived):
                    reply.headers = dict(event.headers)
                    reply.status = int(reply.headers[":status"])
                elif isinstance(event, h2.events.DataReceived):
                    reply.body += event.data
                    self.h2.acknowledge_received_data(event.flow_controlled_length, self.stream)
                elif isinstance(event, h2.events.StreamEnded):
                    return reply
