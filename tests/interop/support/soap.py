"""SOAP messages by hand, and xmllint as the judge of what comes back."""

import copy
from base64 import b64encode

from lxml import etree

from support.clients import naf_id
from support.lab import NAF, ROOT
from support.process import run

SERVICE = "urn:3gpp:gba:GBAService:2007-05"
SERVICES = {"2007": SERVICE, "2010": "urn:3gpp:gba:GBAService:2010-02"}
WSDL_FILES = {"2007": ROOT / "wsdl/GBAService.wsdl", "2010": ROOT / "wsdl/GBAService-2010.wsdl"}
GUSS_NAMESPACES = {
    "2007": "urn:3gpp:gba:GBAGUSSSchema-R7:2008-01",
    "2010": "urn:3gpp:gba:GBAGUSSSchema-R9:2010-02",
}
GUSS_SCHEMAS = {"2007": ROOT / "schemas/guss-r7.xsd", "2010": ROOT / "schemas/guss-r9.xsd"}
SOAP_11 = "http://schemas.xmlsoap.org/soap/envelope/"
SOAP_12 = "http://www.w3.org/2003/05/soap-envelope"
TEXT_XML = {"Content-Type": "text/xml; charset=utf-8"}


def message(btid, fqdn=NAF, more="", envelope=SOAP_11, header="", wsdl="2007"):
    return (
        f'<s:Envelope xmlns:s="{envelope}">{header}<s:Body>'
        f'<g:requestBootstrappingInfoRequest xmlns:g="{SERVICES[wsdl]}"><btid>{btid}</btid>'
        f"<nafid>{b64encode(naf_id(fqdn)).decode()}</nafid>{more}"
        "</g:requestBootstrappingInfoRequest></s:Body></s:Envelope>"
    ).encode()


def field(reply, name):
    return etree.fromstring(reply).findtext(f".//{name}")


def is_valid(document, schema):
    done = run(
        "xmllint", "--noout", "--nonet", "--schema", schema, "-", input=document, check=False
    )
    assert done.returncode in (0, 3), done.stderr
    return done.returncode == 0


def check_uss_lists(gateway, btid, identity):
    """In each WSDL, the USS of the GSID 1 fits that WSDL's schema and not the other's."""
    for wsdl in SERVICES:
        text = gateway.request(btid, "--gsid", "1", "--wsdl", wsdl)["uss_list"]
        assert [it for it, schema in GUSS_SCHEMAS.items() if is_valid(text, schema)] == [wsdl]
        assert identity in [uid.text for uid in etree.fromstring(text.encode()).iter("{*}uid")]


def service_schema(folder, wsdl="2007"):
    """Writes the WSDL's inline schema to a file of its own."""
    document = etree.parse(WSDL_FILES[wsdl])
    path = folder / "service.xsd"
    path.write_bytes(etree.tostring(document.find(".//{http://www.w3.org/2001/XMLSchema}schema")))
    return path


def payload(reply, wsdl="2007"):
    """The response element or the fault's detail, as a document."""
    [element] = etree.fromstring(reply).findall(f".//{{{SERVICES[wsdl]}}}*")
    return etree.tostring(copy.deepcopy(element), encoding="unicode")
