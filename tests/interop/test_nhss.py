"""Vectors from the HSS or the UDM of a 5G core, from the handset through to the NAF's key."""

import re
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from peers import core, naf
from peers.core import SILENCE, Record, problem, redirect, reply
from support import diameter, nbsp
from support.handset import Handset
from support.lab import NAF, Lab
from support.modes import NAF_ID, check_keys, impi_of, refusal, tls_url, with_every_mode
from support.openapi import Message
from support.soap import check_uss_lists

USS = {
    "gsId": 1,
    "gsType": 7,
    "ueIds": [{"ueId": "tel:+15555550199"}, {"ueId": 'sip:"<é&>"@example.net'}],
    "flags": [{"flag": 2}],
    "keyChoice": "ME_UICC_BASED_KEYS",
}


def serve(lab, *functions, **keys):
    config = with_every_mode(nbsp.with_nbsp(lab.config()))
    config["diameter"] = diameter.section(listener=[diameter.listener()])
    config["naf"][0]["addresses"] = ["127.0.0.1"]
    kind = "nhss" if isinstance(functions[0], core.Hss) else "nudm"
    config["bsf"]["hss"] = {"kind": kind, **nbsp.link(*functions), **keys}
    return lab.serve(config)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with ExitStack() as stack:
        pairs = {}
        for kind, keys in (core.Hss, {}), (core.Udm, {"default-guss": "guss.xml"}):
            lab = Lab(tmp_path_factory.mktemp("core") / "lab")
            function = stack.enter_context(kind({}, lab, prefix="/home"))
            pairs[kind.nf_type] = function, serve(stack.enter_context(lab), function, **keys)
        yield pairs


@pytest.fixture
def pairs(running):
    yield running
    for function, _ in running.values():
        function.habit, function.is_rude = None, False
        function.requests.clear()


both = pytest.mark.parametrize("kind", ["HSS", "UDM"])


@both
def test_the_whole_chain_gives_the_handsets_key(pairs, kind):
    function, gateway = pairs[kind]
    session = function.enrol().bootstrap(gateway.ub_url)
    nbsp.check_key(gateway, session)
    answer = check_keys(gateway, session, "--gsid", "1")
    assert ("tel:+15555550101" in (answer.get("uss_list") or "")) == (kind == "UDM")
    with naf.Naf(gateway.config["diameter"]["listener"][0]["listen"], NAF) as link:
        assert link.hello() == 2001
        bia = link.ask(link.bir(session.btid, NAF_ID))
    assert naf.values(bia, naf.ME_KEY, naf.TGPP) == [session.me_key(NAF_ID)]

    headers = function.requests[0].headers
    assert re.fullmatch(r"GBA_BSF-[-0-9a-f]{36}", headers["user-agent"])
    assert 0 < int(headers["3gpp-sbi-max-rsp-time"]) <= 30_000
    sent = headers["3gpp-sbi-sender-timestamp"]
    assert re.search(r"\.\d{3} GMT$", sent)
    sent = datetime.strptime(sent, "%a, %d %b %Y %H:%M:%S.%f GMT").replace(tzinfo=UTC)
    assert abs(datetime.now(UTC) - sent) < timedelta(minutes=5)


@both
def test_a_card_that_is_ahead_is_resynchronised(pairs, kind):
    function, gateway = pairs[kind]
    handset = function.enrol()
    handset.secret.sqn = 1 << 20
    session = handset.bootstrap(gateway.ub_url)
    assert session.challenges == 2
    nbsp.check_key(gateway, session)
    assert len(function.clients) <= 2


def test_the_guss_sets_the_mode_the_lifetime_and_the_settings(pairs):
    hss, gateway = pairs["HSS"]
    others = {"uss": USS | {"nafGroup": "others", "ueIds": [{"ueId": "tel:+15555550100"}]}}
    guss = {"bsfInfo": {"uiccType": "GBA_U", "lifeTime": 600}, "ussList": [others, {"uss": USS}]}
    session = hss.enrol(guss, mode="gba-u").bootstrap(gateway.ub_url)
    answer = nbsp.ask(gateway, nbsp.retrieval(session.btid, gsIds=[1], gbaUAware=True)).json
    assert answer["uiccKeyMaterial"] == session.uicc_key(NAF_ID).hex()
    assert answer["ussList"] == [{"uss": USS}]
    created = datetime.fromisoformat(answer["bootstrappingInfoCreationTime"])
    assert session.expires - created == timedelta(seconds=600)
    assert "ME-UICC-based-keys" in check_keys(gateway, session, "--gsid", "1")["uss_list"]
    check_uss_lists(gateway, session.btid, USS["ueIds"][1]["ueId"])


