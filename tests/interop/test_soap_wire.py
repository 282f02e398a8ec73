"""What the SOAP listener puts on the wire, judged by xmllint, curl and plain sockets."""

import socket

import pytest
import requests
from lxml import etree

from support.clients import https
from support.lab import ROOT, UNKNOWN_BTID
from support.process import run
from support.soap import (
    GUSS_NAMESPACES,
    GUSS_SCHEMAS,
    SERVICES,
    SOAP_11,
    SOAP_12,
    TEXT_XML,
    WSDL_FILES,
    check_uss_lists,
    field,
    is_valid,
    message,
    payload,
    service_schema,
)

R6 = "urn:3gpp:gba:GBAGUSSSchema-R6:2007-05"
R7, R9 = GUSS_NAMESPACES.values()
SCHEMA_INSTANCE = "http://www.w3.org/2001/XMLSchema-instance"
GUSS = """<guss xmlns="{namespace}" xmlns:x="urn:example">
  <bsfInfo><uiccType>GBA_U</uiccType></bsfInfo>
  <ussList>
    <uss id="1" type="1" nafGroup="A">
      <uids><uid>sip:é&amp;]]&gt;@example.net</uid></uids><flags/>
      <Extension><keyChoice>ME-based-key</keyChoice></Extension><x:own x:a="1"/>
    </uss>
    <x:after/>
  </ussList>
</guss>"""


@pytest.fixture(scope="module")
def gateway(shared_lab):
    return shared_lab.serve()


@pytest.fixture(scope="module")
def plain(shared_lab):
    config = shared_lab.config()
    config["soap"] = {"listen": config["soap"]["listen"], "plaintext": True}
    config["naf"][0]["addresses"] = ["127.0.0.1"]
    config["bsf"]["store"]["path"] = "plain-data"
    return shared_lab.serve(config, "plain")


def post(gateway, body):
    return https(gateway.lab).post(gateway.soap_url, body, headers=TEXT_XML, timeout=30).content


def connect(gateway):
    host, port = gateway.config["soap"]["listen"].split(":")
    return socket.create_connection((host, int(port)), timeout=30)


def head(*headers):
    lines = "POST /GBAService HTTP/1.1", "Host: bsf", "Content-Type: text/xml", *headers, "", ""
    return "\r\n".join(lines).encode()


@pytest.mark.parametrize(("namespace", "schema"), [(R9, "r9"), (R7, "r7"), (R6, "r6"), ("", "r7")])
def test_responses_and_uss_lists_are_valid(lab, namespace, schema):
    schema = ROOT / f"schemas/guss-{schema}.xsd"
    guss = GUSS.format(namespace=namespace)
    assert is_valid(guss, schema) == bool(namespace)
    (lab.folder / "guss.xml").write_text(guss)
    config = lab.config()
    config["naf"][0]["group"] = "A"
    gateway = lab.serve(config)
    more = "<gsid>1</gsid><gbaUAware>true</gbaUAware>"
    btid = gateway.bootstrap()["btid"]
    newer = post(gateway, message(btid, more=more, wsdl="2010"))
    assert is_valid(payload(newer, "2010"), service_schema(lab.folder, "2010"))
    assert is_valid(field(newer, "ussList"), GUSS_SCHEMAS["2010"])

    reply = post(gateway, message(btid, more=more))
    assert field(newer, "ussList") == field(reply, "ussList").replace(namespace or R7, R9)
    service = service_schema(lab.folder)
    assert is_valid(payload(reply), service)
    assert not is_valid(payload(reply).replace("uiccKeyMaterial", "impi"), service)
    assert is_valid(field(reply, "ussList"), schema)
    uss_list = etree.fromstring(field(reply, "ussList").encode())
    assert uss_list.findtext(".//{*}uid") == "sip:é&]]>@example.net"
    assert [etree.QName(it).localname for it in uss_list.iter("{urn:example}*")] == ["own", "after"]
    assert dict(uss_list[0].attrib) == {"id": "1", "type": "1"}


@pytest.mark.parametrize(
    ("namespace", "schema", "attribute", "extension"),
    [
        (R6, "r6", "", '<Extension><v:own xmlns:v="urn:v"/></Extension>'),
        (R6, "r6", "", "<Extension><keyChoice>ME-based-key</keyChoice><own/></Extension>"),
        (R7, "r7", f'xmlns:i="{SCHEMA_INSTANCE}" xmlns:t="{R7}" i:type="t:ussType"', ""),
    ],
)
def test_a_uss_that_release_9_would_not_allow_keeps_its_namespace(
    lab, namespace, schema, attribute, extension
):
    schema = ROOT / f"schemas/guss-{schema}.xsd"
    uss = f'<uss id="1" type="1" {attribute}><uids><uid>a</uid></uids><flags/>{extension}</uss>'
    guss = f'<guss xmlns="{namespace}"><ussList>{uss}</ussList></guss>'
    assert is_valid(guss, schema)
    (lab.folder / "guss.xml").write_text(guss)
    gateway = lab.serve()
    reply = post(gateway, message(gateway.bootstrap()["btid"], more="<gsid>1</gsid>", wsdl="2010"))
    assert is_valid(field(reply, "ussList"), schema)


