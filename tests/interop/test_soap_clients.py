"""Stock clients, generated from the served WSDL, get the key that an outside handset derived."""

import os
from base64 import b64encode
from functools import cache

import pytest
from lxml import etree
from zeep.wsa import WsAddressingPlugin

from support.clients import CLIENTS, Zeep, naf_id
from support.handset import Card, Handset
from support.lab import UNKNOWN_BTID


@pytest.fixture(scope="module")
def gateway(shared_lab):
    return shared_lab.serve()


@pytest.fixture(scope="module")
def session(gateway):
    row = gateway.lab.subscribers()[1]
    impi = f"{row['imsi']}@ims.mnc001.mcc001.3gppnetwork.org"
    return Handset(impi, Card(row["k"], row["opc"]), "gba-u").bootstrap(gateway.ub_url)


@cache
def client(name, gateway):
    return CLIENTS[name](gateway)


def me_key(session):
    return b64encode(session.me_key(naf_id())).decode()


@pytest.mark.parametrize("name", CLIENTS)
def test_a_client_gets_every_field(name, gateway, session):
    answer = client(name, gateway).call(session.btid, gsids=["1"])
    uss_list = etree.fromstring(answer.pop("uss_list").encode())
    assert uss_list.findtext(".//{*}uid") == "tel:+15555550102"
    assert answer == {
        "impi": "001010000000002@ims.mnc001.mcc001.3gppnetwork.org",
        "me_key": me_key(session),
        "uicc_key": b64encode(session.uicc_key(naf_id())).decode(),
        "expires": session.expires.strftime("%Y-%m-%dT%H:%M:%SZ"),
    }


@pytest.mark.parametrize("name", CLIENTS)
def test_a_client_raises_its_typed_faults(name, gateway, session):
    assert client(name, gateway).call(session.btid, fqdn="bank.example") == {"fault": "5402"}
    assert client(name, gateway).call(UNKNOWN_BTID) == {"fault": "5403"}


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("jax-ws", {"JAVA_TOOL_OPTIONS": "-Dmtom=true -Daddressing=true"}),
        ("php", {"SOAP_12": "1"}),
        ("php", {"GZIP_BODY": "1"}),
    ],
    ids=["jax-ws mtom and addressing", "php soap 1.2", "php gzip"],
)
def test_a_client_with_its_options_on(name, setting, gateway, session):
    env = {**os.environ, **setting}
    assert client(name, gateway).call(session.btid, env=env)["me_key"] == me_key(session)
    assert client(name, gateway).call(UNKNOWN_BTID, env=env) == {"fault": "5403"}


def test_zeep_with_addressing(gateway, session):
    addressed = Zeep(gateway, plugins=[WsAddressingPlugin()])
    assert addressed.call(session.btid)["me_key"] == me_key(session)
