"""Stock clients, generated from a served WSDL, get the key that an outside handset derived."""

import os
from base64 import b64encode
from functools import cache

import pytest
from lxml import etree
from zeep.wsa import WsAddressingPlugin

from support import diameter
from support.clients import CLIENTS, Zeep, naf_id
from support.handset import Card, Handset
from support.lab import UNKNOWN_BTID
from support.soap import GUSS_NAMESPACES


@pytest.fixture(scope="module")
def gateways(shared_lab):
    """A gateway with the BSF in its process, and one that asks that BSF over Diameter."""
    config, door = shared_lab.config(), diameter.listener()
    config["diameter"] = diameter.section("bsf.example.net", listener=[door])
    as_gateway = {"name": "front", "identities": [diameter.HOST], "addresses": ["127.0.0.1"]}
    config["naf"].append(config["naf"][0] | as_gateway)
    local = shared_lab.serve(config)
    front = diameter.front(shared_lab, [diameter.peer("bsf.example.net", door["listen"])])
    remote = shared_lab.serve(front, "front")
    diameter.wait_for_peer(remote, "bsf.example.net")
    return {"local": local, "diameter": remote}


@pytest.fixture(scope="module")
def gateway(gateways):
    return gateways["local"]


@pytest.fixture(scope="module")
def session(gateway):
    row = gateway.lab.subscribers()[1]
    impi = f"{row['imsi']}@ims.mnc001.mcc001.3gppnetwork.org"
    return Handset(impi, Card(row["k"], row["opc"]), "gba-u").bootstrap(gateway.ub_url)


@cache
def client(name, gateway, wsdl):
    return CLIENTS[name](gateway, wsdl)


def me_key(session):
    return b64encode(session.me_key(naf_id())).decode()


every_way = pytest.mark.parametrize(
    ("wsdl", "backend"), [("2007", "local"), ("2010", "local"), ("2010", "diameter")]
)
both = pytest.mark.parametrize("wsdl", GUSS_NAMESPACES)


@every_way
@pytest.mark.parametrize("name", CLIENTS)
def test_a_client_gets_every_field(name, wsdl, backend, gateways, session):
    answer = client(name, gateways[backend], wsdl).call(session.btid, gsids=["1"])
    uss_list = etree.fromstring(answer.pop("uss_list").encode())
    assert etree.QName(uss_list).namespace == GUSS_NAMESPACES[wsdl]
    assert uss_list.findtext(".//{*}uid") == "tel:+15555550102"
    assert answer == {
        "impi": "001010000000002@ims.mnc001.mcc001.3gppnetwork.org",
        "me_key": me_key(session),
        "uicc_key": b64encode(session.uicc_key(naf_id())).decode(),
        "expires": session.expires.strftime("%Y-%m-%dT%H:%M:%SZ"),
    }


@every_way
@pytest.mark.parametrize("name", CLIENTS)
def test_a_client_raises_its_typed_faults(name, wsdl, backend, gateways, session):
    naf = client(name, gateways[backend], wsdl)
    assert naf.call(session.btid, fqdn="bank.example") == {"fault": "5402"}
    assert naf.call(UNKNOWN_BTID) == {"fault": "5403"}


@both
@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("jax-ws", {"JAVA_TOOL_OPTIONS": "-Dmtom=true -Daddressing=true"}),
        ("php", {"SOAP_12": "1"}),
        ("php", {"GZIP_BODY": "1"}),
    ],
    ids=["jax-ws mtom and addressing", "php soap 1.2", "php gzip"],
)
def test_a_client_with_its_options_on(name, setting, wsdl, gateway, session):
    env = {**os.environ, **setting}
    assert client(name, gateway, wsdl).call(session.btid, env=env)["me_key"] == me_key(session)
    assert client(name, gateway, wsdl).call(UNKNOWN_BTID, env=env) == {"fault": "5403"}


@both
def test_zeep_with_addressing(wsdl, gateway, session):
    addressed = Zeep(gateway, wsdl, plugins=[WsAddressingPlugin()])
    assert addressed.call(session.btid)["me_key"] == me_key(session)
