"""zeep asks the gateway, and the gateway asks a BSF on Erlang/OTP's diameter."""

import json
import signal
import socket
from datetime import UTC, datetime

import pytest
from lxml import etree

from peers import otp, relay
from support import diameter
from support.clients import Zeep, naf_id
from support.diameter import front, peer, wait_for_peer
from support.lab import BINARY, NAF, listen

BTID = f"good@{otp.DOMAIN}"
LOOPBACK = ["127.0.0.0/8"]


def serve(lab, config):
    gateway = lab.serve(config)
    for it in config["diameter"]["peer"]:
        wait_for_peer(gateway, it["host"])
    return gateway


def assert_gets_the_key(gateway):
    answer = Zeep(gateway).call(BTID, gsids=["1"])
    assert (answer["me_key"], answer["uicc_key"]) == (otp.key(BTID), otp.key(BTID, b"uicc"))


@pytest.fixture(scope="module")
def bsf(shared_lab):
    return otp.Bsf(shared_lab, otp.DOMAIN, "-trace")


@pytest.fixture(scope="module")
def gateway(shared_lab, bsf):
    config = front(shared_lab, [peer(bsf.host, bsf.address)], realm=otp.REALM, host="far.example")
    config["naf"][0]["gba-types"] = ["3g", "2g"]
    config["naf"].append({"name": "plain", "identities": ["plain.example.net"]})
    return serve(shared_lab, config)


def test_every_field_crosses_in_both_directions(gateway, bsf):
    btid = f"sim@{otp.DOMAIN}"
    answer = Zeep(gateway).client.service.requestBootstrappingInfo(
        btid=btid, nafid=naf_id(), gsid=["1"], gbaUAware=True
    )
    assert bsf.request(btid) == {
        "Transaction-Identifier": btid,
        "Origin-Host": diameter.HOST,
        "Destination-Realm": otp.REALM,
        "Destination-Host": "far.example",
        "GAA-Service-Identifier": "1",
        "GBA_U-Awareness-Indicator": "1",
        "Route-Record": "",
        "Auth-Session-State": "1",
    }
    assert (answer.impi, answer.gbaType) == ("alice@ims.other.example", "2G GBA")
    assert answer.bootstrappingInfoCreationTime == datetime(2036, 2, 7, 6, tzinfo=UTC)
    assert answer.keyExpiryTime == datetime(2036, 2, 7, 7, tzinfo=UTC)
    uss_list = etree.fromstring(answer.ussList.encode())
    assert [uid.text for uid in uss_list.iterfind(".//{*}uid")] == ["tel:+1"]
    assert_gets_the_key(gateway)


def test_the_policy_filters_the_answer(gateway, bsf):
    fqdn, btid = "plain.example.net", f"filtered@{otp.DOMAIN}"
    naf = {"naf": fqdn, "identity": gateway.lab.authority.issue("plain", fqdn)}
    answer = gateway.request(btid, "--gba-u-aware", **naf)
    assert answer["me_key"] == otp.key(btid, fqdn=fqdn)
    assert not any(answer.get(name) for name in ("impi", "uicc_key", "uss_list"))
    assert bsf.request(btid)["GBA_U-Awareness-Indicator"] == ""
    assert gateway.request(f"sim@{otp.DOMAIN}", **naf)["error_code"] == 5402


@pytest.mark.parametrize(
    ("case", "fault"),
    [("refused", "5402"), ("unknown", "5403")]
    + [(case, "5012") for case in ("broken", "strange", "keyless", "busy")],
)
def test_only_5402_and_5403_pass_through(gateway, case, fault):
    assert Zeep(gateway).call(f"{case}@{otp.DOMAIN}") == {"fault": fault}


