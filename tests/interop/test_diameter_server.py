"""NAFs on Erlang/OTP's diameter and on python-diameter ask the in-process BSF."""

import json
import signal
import ssl
from base64 import b64encode

import pytest
from diameter.message import constants as c

from peers import otp
from peers.naf import (
    DPR,
    DWR,
    GBA_U_AWARE,
    GSID,
    ME_KEY,
    NAF_ID,
    TGPP,
    Naf,
    base,
    result,
    tgpp,
    values,
)
from support import diameter
from support.handset import Card, Handset, naf_id
from support.lab import NAF, UNKNOWN_BTID

ID = naf_id(NAF)
AGENT, OTHER = "agent.example.net", "other.example.net"
PLAIN, TLS = 0, 1


def serve(lab):
    """Over plaintext only NAF is known. Over TLS so are OTHER, and AGENT as an agent."""
    config = lab.config()
    config["naf"][0]["addresses"] = ["127.0.0.1"]
    config["naf"].append({"name": "other", "identities": [OTHER]})
    listeners = [diameter.listener(), diameter.listener(tls=True)]
    listeners[TLS]["tls"]["crl"] = "crl.pem"
    lab.authority.revoke()
    agent = {"host": AGENT, "agent": True}
    config["diameter"] = diameter.section(listener=listeners, peer=[agent])
    return lab.serve(config)


def address(gateway, door):
    return gateway.config["diameter"]["listener"][door]["listen"]


def connect(gateway, host=NAF, certified=None):
    """With a certificate for the name `certified`, or else over plaintext."""
    if certified is None:
        return Naf(address(gateway, PLAIN), host)
    context = ssl.create_default_context(cafile=gateway.lab.ca)
    context.load_cert_chain(*gateway.lab.authority.issue(certified, certified))
    return Naf(address(gateway, TLS), host, context)


def bootstrap(gateway):
    """A GBA_U handset that derives its keys outside the gateway's code."""
    card = gateway.lab.subscribers()[1]
    impi = f"{card['imsi']}@ims.mnc001.mcc001.3gppnetwork.org"
    return Handset(impi, Card(card["k"], card["opc"]), "gba-u").bootstrap(gateway.ub_url)


@pytest.fixture(scope="module")
def gateway(shared_lab):
    return serve(shared_lab)


@pytest.fixture(scope="module")
def session(gateway):
    return bootstrap(gateway)


@pytest.fixture
def naf(gateway):
    with connect(gateway) as naf:
        assert naf.hello() == 2001
        yield naf


@pytest.mark.parametrize("door", [PLAIN, TLS], ids=["tcp", "tls"])
def test_an_erlang_naf_gets_the_handsets_keys(gateway, session, door):
    identity = gateway.lab.naf if door == TLS else None
    answer = otp.ask(gateway.lab, address(gateway, door), session.btid, identity=identity)
    assert answer["Result-Code"] == "2001"
    assert answer["ME-Key-Material"] == session.me_key(ID).hex()
    assert answer["UICC-Key-Material"] == session.uicc_key(ID).hex()
    assert answer["User-Name"] == session.impi
    assert answer["Key-ExpiryTime"] == session.expires.strftime("%Y-%m-%dT%H:%M:%SZ")
    assert answer["GBA-UserSecSettings"].startswith("<?xml")
    assert "tel:+15555550102" in answer["GBA-UserSecSettings"]


def test_an_erlang_naf_reads_our_refusals(gateway):
    lab, door = gateway.lab, address(gateway, PLAIN)
    answer = otp.ask(lab, door, UNKNOWN_BTID)
    assert answer["Experimental-Result-Code"] == "5403" and "Result-Code" not in answer
    assert otp.ask(lab, door, UNKNOWN_BTID, host="stranger.example.net") == {"CEA": "3010"}


