"""Zh': from a handset to a SOAP key, with an HLR built on pycrate behind osmo-stp."""

import base64
import json
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from peers import stp
from peers.hlr import TRANSACTION, Manner, argument
from support import guest, tshark
from support.handset import RefusedError, naf_id
from support.lab import BINARY, NAF
from support.process import wait_for
from support.signalling import M3UA_PPID, Chain

# The port on which tshark expects IPA.
IPA = ("-T", "40000,5000")
IPA_PING = bytes.fromhex("0001fe00")


@pytest.fixture(scope="module")
def chain(shared_lab):
    with Chain(shared_lab, "ipa", {"default-guss": "guss.xml"}) as chain:
        chain.config["bsf"]["gba-types"] = chain.config["naf"][0]["gba-types"] = ["3g", "2g"]
        chain.config["log"]["level"] = "trace"
        chain.serve()
        yield chain


@pytest.fixture
def start(lab):
    """Starts a chain of the test's own, with these keys added to [bsf.hss]."""
    with Chain(lab, "ipa") as chain:

        def start(hss=None):
            chain.config["bsf"]["hss"] |= hss or {}
            chain.serve()
            return chain

        yield start


def refusal(chain, handset):
    with pytest.raises(RefusedError) as refused:
        chain.run_ub(handset)
    return refused.value.status


def dissect(frames, wrapping):
    packets = tshark.decode(frames, wrapping)
    # tshark has no name for the test network, 001-01.
    unnamed = "Mobile Country Code (MCC): Unknown", "Mobile Network Code (MNC): Unknown"
    assert [it for packet in packets for it in packet.faults if not it.startswith(unnamed)] == []
    return packets


def values(packets, field):
    return {value for packet in packets for value in packet.fields.get(field, [])}


def received(chain, kind):
    return [fields for name, fields in chain.hlr.received if name == kind]


def test_the_request_is_that_of_a_bsf(chain):
    handset = chain.handset()
    _, answer = chain.bootstrap(handset, "--gsid", "1")
    digits = handset.impi.partition("@")[0] + "f"
    assert argument(received(chain, "begin")[-1]) == {
        "imsi": bytes.fromhex(digits[::-1])[::-1],
        "numberOfRequestedVectors": 1,
        "immediateResponsePreferred": 0,
        "requestingNodeType": "bsf",
        "requestingPLMN-Id": bytes.fromhex("00f110"),
    }
    assert answer["gba_type"] == "3G GBA"
    assert "tel:+15555550101" in answer["uss_list"]


@pytest.mark.parametrize(
    "manner", [Manner.INDEFINITE_LENGTHS, Manner.EXTENDED_UNITDATA, Manner.EMPTY_CONTINUE_FIRST]
)
def test_each_form_of_answer_gives_a_key(chain, manner):
    session, _ = chain.bootstrap(chain.handset(manner))
    assert session.rand == chain.hlr.vectors[-1]["rand"]


def test_a_result_in_a_continue_is_answered_with_an_end(chain):
    before = len(received(chain, "end"))
    chain.bootstrap(chain.handset(Manner.RESULT_IN_CONTINUE))
    assert wait_for(lambda: received(chain, "end")[before:], "the End") == [{"dtid": TRANSACTION}]


def test_a_card_that_is_ahead_resynchronises_the_hlr(chain):
    handset = chain.handset()
    handset.secret.sqn = 32_000
    session, _ = chain.bootstrap(handset)
    assert (session.challenges, handset.secret.sqn) == (2, 32_032)


def test_a_triplet_gives_2g_gba(chain):
    _, answer = chain.bootstrap(chain.handset(Manner.TRIPLET, "2g"))
    assert answer["gba_type"] == "2G GBA"


def test_without_2g_a_triplet_is_refused_and_without_a_guss_there_are_no_settings(start):
    chain = start()
    assert refusal(chain, chain.handset(Manner.TRIPLET, "2g")) == 403
    assert chain.bootstrap(chain.handset(), "--gsid", "1")[1].get("uss_list") is None