def test_the_request_command_tells_the_outcomes_apart(shared_lab, bsf):
    command = "request", "--url", f"aaa://{bsf.address}", "--naf", NAF, "--json", "--btid"
    for case, status, code in ("refused", 42, 5402), ("unknown", 43, 5403), ("busy", 1, 3004):
        done = shared_lab.run(*command, f"{case}@{otp.DOMAIN}", check=False)
        assert (done.returncode, json.loads(done.stdout)["error_code"]) == (status, code)
    btid = f"command@{otp.DOMAIN}"
    assert json.loads(shared_lab.run(*command, btid).stdout)["me_key"] == otp.key(btid)
    sent = bsf.request(btid)
    assert (sent["Origin-Host"], sent["Destination-Realm"]) == (NAF, otp.DOMAIN)


def test_a_request_that_a_peer_drops_right_after_its_cea_is_sent_again(lab):
    bsf = otp.Bsf(lab, otp.DOMAIN, "-lag", "500")
    what = "--naf", NAF, "--btid", BTID, "--timeout", "6s", "--json"
    done = lab.run("request", "--url", f"aaa://{bsf.address}", *what)
    assert json.loads(done.stdout)["me_key"] == otp.key(BTID)


def test_a_peer_that_has_sent_us_away_is_dialled_for_a_request_and_no_sooner(lab):
    bsf = otp.Bsf(lab)
    config = front(lab, [peer(bsf.host, bsf.address)], timeout="10s")
    config["diameter"]["reconnect"] = "30s"
    gateway = serve(lab, config)
    gateway.request(f"leave@{otp.DOMAIN}")
    bsf.process.wait_for_log("listening afresh")
    bsf.process.wait_for_port(bsf.port)
    wait_for_peer(gateway, bsf.host, up=False)
    assert gateway.is_ready() and gateway.log().count("peer connected") == 1
    assert_gets_the_key(gateway)
    assert "DO_NOT_WANT_TO_TALK_TO_YOU" in gateway.log()


def test_silence_is_5012_and_tshark_reads_all_that_a_client_sends(lab, bsf):
    tap = diameter.Tap(bsf.address)
    gateway = serve(lab, front(lab, [peer(bsf.host, tap.address)], timeout="300ms"))
    assert Zeep(gateway).call(f"silent@{otp.DOMAIN}", gsids=["1"]) == {"fault": "5012"}
    # A request in the link's first moments has a second copy.
    assert gateway.metric("diameter_peer_requests_total", outcome="timeout") in (1, 2)
    assert gateway.stop() == 0
    # The watchdog request is the probe that follows an overdue request.
    assert diameter.dissect(tap.messages()) == {(it, "request") for it in (257, 280, 282, 310)}


def test_a_gateway_is_unready_until_its_bsf_comes(lab):
    bsf = otp.Bsf(lab)
    bsf.process.kill()
    gateway = lab.serve(front(lab, [peer(bsf.host, bsf.address)]))
    gateway.wait_for_log("Connection refused")
    assert not gateway.is_ready()
    assert Zeep(gateway).call(BTID) == {"fault": "5012"}
    bsf.process.start()
    gateway.wait_until(gateway.is_ready, "it was ready")
    assert_gets_the_key(gateway)


def test_tls_proves_both_names(lab):
    bsf = otp.Bsf(lab, tls=True)
    config = front(lab, [peer(it, bsf.address, tls=True) for it in ("wrong.example", bsf.host)])
    gateway = lab.serve(config)
    gateway.wait_for_log("is not for ")
    wait_for_peer(gateway, bsf.host)
    assert_gets_the_key(gateway)
    assert gateway.metric("diameter_peer_up", peer="wrong.example") == 0