def test_a_vendors_element_does_not_keep_a_list_out_of_release_9(lab):
    vendor = '<v:x xmlns:v="urn:v" v:a="1"><y/></v:x>'
    uss = f'<uss id="1" type="1"><uids><uid>a</uid></uids><flags/>{vendor}</uss>'
    (lab.folder / "guss.xml").write_text(f"<guss><ussList>{uss}</ussList></guss>")
    gateway = lab.serve()
    check_uss_lists(gateway, gateway.bootstrap()["btid"], "a")


@pytest.mark.parametrize("namespace", ["", R6, R9])
def test_a_default_uss_fits_the_schema_of_each_wsdl(lab, namespace):
    """One subscriber has no GUSS. The other's has no USS, and an element of Release 9."""
    info = "<bsfInfo><securityFeatures>GPL_U</securityFeatures></bsfInfo>"
    (lab.folder / "guss.xml").write_text(f'<guss xmlns="{namespace}">{info}<ussList/></guss>')
    assert is_valid(f'<guss xmlns="{R9}">{info}<ussList/></guss>', GUSS_SCHEMAS["2010"])
    (lab.folder / "identities.csv").write_text(
        "imsi,msisdn,impu\n001010000000001,+15555550111,\n001010000000003,,sip:c&d@example.net\n"
    )
    config = lab.config()
    config["bsf"] |= {"default-uss": {"gsid": 1, "flags": [1]}, "identity-file": "identities.csv"}
    gateway = lab.serve(config)
    for subscriber, identity in (0, "tel:+15555550111"), (2, "sip:c&d@example.net"):
        check_uss_lists(gateway, gateway.bootstrap(subscriber=subscriber)["btid"], identity)


@pytest.mark.parametrize("wsdl", SERVICES)
@pytest.mark.parametrize("envelope", [SOAP_11, SOAP_12])
def test_faults_are_valid(gateway, envelope, wsdl):
    form = {"envelope": envelope, "wsdl": wsdl}
    for body, code in [
        (message(UNKNOWN_BTID, "bank.example", **form), "5402"),
        (message(UNKNOWN_BTID, **form), "5403"),
        (message("", **form), "5005"),
        (message("a@b", more="<gbaUAware>&lt;?</gbaUAware>", **form), "5004"),
    ]:
        reply = post(gateway, body)
        assert etree.QName(etree.fromstring(reply)).namespace == envelope
        assert field(reply, "errorCode") == code
        assert is_valid(payload(reply, wsdl), service_schema(gateway.lab.folder, wsdl))


def test_the_2007_wsdl_is_answered_in_the_released_bytes(gateway):
    """Release c8621b3 passes this test too."""
    session, service = gateway.bootstrap(), f'xmlns:gba="{SERVICES["2007"]}"'
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    envelope = f'{declaration}<soap:Envelope xmlns:soap="{SOAP_11}"><soap:Body>'
    envelope += "{}</soap:Body></soap:Envelope>"
    reply = post(gateway, message(session["btid"], more="<gsid>1</gsid>"))
    created = field(reply, "bootstrappingInfoCreationTime")
    assert reply.decode() == envelope.format(
        f"<gba:requestBootstrappingInfoResponse {service}>"
        "<impi>001010000000001@ims.mnc001.mcc001.3gppnetwork.org</impi>"
        f"<meKeyMaterial>{session['me_key']}</meKeyMaterial>"
        f"<keyExpiryTime>{session['expires']}</keyExpiryTime>"
        f"<bootstrappingInfoCreationTime>{created}</bootstrappingInfoCreationTime>"
        f'<ussList><![CDATA[{declaration}<ussList xmlns="{R7}"><uss id="1" type="1">'
        "<uids><uid>tel:+15555550101</uid></uids><flags><flag>1</flag></flags></uss></ussList>]]>"
        "</ussList></gba:requestBootstrappingInfoResponse>"
    )
    cause = "the B-TID is unknown or has expired"
    assert post(gateway, message(UNKNOWN_BTID)).decode() == envelope.format(
        "<soap:Fault><faultcode>soap:Client</faultcode>"
        f"<faultstring>5403 transaction identifier invalid: {cause}</faultstring>"
        f"<detail><gba:requestBootstrappingInfoFault {service}><errorCode>5403</errorCode>"
        f"<errorText>{cause}</errorText></gba:requestBootstrappingInfoFault></detail></soap:Fault>"
    )