def test_the_default_guss_can_ask_for_gba_u(start):
    chain = start({"default-guss": "guss-gba-u.xml"})
    session, answer = chain.bootstrap(chain.handset(mode="gba-u"), "--gba-u-aware")
    assert base64.b64decode(answer["uicc_key"]) == session.uicc_key(naf_id(NAF))


@pytest.mark.parametrize(
    ("manner", "status", "outcome", "cause"),
    [
        (None, 403, "unknown_subscriber", "the subscriber is unknown"),
        (Manner.SYSTEM_FAILURE, 503, "system_failure", "systemFailure"),
        (Manner.DATA_MISSING, 503, "data_missing", "dataMissing"),
        (Manner.UNEXPECTED_DATA_VALUE, 503, "unexpected_data_value", "unexpectedDataValue"),
        (Manner.NO_VECTOR, 503, "no_vector", "holds no vector"),
        (Manner.REJECT, 503, "rejected", "mistypedParameter"),
        (Manner.VERSION_2, 503, "version", "offers MAP version 2"),
        (Manner.ABORT, 503, "aborted", "resourceLimitation"),
        (Manner.RETURN, 503, "returned", "no translation for this specific address"),
    ],
)
def test_each_failure_has_its_status_metric_and_log_line(chain, manner, status, outcome, cause):
    assert refusal(chain, chain.handset(manner)) == status
    assert chain.gateway.metric("hlr_requests_total", outcome=outcome) == 1
    assert chain.gateway.metric("ub_requests_total", reason=outcome) == 1
    chain.gateway.wait_for_log(cause)


def test_no_key_reaches_the_log(chain):
    chain.bootstrap(chain.handset())
    chain.bootstrap(chain.handset(Manner.TRIPLET, "2g"))
    log = chain.gateway.log()
    quintuplet, triplet = chain.hlr.vectors[-2:]
    for key in quintuplet["xres"], quintuplet["ck"], quintuplet["ik"], triplet["kc"]:
        for form in key.hex(), key.hex().upper(), str(list(key))[1:-1]:
            assert form not in log


def test_answers_out_of_order_find_their_handsets_and_dialogues_are_bounded(start):
    chain = start({"max-dialogues": 4})
    with ThreadPoolExecutor(4) as pool:
        handsets = [chain.handset(Manner.HOLD_BACK) for _ in range(4)]
        for number, subscriber in enumerate(chain.hlr.subscribers.values()):
            subscriber.card.k = handsets[number].secret.k = f"{number:032x}"
        waiting = [pool.submit(chain.bootstrap, handset) for handset in handsets]
        wait_for(lambda: len(chain.hlr.held_back) == 4, "the requests")
        assert refusal(chain, chain.handset()) == 503
        assert chain.gateway.metric("hlr_requests_total", outcome="busy") == 1
        assert chain.gateway.metric("hlr_dialogues") == 4
        chain.hlr.release()
        assert [it.result()[0].challenges for it in waiting] == [1] * 4
    assert chain.gateway.metric("hlr_dialogues") == 0


def test_a_late_answer_is_a_timeout_and_its_dialogue_is_aborted(start):
    chain = start({"timeout": "200ms"})
    assert refusal(chain, chain.handset(Manner.HOLD_BACK)) == 503
    assert chain.gateway.metric("hlr_requests_total", outcome="timeout") == 1
    chain.gateway.wait_for_log("did not answer in time")
    wait_for(lambda: chain.hlr.held_back, "the answer")
    chain.hlr.release()
    aborts = wait_for(lambda: received(chain, "abort"), "the Abort")
    assert aborts == [{"dtid": TRANSACTION, "reason": ("p-abortCause", 1)}]
    assert chain.gateway.metric("hlr_discarded_total", reason="no_dialogue") == 1
    assert values(dissect(chain.relay.sent, IPA), "tcap.p_abortCause") == {"1"}


def test_the_link_comes_back_after_the_stp_restarts(start):
    chain = start()
    session, answer = chain.bootstrap(chain.handset())
    chain.stp.kill()
    chain.wait_for_link(up=False)
    assert refusal(chain, chain.handset()) == 503
    assert chain.gateway.metric("hlr_requests_total", outcome="link_down") == 1
    assert chain.gateway.is_ready()
    assert chain.gateway.request(session.btid) == answer
    chain.stp.start()
    chain.wait_for_link()
    chain.bootstrap(chain.handset())