def test_gba_digest_works_with_an_hss_alone(pairs):
    hss, gateway = pairs["HSS"]
    hss.records["impi-alice@example.net"] = Record("a password")
    handset = Handset("alice@example.net", "a password", "digest", ca=gateway.lab.ca)
    session = handset.bootstrap(tls_url(gateway))
    nbsp.check_key(gateway, session)
    assert nbsp.ask(gateway, nbsp.retrieval(session.btid)).json["gbaType"] == "GBA_DIGEST"

    udm, gateway = pairs["UDM"]
    handset = Handset(impi_of("001019999999999"), "a password", "digest", ca=gateway.lab.ca)
    assert (refusal(handset, tls_url(gateway)), udm.requests) == (403, [])


@pytest.mark.parametrize("user", ["../../x", "a?b#c", "%2e%2e;a=b+c&d"])
def test_an_impi_stays_one_path_segment(pairs, user):
    hss, gateway = pairs["HSS"]
    nbsp.check_key(gateway, hss.enrol(impi=f"{user}@example.net").bootstrap(gateway.ub_url))
    assert [it.segments[2] for it in hss.requests] == [f"impi-{user}@example.net"] * 2


def test_a_udm_is_asked_only_for_an_impi_that_fits_its_imsi(pairs):
    udm, gateway = pairs["UDM"]
    handset = udm.enrol()
    for wrong in (
        "@example.net",
        "@ims.mnc002.mcc001.3gppnetwork.org",
        "@ims.nid1.mnc001.mcc001.3gppnetwork.org",
    ):
        assert refusal(replace(handset, impi=handset.impi[:15] + wrong), gateway.ub_url) == 403
    assert not udm.requests


def change(function, **members):
    def habit(request):
        if request.method == "POST":
            answer = function.answer(request).json
            return reply({**answer, "3gAkaAv": answer["3gAkaAv"] | members})
        return None

    return habit


@both
def test_a_refusal_is_told_from_a_failure(pairs, kind):
    function, gateway = pairs[kind]
    function.is_rude = True
    for habit, status, cause in [
        (lambda _: problem(404, "USER_NOT_FOUND"), 403, ""),
        (lambda _: problem(403, "OPERATION_NOT_ALLOWED"), 403, ""),
        (lambda _: problem(404), 503, "answers HTTP 404"),
        (lambda _: problem(501), 503, "answers HTTP 501"),
        (lambda _: Message(body=b"<html>", status=200), 503, "the body is not JSON"),
        (lambda _: reply({}), 503, "/3gAkaAv is missing"),
        (change(function, ck="5ec4e7"), 503, "/3gAkaAv/ck is not 32 hex digits"),
        (change(function, xres="5ec4e7"), 503, "/3gAkaAv/xres is not 4 to 16 bytes"),
    ]:
        function.habit = habit
        assert refusal(function.enrol(), gateway.ub_url) == status
        gateway.wait_for_log(cause)
    assert "5ec4e7" not in gateway.log()


def test_no_session_starts_without_its_guss(pairs):
    hss, gateway = pairs["HSS"]
    for response, cause in [
        (problem(500), "nhss-gba-sdm answers HTTP 500"),
        (problem(404), "nhss-gba-sdm answers HTTP 404"),
        (reply({"guss": {"bsfInfo": {"uiccType": "GBA_X"}}}), "/guss/bsfInfo/uiccType is not"),
    ]:
        hss.habit = lambda it, response=response: response if it.method == "GET" else None
        assert refusal(hss.enrol(), gateway.ub_url) == 503
        gateway.wait_for_log(cause)
    hss.habit = lambda it: problem(404, "DATA_NOT_FOUND") if it.method == "GET" else None
    nbsp.check_key(gateway, hss.enrol().bootstrap(gateway.ub_url))


