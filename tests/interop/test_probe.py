"""`probe` against the gateway, and against another BSF with one flaw at a time."""

import json
import socket

import pytest

from peers.bsf import Bsf
from support import diameter, ua
from support.handset import Card
from support.lab import NAF, listen

CARD = "--imsi", "001010000000001", "--k", ua.K, "--opc", ua.OPC
TLS = "--ca", "ca.pem", "--cert", "naf.pem", "--key", "naf.key"


def probe(lab, *arguments, timeout="60s"):
    """The checks, by their results."""
    done = lab.run("probe", "--naf", NAF, "--timeout", timeout, "--json", *arguments, check=False)
    assert done.stdout, done.stderr
    report, results = json.loads(done.stdout), {"pass": [], "fail": [], "skip": []}
    for check in report["checks"]:
        results[check["result"]].append(check["check"])
    assert (report["ok"], done.returncode) == ((False, 1) if results["fail"] else (True, 0))
    return results


@pytest.fixture(scope="module")
def gateway(shared_lab):
    config = ua.config_with_cards(shared_lab)
    config["diameter"] = diameter.section(listener=[diameter.listener(tls=True)])
    config["nbsp"] = {"listen": listen(), "tls": config["soap"]["tls"]}
    return shared_lab.serve(config)


def all_forms(gateway, card):
    aaas = "aaas://" + gateway.config["diameter"]["listener"][0]["listen"]
    handset = "--bsf", gateway.ub_url, "--subscribers", "subscribers.csv", "--impi", ua.impi(card)
    nbsp = f"https://{gateway.config['nbsp']['listen']}/nbsp-gba/v1"
    return *handset, "--url", gateway.soap_url, "--url", aaas, "--url", nbsp, *TLS, "--gsid", "1"


@pytest.mark.parametrize(
    ("card", "skipped"),
    [
        ("gba-u", set()),
        ("gba-me", {"uicc-key"}),
        ("2g", {"uicc-key", "resync"}),
        ("digest", {"uicc-key", "resync"}),
    ],
)
def test_the_gateway_passes_in_every_mode_and_form(gateway, card, skipped):
    results = probe(gateway.lab, *all_forms(gateway, card))
    assert not results["fail"] and set(results["skip"]) == skipped
    assert results["pass"].count("key") == results["pass"].count("5402") == 3


def test_the_text_names_each_clause_and_shows_no_key(gateway):
    text = gateway.lab.run("probe", "--naf", NAF, *all_forms(gateway, "gba-u")).stdout
    assert "  pass  key             TS 33.220 4.5.3  it is the card's own" in text
    assert "  pass  wsdl            TS 29.109 5.3    the BSF takes both WSDLs" in text
    assert text.endswith("31 passed, 0 failed, 0 skipped\n")
    assert max(len(word) for word in text.split() if "://" not in word) < 20


@pytest.mark.parametrize(
    ("flaw", "failed"),
    [
        (None, []),
        ("rspauth without the body", ["bootstrap"]),
        ("B-TID in hex", ["btid"]),
        ("born expired", ["lifetime", "expiry"]),
        ("ignores AUTS", ["resync"]),
        ("one RAND", ["resync"]),
        ("takes any response", ["wrong-response"]),
        ("clock ahead", ["clock", "date"]),
        ("IK first", ["key"]),
        ("no Ua protocol in the key", ["key"]),
        ("Ks_int_NAF for all", ["uicc-key"]),
        ("another IMPI", ["subscriber"]),
        ("another service's USS", ["uss"]),
        ("expiry in local time", ["expiry"]),
        ("5012 for 5403", ["5403"]),
        ("serves any NAF", ["5402"]),
        ("another key in 2010", ["wsdl"]),
        ("5403 in 2010", ["wsdl"]),
        ("5012 in 2010", ["wsdl"]),
        ("503 in 2010", ["wsdl"]),
    ],
)
def test_each_flaw_of_another_bsf_fails_its_own_check(shared_lab, flaw, failed):
    with Bsf(Card(ua.K, ua.OPC), NAF, flaw) as bsf:
        results = probe(shared_lab, *CARD, "--bsf", bsf.url, "--url", bsf.url, "--gsid", "1")
    assert results["fail"] == failed
    assert flaw or results["skip"] == ["uicc-key"]


@pytest.mark.parametrize("wsdl", ["2007", "2010"])
def test_the_report_says_which_wsdl_a_bsf_takes(shared_lab, wsdl):
    with Bsf(Card(ua.K, ua.OPC), NAF, wsdl=wsdl) as bsf:
        where = "--bsf", bsf.url, "--url", bsf.url
        text = shared_lab.run("probe", "--naf", NAF, *CARD, *where).stdout
        assert f"the BSF takes only the {wsdl} WSDL" in text
        other = {"2007": "2010", "2010": "2007"}[wsdl]
        assert probe(shared_lab, *CARD, *where, "--wsdl", other)["fail"] == ["key"]


def test_a_skipped_check_sends_nothing(shared_lab):
    with Bsf(Card(ua.K, ua.OPC), NAF, "serves any NAF") as bsf:
        skip = "--skip", "5402,Resync,wrong-response"
        assert not probe(shared_lab, *CARD, "--bsf", bsf.url, "--url", bsf.url, *skip)["fail"]
        assert bsf.sqn == 32


def test_a_bsf_that_is_silent_or_has_another_key_fails(shared_lab):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/"
        assert probe(shared_lab, *CARD, "--bsf", url, timeout="200ms")["fail"] == ["bootstrap"]
    with Bsf(Card("00" * 16, ua.OPC), NAF) as bsf:
        results = probe(shared_lab, *CARD, "--bsf", bsf.url, "--url", bsf.url)
    assert results == {"pass": [], "fail": ["bootstrap"], "skip": ["key"]}


def test_one_form_that_is_down_fails_alone(gateway):
    results = probe(gateway.lab, "--url", f"aaa://{listen()}", *all_forms(gateway, "gba-me"))
    assert results["fail"] == ["key"] and results["pass"].count("key") == 3
