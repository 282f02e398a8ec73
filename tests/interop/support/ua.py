"""A gateway with a proxy, cards of every kind, nginx, and two clients for Ua."""

import csv
import hashlib
import http.client
import secrets
from base64 import b64encode
from dataclasses import dataclass
from pathlib import Path
from urllib.request import parse_http_list, parse_keqv_list

from support.handset import HTTP_DIGEST, Card, Handset, naf_id
from support.lab import NAF, listen
from support.process import run

IDENTITIES = ["tel:+15555550101", "sip:alice@example.net"]
GUSS = """<guss><bsfInfo><uiccType>{uicc}</uiccType>{lifetime}</bsfInfo><ussList>
<uss id="1" type="2"><uids><uid>{0}</uid><uid>{1}</uid></uids>
<flags><flag>1</flag><flag>2</flag></flags><Extension><keyChoice>{choice}</keyChoice></Extension>
</uss></ussList></guss>"""

# The handset's mode, the subscriber file's `auth`, and what differs in the GUSS.
CARDS = {
    "gba-me": ("gba-me", "aka", {}),
    "gba-u": ("gba-u", "aka", {"uicc": "GBA_U"}),
    "uicc-only": ("gba-u", "aka", {"uicc": "GBA_U", "choice": "UICC-based-key"}),
    "2g": ("2g", "2g", {}),
    "digest": ("digest", "digest", {}),
    "short-lived": ("gba-me", "aka", {"lifetime": "<lifeTime>4</lifeTime>"}),
}
K, OPC, PASSWORD = "46" * 16, "cd" * 16, "correct horse"


def impi(card):
    return f"{card}@example.net"


def config_with_cards(lab):
    """The lab's configuration, with CARDS as its subscribers and every GBA type allowed."""
    with (lab.folder / "subscribers.csv").open("w") as file:
        rows = csv.writer(file)
        rows.writerow(["impi", "auth", "k", "opc", "password", "guss"])
        for card, (_, auth, guss) in CARDS.items():
            fields = {"uicc": "GBA", "lifetime": "", "choice": "", **guss}
            (lab.folder / f"{card}.xml").write_text(GUSS.format(*IDENTITIES, **fields))
            secret = ["", "", PASSWORD] if auth == "digest" else [K, OPC, ""]
            rows.writerow([impi(card), auth, *secret, f"{card}.xml"])
    config = lab.config()
    config["bsf"]["gba-types"] = config["naf"][0]["gba-types"] = ["3g", "2g", "digest"]
    config["bsf"]["subscriber-rate-limit"] = 10_000
    config["bsf"]["ub"] = [{"listen": listen(), "tls": {"cert": "server.pem", "key": "server.key"}}]
    return config


def proxy_section(upstream_port, **settings):
    security = {} if "tls" in settings else {"plaintext": True}
    upstream = f"http://127.0.0.1:{upstream_port}"
    section = {"listen": listen(), "naf": "portal", "gsid": "1", "upstream": upstream, **security}
    return section | {key.replace("_", "-"): value for key, value in settings.items()}


def port_of(section):
    return int(section["listen"].rsplit(":", 1)[1])


def bootstrap(gateway, card="gba-me"):
    """With the handset that shares no code with the gateway."""
    secret = PASSWORD if card == "digest" else Card(K, OPC)
    handset = Handset(impi(card), secret, CARDS[card][0], ca=Path(gateway.lab.ca))
    return handset.bootstrap(gateway.ub_url)


def ue_get(gateway, card, url, port, *arguments, **options):
    handset = "--bsf", gateway.ub_url, "--ca", gateway.lab.ca, "--subscribers", "subscribers.csv"
    where = url, "--connect", f"127.0.0.1:{port}"
    return gateway.lab.run(
        "ue", "get", *where, *handset, "--impi", impi(card), *arguments, **options
    )


def password(session, protocol=HTTP_DIGEST, fqdn=NAF, uicc=False):
    key = session.uicc_key if uicc else session.me_key
    return b64encode(key(naf_id(fqdn, protocol))).decode()


def nginx(lab, name, server, port):
    """Runs nginx with this text in its one `server` block."""
    folder = lab.folder / name
    (folder / "files").mkdir(parents=True)
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}"
        f"http {{ access_log access.log; {paths} server {{ {server} }} }}"
    )
    process = lab.spawn(name, "/usr/sbin/nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr")
    process.wait_for_port(port)
    return folder


@dataclass
class Curled:
    status: int
    body: str
    trace: str


def curl(port, path, user, secret, *arguments, scheme="http", host=NAF):
    """`curl --digest`, as a handset that has bootstrapped."""
    done = run(
        *("curl", "-q", "-sSv", "--digest", "-u", f"{user}:{secret}", "-w", "%{http_code}"),
        *("--resolve", f"{host}:{port}:127.0.0.1", *arguments, f"{scheme}://{host}:{port}{path}"),
    )
    return Curled(int(done.stdout[-3:]), done.stdout[:-3], done.stderr)


def send(port, path, headers=(), method="GET", body=None):
    """One request on a connection of its own. Returns the response and its body."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(method, path, body, {"Host": NAF, **dict(headers)})
        response = connection.getresponse()
        return response, response.read()
    finally:
        connection.close()


class Digest:
    """Answers one challenge again and again, with auth-int over a body, which curl cannot."""

    def __init__(self, port, session, qop="auth-int"):
        response, _ = send(port, "/")
        header = response.headers.get_all("WWW-Authenticate")[0]
        self.fields = parse_keqv_list(parse_http_list(header.removeprefix("Digest ")))
        self.fields |= {"username": session.btid, "qop": qop, "cnonce": secrets.token_hex(8)}
        self.ha1 = self.hash(session.btid, self.fields["realm"], password(session))
        self.count = 0

    def authorization(self, path, method="GET", body=b""):
        self.count += 1
        self.fields |= {"uri": path, "nc": f"{self.count:08x}"}
        fields = self.fields | {"response": self.over(method, body)}
        quoted = (name + '="' + value.replace('"', '\\"') + '"' for name, value in fields.items())
        return {"Authorization": "Digest " + ", ".join(quoted)}

    def over(self, method, body):
        """The response; with no method, the rspauth."""
        covered = [self.hash(body)] if self.fields["qop"] == "auth-int" else []
        middle = (self.fields[name] for name in ("nonce", "nc", "cnonce", "qop"))
        return self.hash(self.ha1, *middle, self.hash(method, self.fields["uri"], *covered))

    def hash(self, *parts):
        data = b":".join(part if isinstance(part, bytes) else part.encode() for part in parts)
        return hashlib.new(self.fields["algorithm"].replace("-", "").lower(), data).hexdigest()
