"""SOAP messages by hand, and xmllint as the judge of what comes back."""

import copy
from base64 import b64encode

from lxml import etree

from support.clients import naf_id
from support.lab import NAF, ROOT
from support.process import run

SERVICE = "urn:3gpp:gba:GBAService:2007-05"
SOAP_11 = "http://schemas.xmlsoap.org/soap/envelope/"
SOAP_12 = "http://www.w3.org/2003/05/soap-envelope"
TEXT_XML = {"Content-Type": "text/xml; charset=utf-8"}


def message(btid, fqdn=NAF, more="", envelope=SOAP_11, header=""):
    return (
        f'<s:Envelope xmlns:s="{envelope}">{header}<s:Body>'
        f'<g:requestBootstrappingInfoRequest xmlns:g="{SERVICE}"><btid>{btid}</btid>'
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


def service_schema(folder):
    """Writes the WSDL's inline schema to a file of its own."""
    wsdl = etree.parse(ROOT / "wsdl/GBAService.wsdl")
    path = folder / "service.xsd"
    path.write_bytes(etree.tostring(wsdl.find(".//{http://www.w3.org/2001/XMLSchema}schema")))
    return path


def payload(reply):
    """The response element or the fault's detail, as a document."""
    [element] = etree.fromstring(reply).findall(f".//{{{SERVICE}}}*")
    return etree.tostring(copy.deepcopy(element), encoding="unicode")
