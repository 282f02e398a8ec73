"""Stock SOAP clients, each generated from the WSDL that a gateway serves, over mutual TLS.

    client = CLIENTS["zeep"](gateway, "2010")
    client.call(btid, gsids=["1"])

A call returns impi, me_key, uicc_key, expires and uss_list as text, as far as they were sent,
or {"fault": "5403"} from the typed fault.
"""

from base64 import b64encode
from pathlib import Path
from tempfile import mkdtemp

import requests
import zeep
from lxml import etree

from support.lab import NAF
from support.process import run

SOURCES = Path(__file__).parent.parent / "peers/soap"


def https(lab, identity=None):
    session = requests.Session()
    session.trust_env = False
    session.verify, session.cert = lab.ca, identity or lab.naf
    return session


def naf_id(fqdn=NAF):
    return fqdn.encode() + bytes.fromhex("0100000002")


def wsdl_url(gateway, wsdl):
    """Clients of the 2007 WSDL have always asked for it without its year."""
    return gateway.soap_url + {"2007": "?wsdl", "2010": "?wsdl=2010"}[wsdl]


class Zeep:
    def __init__(self, gateway, wsdl="2007", **options):
        transport = zeep.Transport(session=https(gateway.lab))
        self.client = zeep.Client(wsdl_url(gateway, wsdl), transport=transport, **options)

    def call(self, btid, fqdn=NAF, gsids=()):
        try:
            answer = self.client.service.requestBootstrappingInfo(
                btid=btid, nafid=naf_id(fqdn), gsid=list(gsids), gbaUAware=True
            )
        except zeep.exceptions.Fault as fault:
            [detail] = fault.detail
            declared = self.client.get_element(etree.QName(detail).text)
            return {"fault": str(declared.parse(detail, self.client.wsdl.types).errorCode)}
        fields = {
            "impi": answer.impi,
            "me_key": b64encode(answer.meKeyMaterial).decode(),
            "uicc_key": b64encode(answer.uiccKeyMaterial or b"").decode(),
            "expires": answer.keyExpiryTime.isoformat().replace("+00:00", "Z"),
            "uss_list": answer.ussList,
        }
        return {name: value for name, value in fields.items() if value}


class Program:
    """A client that prints name=value lines. Subclasses set `command`."""

    def __init__(self, gateway, wsdl="2007"):
        self.lab, self.wsdl_url = gateway.lab, wsdl_url(gateway, wsdl)
        self.folder = Path(mkdtemp(prefix=type(self).__name__.lower(), dir=self.lab.folder))
        # The generators cannot show a client certificate, so they get a copy.
        served = https(self.lab).get(self.wsdl_url, timeout=30).content
        (self.folder / "GBAService.wsdl").write_bytes(served)

    def build(self, *command):
        return run(*command, cwd=self.folder, timeout=300).stdout

    def call(self, btid, fqdn=NAF, gsids=(), env=None):
        done = run(*self.command, btid, b64encode(naf_id(fqdn)).decode(), *gsids, env=env)
        return dict(line.split("=", 1) for line in done.stdout.splitlines())


class JaxWs(Program):
    def __init__(self, gateway, wsdl="2007"):
        super().__init__(gateway, wsdl)
        cert, key = self.lab.naf
        classes = f"{self.folder}:/usr/share/java/jaxws-rt.jar"
        self.build("wsimport", "-Xnocompile", "-p", "gba", "GBAService.wsdl")
        self.build(
            "javac",
            "-cp",
            classes,
            "-d",
            ".",
            *self.folder.glob("gba/*.java"),
            SOURCES / "Naf.java",
        )
        self.build(
            "openssl",
            "pkcs12",
            "-export",
            "-in",
            cert,
            "-inkey",
            key,
            "-out",
            "naf.p12",
            "-passout",
            "pass:secret",
        )
        self.build(
            "keytool",
            "-importcert",
            "-noprompt",
            "-file",
            self.lab.ca,
            "-keystore",
            "ca.p12",
            "-storepass",
            "secret",
        )
        stores = [
            f"-Djavax.net.ssl.{kind}Store{setting}"
            for kind, file in (("key", "naf.p12"), ("trust", "ca.p12"))
            for setting in (f"={self.folder / file}", "Password=secret")
        ]
        self.command = [
            "java",
            "-XX:TieredStopAtLevel=1",
            "-cp",
            classes,
            *stores,
            "Naf",
            self.wsdl_url,
        ]


class GSoap(Program):
    def __init__(self, gateway, wsdl="2007"):
        super().__init__(gateway, wsdl)
        flags = self.build("pkg-config", "--cflags", "--libs", "gsoapssl").split()
        self.build("wsdl2h", "-c", "-o", "gba.h", "GBAService.wsdl")
        self.build("soapcpp2", "-c", "-C", "-L", "-x", "gba.h")
        self.build("cc", "-I.", "-o", "naf", SOURCES / "naf.c", "soapC.c", "soapClient.c", *flags)
        both = self.folder / "naf.pem"
        both.write_text("".join(Path(file).read_text() for file in self.lab.naf))
        self.command = [self.folder / "naf", self.lab.ca, both]


class Php(Program):
    def __init__(self, gateway, wsdl="2007"):
        super().__init__(gateway, wsdl)
        self.command = ["php", SOURCES / "naf.php", self.wsdl_url, self.lab.ca, *self.lab.naf]


CLIENTS = {"zeep": Zeep, "jax-ws": JaxWs, "gsoap": GSoap, "php": Php}