@pytest.mark.parametrize("tls", [False, True], ids=["tcp", "tls"])
def test_through_a_freediameter_relay(lab, tls):
    bsf = otp.Bsf(lab, otp.DOMAIN, "-trace", tls=tls)
    agent = {"host": relay.HOST, "agent": True, "addresses": [] if tls else LOOPBACK}
    config = front(lab, [agent], realm=otp.REALM)
    config["diameter"]["listener"] = [door := diameter.listener(tls)]
    gateway = lab.serve(config)
    process = relay.start_relay(
        lab, {diameter.HOST: door["listen"], bsf.host: bsf.address}, tls=tls
    )
    wait_for_peer(gateway, relay.HOST)

    assert_gets_the_key(gateway)
    assert bsf.request(BTID)["Route-Record"] == diameter.HOST
    assert Zeep(gateway).call(f"unknown@{otp.DOMAIN}") == {"fault": "5403"}

    bsf.process.kill()
    process.wait_for_log(f"-> 'STATE_CLOSED'\t'{bsf.host}'")
    assert Zeep(gateway).call(BTID) == {"fault": "5012"}
    gateway.wait_for_log("result 3002")
    assert gateway.stop() == 0
    process.wait_for_log("sent a DPR with cause: REBOOTING")


def test_a_redirect_leads_to_a_configured_peer(lab, bsf):
    agent = otp.Bsf(lab, "redirect.other.example", "-redirect", bsf.host)
    peers = [peer(it.host, it.address) for it in (agent, bsf)]
    config = front(lab, peers)
    config["route"][0]["peers"] = [agent.host]
    btid = f"redirected@{otp.DOMAIN}"
    assert Zeep(serve(lab, config)).call(btid)["me_key"] == otp.key(btid)
    assert bsf.request(btid)["Destination-Host"] == bsf.host


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_no_request_is_lost_with_one_of_two_bsfs(lab, fate):
    first, second = (otp.Bsf(lab, f"{name}.other.example") for name in ("first", "second"))
    peers = [peer(it.host, it.address, priority=n) for n, it in enumerate((first, second))]
    gateway = serve(lab, front(lab, peers, timeout="6s"))
    btids = [f"{n}@{otp.DOMAIN}" for n in range(1000)]
    sessions = diameter.write_sessions(lab, ((it, otp.key(it)) for it in btids))
    link = "--url", gateway.soap_url, "--ca", lab.ca, "--cert", lab.naf[0], "--key", lab.naf[1]
    bounds = "--connections", 16, "--requests", 1_000_000, "--duration", "120s", "--json"
    load = lab.spawn(
        "load", BINARY, "load", "zn", *link, "--sessions", sessions, "--naf", NAF, *bounds
    )

    def answered(bsf):
        return gateway.metric("diameter_peer_requests_total", peer=bsf.host, outcome="answered")

    def wait_for_answers(bsf):
        target = answered(bsf) + 200
        load.wait_until(lambda: answered(bsf) >= target, f"{bsf.host} had answered")

    wait_for_answers(first)
    assert answered(second) == 0
    # Stopped first in either case, so that requests are in flight when it dies.
    first.process.signal(signal.SIGSTOP)
    wait_for_unread_bytes(first.port, load)
    first.process.signal(fate)
    wait_for_answers(second)
    wait_for_peer(gateway, first.host, up=False)

    if fate == signal.SIGKILL:
        first.process.popen.wait()
        first.process.start()
    else:
        first.process.signal(signal.SIGCONT)
    wait_for_answers(first)
    assert load.stop() == 0, load.log()
    report = json.loads(load.log())
    assert report["right"] == report["requests"] >= 500
    assert gateway.metric("diameter_peer_retransmissions_total", peer=second.host) > 0


def wait_for_unread_bytes(port, process):
    def has_unread():
        with open("/proc/net/tcp") as table:
            rows = [line.split() for line in table]
        return any(row[1].endswith(f":{port:04X}") and row[4][-8:].strip("0") for row in rows[1:])

    process.wait_until(has_unread, "a request was waiting")


def test_sctp_starts_only_where_the_kernel_has_it(lab):
    config = front(lab, [peer("bsf.other.example", listen(), transport="sctp")])
    try:
        socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP).close()
    except OSError:
        with pytest.raises(AssertionError, match="cannot open an SCTP socket.*or use TCP"):
            lab.serve(config)
    else:
        lab.serve(config).wait_for_log("Diameter peer is down")