def test_request_and_load_speak_diameter(gateway, session):
    lab, key = gateway.lab, b64encode(session.me_key(ID)).decode()
    link = "--url", f"aaas://{address(gateway, TLS)}", "--ca", lab.ca, "--naf", NAF, "--json"
    link += "--cert", lab.naf[0], "--key", lab.naf[1]
    assert json.loads(lab.run("request", *link, "--btid", session.btid).stdout)["me_key"] == key
    sessions = diameter.write_sessions(lab, [(session.btid, key)])
    done = lab.run("load", "zn", *link, "--sessions", sessions, "--requests", 2000)
    assert json.loads(done.stdout)["right"] == 2000

    done = lab.run("request", *link, "--btid", session.btid, "--origin-host", OTHER, check=False)
    assert done.returncode == 1 and "refused our CER with result 3010" in done.stdout


@pytest.mark.parametrize(
    ("host", "certified"),
    [(OTHER, None), (AGENT, None), (NAF, OTHER), (AGENT, OTHER), ("x.example.net",) * 2],
)
def test_a_name_that_the_link_does_not_prove_is_turned_away(gateway, host, certified):
    with connect(gateway, host, certified) as stranger:
        assert stranger.hello() == 3010
        assert stranger.receive() is None


@pytest.mark.parametrize(
    ("link", "certified", "origin", "fqdn", "expected"),
    [
        (NAF, None, "NAF.example.net", NAF, 2001),
        (NAF, None, OTHER, OTHER, 5402),
        (OTHER, OTHER, OTHER, OTHER, 2001),
        (OTHER, OTHER, OTHER, NAF, 5402),
        (OTHER, OTHER, NAF, NAF, 5402),
        (AGENT, AGENT, NAF, NAF, 2001),
        (AGENT, AGENT, OTHER, NAF, 5402),
        (AGENT, AGENT, AGENT, AGENT, 5402),
    ],
)
def test_only_an_agent_speaks_for_others(gateway, session, link, certified, origin, fqdn, expected):
    with connect(gateway, link, certified) as naf:
        assert naf.hello() == 2001
        answer = naf.ask(naf.bir(session.btid, naf_id(fqdn), host=origin))
    assert result(answer) == expected
    keys = [session.me_key(naf_id(fqdn))] if expected == 2001 else []
    assert values(answer, ME_KEY, TGPP) == keys


def test_a_request_may_come_a_byte_at_a_time_and_twice(naf, session):
    request = naf.bir(session.btid, ID, tgpp(9999, b"?", False), base(c.AVP_AUTH_SESSION_STATE, 1))
    for byte in request.as_bytes():
        naf.socket.sendall(bytes([byte]))
    assert values(naf.receive(), ME_KEY, TGPP) == [session.me_key(ID)]
    request.header.is_retransmit = True
    naf.ask(request)
    assert naf.received[-1] == naf.received[-2]


def test_the_session_state_is_mandatory_only_where_the_nafs_grammar_has_it(naf, session):
    """The Erlang NAF has the dictionary of Release 7, and refuses this AVP with the M bit."""
    state, loop = (
        base(c.AVP_AUTH_SESSION_STATE, 0),
        base(c.AVP_ROUTE_RECORD, diameter.HOST.encode()),
    )
    for request, is_mandatory in [
        (naf.bir(session.btid, ID, state), True),
        (naf.bir(UNKNOWN_BTID, ID, state), True),
        (naf.bir(session.btid, ID), False),
        (naf.bir(session.btid, ID, state, loop), False),
    ]:
        [avp] = [it for it in naf.ask(request).avps if it.code == c.AVP_AUTH_SESSION_STATE]
        assert (avp.value, avp.is_mandatory) == (1, is_mandatory)