def test_a_vector_for_another_subscriber_is_refused(pairs):
    hss, gateway = pairs["HSS"]
    hss.habit = lambda it: reply(hss.answer(it).json | {"impi": "other@example.net"})
    assert refusal(hss.enrol(), gateway.ub_url) == 503
    gateway.wait_for_log("/impi is that of another subscriber")


def test_the_hash_of_gba_u_and_the_domains_are_configured(lab):
    with core.Hss({}) as hss:
        gateway = serve(lab, hss, **{"uicc-hash": "SHA-256", "impi-domains": ["example.net"]})
        guss = {"bsfInfo": {"uiccType": "GBA_U"}}
        handset = hss.enrol(guss, "a@example.net", mode="gba-u", uicc_hash="sha256")
        check_keys(gateway, handset.bootstrap(gateway.ub_url))
        assert refusal(hss.enrol(impi="a@example.org"), gateway.ub_url) == 403


@pytest.mark.parametrize("trouble", ["stopped", "silent", "congested"])
def test_the_next_server_takes_over(lab, trouble):
    with core.Udm({}) as first, core.Udm(first.records) as second:
        gateway = serve(lab, first, second, timeout="4s")
        first.enrol().bootstrap(gateway.ub_url)
        assert (len(first.requests), len(second.requests)) == (1, 0)
        if trouble == "stopped":
            first.stop()
        first.habit = lambda _: SILENCE if trouble == "silent" else problem(503, "NF_CONGESTION")
        for _ in range(2):
            nbsp.check_key(gateway, first.enrol().bootstrap(gateway.ub_url))
        assert len(second.requests) == 2
        assert gateway.metric("sbi_requests_total", service="nudm-ueau") == 4
        assert gateway.log().count("peer is down") == 1


def test_a_silent_server_costs_the_deadline_and_then_its_connection(lab):
    with core.Udm({}) as udm:
        gateway = serve(lab, udm, timeout="1s")
        udm.habit = lambda _: SILENCE
        for _ in range(2):
            assert refusal(udm.enrol(), gateway.ub_url) == 503
        assert gateway.metric("sbi_requests_total", result="timeout") == 2
        assert gateway.is_ready()
        udm.habit = lambda _: problem(404, "USER_NOT_FOUND")
        gateway.wait_until(lambda: refusal(udm.enrol(), gateway.ub_url) == 403, "an answer")
        assert len(udm.clients) > 2


def test_a_server_that_has_restarted_is_used_at_once(lab):
    with core.Udm({}) as udm:
        gateway = serve(lab, udm)
        for _ in range(2):
            udm.enrol().bootstrap(gateway.ub_url)
        udm.stop()
        udm.start()
        nbsp.check_key(gateway, udm.enrol().bootstrap(gateway.ub_url))


def test_a_redirect_is_followed_only_to_a_listed_server(lab):
    with core.Udm({}) as first, core.Udm({}) as second, core.Udm(second.records) as unlisted:
        gateway = serve(lab, first, second)
        for status in 307, 308:
            first.habit = lambda it, status=status: redirect(second.url + it.target, status)
            nbsp.check_key(gateway, second.enrol().bootstrap(gateway.ub_url))

        first.habit = second.habit = lambda it: redirect(unlisted.url + it.target)
        assert refusal(second.enrol(), gateway.ub_url) == 503
        gateway.wait_for_log("which is not a known server")
        assert not unlisted.clients

        first.habit = second.habit = lambda it: redirect(it.target)
        assert refusal(second.enrol(), gateway.ub_url) == 503
        gateway.wait_for_log("more than 3 redirects")


def test_a_server_that_the_ca_does_not_vouch_for_is_not_asked(lab, tmp_path):
    with core.Udm({}, Lab(tmp_path / "other")) as udm:
        gateway = serve(lab, udm)
        assert (refusal(udm.enrol(), gateway.ub_url), udm.requests) == (503, [])
        gateway.wait_for_log("is not signed by the trusted CA")