def test_a_fault_fits_the_envelope_schema_of_soap_11(gateway):
    reply = post(gateway, message(UNKNOWN_BTID)).decode()
    schema = "/usr/share/xml/xmltooling/soap-envelope.xsd"
    assert is_valid(reply, schema)
    assert not is_valid(reply.replace("faultstring", "soap:faultstring"), schema)


@pytest.mark.parametrize(("option", "version"), [("--http1.1", "1.1"), ("--http2", "2")])
def test_curl_gets_the_key(gateway, option, version):
    session = gateway.bootstrap()
    cert, key = gateway.lab.naf
    tls = "--cacert", gateway.lab.ca, "--cert", cert, "--key", key
    body = "-H", "Content-Type: text/xml", "--data-binary", message(session["btid"]).decode()
    done = run("curl", "-sS", option, *tls, *body, "-w", "\n%{http_version}", gateway.soap_url)
    reply, used = done.stdout.rsplit("\n", 1)
    assert (field(reply.encode(), "meKeyMaterial"), used) == (session["me_key"], version)


def test_chunks_continue_and_a_half_closed_socket(plain):
    session = plain.bootstrap()
    body = message(session["btid"])
    with connect(plain) as link:
        link.sendall(head("Transfer-Encoding: chunked", "Expect: 100-continue"))
        assert link.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        for chunk in body[:50], body[50:], b"":
            link.sendall(b"%x\r\n%s\r\n" % (len(chunk), chunk))
        link.shutdown(socket.SHUT_WR)
        headers, reply = link.makefile("rb").read().split(b"\r\n\r\n", 1)
    lines = headers.decode().split("\r\n")
    assert lines[0] == "HTTP/1.1 200 OK"
    assert {"Content-Type: text/xml; charset=utf-8", f"Content-Length: {len(reply)}"} <= set(lines)
    assert reply.startswith(b"<?xml ")
    assert field(reply, "meKeyMaterial") == session["me_key"]


def test_a_large_body_is_refused_before_it_is_sent(plain):
    with connect(plain) as link:
        link.sendall(head("Content-Length: 65537", "Expect: 100-continue"))
        assert link.recv(100).startswith(b"HTTP/1.1 413 ")


def test_the_wsdl_names_the_address_that_was_used(lab, plain):
    def address(gateway, **headers):
        reply = requests.get(f"{gateway.soap_url}?WSDL", headers=headers, timeout=30)
        assert reply.content.startswith(b"<?xml ")
        return etree.fromstring(reply.content).find(".//{*}address").get("location")

    forwarded = {"X-Forwarded-Proto": "https", "X-Forwarded-Host": "zn.example.net"}
    assert address(plain, **forwarded) == plain.soap_url
    assert address(plain, Host="a&b:1") == "http://a&b:1/GBAService"
    assert address(plain, Host='"/><x') == plain.soap_url

    config = lab.config()
    listen = config["soap"]["listen"]
    config["soap"] = {"listen": listen, "plaintext": True, "trusted-proxies": ["127.0.0.1"]}
    behind = lab.serve(config)
    assert address(behind, **forwarded) == "https://zn.example.net/GBAService"
    behind.stop()
    config["soap"]["public-url"] = "https://bsf.example.net/zn"
    assert address(behind.start(), **forwarded) == "https://bsf.example.net/zn"


def test_each_wsdl_is_served_by_its_year(plain):
    for query, wsdl in [
        ("wsdl", "2007"),
        ("wsdl=", "2007"),
        ("wsdl=2007", "2007"),
        ("wsdl=2010", "2010"),
        ("WSDL=2010", "2010"),
        ("fresh=1&wsdl=2010", "2010"),
        ("singleWsdl=2010", "2010"),
    ]:
        served = requests.get(f"{plain.soap_url}?{query}", timeout=30).text
        own = served.replace(plain.soap_url, "https://localhost:8443/GBAService")
        assert own == WSDL_FILES[wsdl].read_text()
        assert etree.fromstring(served.encode()).get("targetNamespace") == SERVICES[wsdl]
    unknown = requests.get(f"{plain.soap_url}?wsdl=2012", timeout=30)
    assert unknown.status_code == 404 and "?wsdl=2010 or ?wsdl=2007" in unknown.text


def test_the_schemas_are_served(plain):
    base = plain.soap_url.removesuffix("GBAService")
    for schema in (ROOT / "schemas").iterdir():
        served = requests.get(f"{base}schemas/{schema.name}", timeout=30)
        assert served.content == schema.read_bytes()
    assert requests.get(f"{base}schemas/..%2fCargo.toml", timeout=30).status_code == 404