def test_each_error_echoes_the_session_and_proxy_info(naf, session):
    def proxy(state):
        members = [base(c.AVP_PROXY_HOST, b"proxy.example.net"), base(c.AVP_PROXY_STATE, state)]
        return base(c.AVP_PROXY_INFO, members)

    def bir(*more, btid=session.btid, naf_id=ID, without=None, **header):
        request = naf.bir(btid, naf_id, *more, proxy(b"one"), proxy(b"two"))
        request.avps = [avp for avp in request.avps if avp.code != without]
        vars(request.header).update(header)
        return request

    for request, code, failed in [
        (bir(tgpp(GSID, b"1"), tgpp(GBA_U_AWARE, b"\0\0\0\1")), 2001, None),
        (bir(btid=UNKNOWN_BTID), 5403, None),
        (bir(tgpp(GSID, b"2")), 5402, None),
        (bir(tgpp(ME_KEY, b"not in a request")), 5001, ME_KEY),
        (bir(naf_id=b"\0"), 5004, NAF_ID),
        (bir(without=NAF_ID), 5005, NAF_ID),
        (bir(tgpp(NAF_ID, ID)), 5009, NAF_ID),
        (bir(tgpp(GBA_U_AWARE, b"\1")), 5014, GBA_U_AWARE),
        (bir(command_code=303), 3001, None),
        (bir(base(c.AVP_ROUTE_RECORD, diameter.HOST.encode())), 3005, None),
        (bir(application_id=4), 3007, None),
        (bir(command_flags=0xE0), 3008, None),
    ]:
        answer = naf.ask(request)
        assert result(answer) == code
        # 3007 is for another application than Zn.
        assert values(answer, c.AVP_AUTH_SESSION_STATE) == ([] if code == 3007 else [1])
        assert answer.avps[0].as_bytes() == request.avps[0].as_bytes()
        assert [it.as_bytes() for it in answer.avps[-2:]] == [
            it.as_bytes() for it in request.avps[-2:]
        ]
        named = [avp.code for group in values(answer, c.AVP_FAILED_AVP) for avp in group]
        assert named == ([failed] if failed else [])
    assert len(diameter.dissect(naf.received)) == 13


def test_tshark_reads_the_base_protocols_answers(gateway, naf):
    assert result(naf.ask(naf.control(DWR))) == 2001
    assert result(naf.ask(naf.control(DPR, base(c.AVP_DISCONNECT_CAUSE, 0)))) == 2001
    assert naf.receive() is None
    messages = naf.received
    for host, avps, application in [
        (OTHER, [], 16777220),
        (NAF, [], 4),
        (NAF, [base(c.AVP_INBAND_SECURITY_ID, 1)], 16777220),
    ]:
        with connect(gateway, host) as refused:
            refused.hello(*avps, application=application)
            messages += refused.received
    answers = {(257, code) for code in ("2001", "3010", "5010", "5017")}
    assert diameter.dissect(messages) == answers | {(280, "2001"), (282, "2001")}


def test_a_reload_reaches_open_links(lab):
    gateway = serve(lab)
    with connect(gateway) as removed, connect(gateway, OTHER, OTHER) as revoked:
        requests = [(it, it.bir(UNKNOWN_BTID, naf_id(it.host))) for it in (removed, revoked)]
        assert [it.hello() for it in (removed, revoked)] == [2001, 2001]
        assert [result(it.ask(request)) for it, request in requests] == [5403, 5403]
        del gateway.config["naf"][0]
        lab.authority.revoke(OTHER)
        assert gateway.reload()
        assert [result(it.ask(request)) for it, request in requests] == [5402, 3010]
        assert revoked.receive() is None


def test_a_naf_over_its_rate_gets_3004_and_a_dpr_on_sigterm(lab):
    gateway = serve(lab)
    gateway.config["naf"][0]["rate-limit"] = 1
    assert gateway.reload()
    with connect(gateway) as naf:
        assert naf.hello() == 2001
        gateway.wait_until(lambda: result(naf.ask(naf.bir(UNKNOWN_BTID, ID))) == 3004, "a 3004")
        gateway.signal(signal.SIGTERM)
        assert values(naf.receive(), c.AVP_DISCONNECT_CAUSE) == [0]
        assert {(310, "3004"), (282, "request")} < diameter.dissect(naf.received)
    assert gateway.popen.wait(60) == 0


def test_each_replica_takes_its_host_from_the_environment(lab):
    config = lab.config()
    config["diameter"] = diameter.section("${REPLICA}.example.net", listener=[diameter.listener()])
    gateway = lab.serve(config, env={"REPLICA": "gw-7"})
    with connect(gateway) as naf:
        answer = naf.ask(naf.control(257))
    assert values(answer, c.AVP_ORIGIN_HOST) == [b"gw-7.example.net"]
    done = lab.run("check", "--config", gateway.config_path, check=False)
    assert done.returncode == 1 and "environment variable REPLICA" in done.stderr