def test_heartbeats_find_an_stp_that_has_frozen(start):
    chain = start({"heartbeat": "2s"})
    wait_for(lambda: chain.relay.sent.count(IPA_PING) >= 2, "two heartbeats")
    chain.stp.signal(signal.SIGSTOP)
    wait_for(lambda: chain.gateway.metric("hlr_link_failures_total", reason="silent"), "a failure")
    chain.stp.signal(signal.SIGCONT)
    chain.wait_for_link()
    chain.bootstrap(chain.handset())
    dissect(chain.relay.sent, IPA)


@pytest.mark.parametrize(
    ("title", "digits", "plan"),
    [
        ({"global-title": "+999 1000 0002"}, "99910000002", "0x01"),
        ({"numbering-plan": "e212"}, "001010000000001", "0x06"),
        ({"numbering-plan": "e214", "global-title": "9991"}, "99910000000001", "0x07"),
    ],
)
def test_global_titles(start, title, digits, plan):
    local = {"point-code": stp.BSF_POINT_CODE, "ssn": 7, "global-title": "999100000001"}
    chain = start({"local": local, "hlr": {"point-code": stp.HLR_POINT_CODE, **title}})
    chain.bootstrap(chain.handset())
    packets = dissect(chain.relay.sent, IPA)
    assert values(packets, "sccp.called.digits") == {digits}
    assert values(packets, "sccp.called.np") == {plan}
    assert values(packets, "sccp.calling.digits") == {"999100000001"}


def test_tshark_reads_all_that_we_send_over_ipa(chain):
    handset = chain.handset(Manner.RESULT_IN_CONTINUE)
    handset.secret.sqn = 3200
    chain.bootstrap(handset)
    chain.hlr.test_subsystem(stp.BSF_POINT_CODE, 149)
    assert wait_for(lambda: received(chain, "SCMGSubsysAllowed"), "the answer") == [{"ssn": 149}]

    packets = dissect(chain.relay.sent, IPA)
    assert values(packets, "ipaccess.attr_string") == {"zn-gateway"}
    assert handset.impi.partition("@")[0] in values(packets, "e212.imsi")
    assert values(packets, "gsm_map.ms.requestingNodeType") == {"3"}
    assert values(packets, "sccpmg.message_type") == {"0x01"}
    assert values(packets, "gsm_map.ms.auts") and values(packets, "tcap.end_element")


@pytest.fixture(scope="module")
def sent_in_guest():
    script = Path(__file__).with_name("hlr_over_m3ua.py")
    done = guest.run([sys.executable, script], env={"ZN_GATEWAY_BINARY": str(BINARY)}, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_m3ua_over_sctp(sent_in_guest):
    streams, ppids, messages = zip(*sent_in_guest["m3ua-sctp"], strict=True)
    packets = dissect([bytes.fromhex(message) for message in messages], tshark.M3UA)
    assert set(ppids) == {M3UA_PPID}
    kinds = {
        (stream, *packet.fields["m3ua.message_class"], *packet.fields["m3ua.message_type"])
        for stream, packet in zip(streams, packets, strict=True)
    }
    up, active, beat, audit, down = ("3", "1"), ("4", "1"), ("3", "3"), ("2", "3"), ("3", "2")
    assert kinds == {(0, *it) for it in (up, active, beat, audit, down)} | {(1, "1", "1")}
    assert values(packets, "m3ua.asp_identifier") == {"5"}
    assert values(packets, "m3ua.protocol_data_ni") == {"2"}
    assert values(packets, "gsm_map.ms.requestingNodeType") == {"3"}


def test_m3ua_over_tcp(sent_in_guest):
    packets = dissect([bytes.fromhex(frame) for frame in sent_in_guest["m3ua-tcp"]], tshark.M3UA)
    assert values(packets, "m3ua.routing_context") == {str(stp.ROUTING_CONTEXT)}
    assert values(packets, "e212.imsi") == {"001010000000001"}
