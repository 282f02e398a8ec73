"""Ub and the subscriber file, against a handset made of osmo-auc-gen, OpenSSL and hashlib."""

import dataclasses
import json
import re
from base64 import b64decode

import pytest
import requests
from OpenSSL import SSL

from support.handset import Card, Habits, Handset, authorization
from support.lab import NAF, ROOT
from support.modes import check_keys, impi_of, new_card, refusal, tls_url, with_every_mode
from support.process import run

CARD = new_card()
IMSIS = {"gba-me": "001010000000001", "gba-u": "001010000000002", "2g": "001010000000003"}
PASSWORD = "pässword; with, marks"
ALGORITHMS = ["MD5", "SHA-256", "SHA-512-256"]
ALIAS = "bsf.ims.mnc001.mcc001.pub.3gppnetwork.org"

# Test set 1 of TS 35.207, whose row gives OP and not OPc.
SET_1 = Card("465b5ce8b199b49faa5f0a2ee238a6bc", "cd63cb71954a9f4e48a5994e37a02baf")
OP = "cdc202d5123e20f62b6d676ac72cb318"

ROWS = [
    "imsi,impi,k,opc,op,amf,sqn,guss,auth,password,realm,algorithm",
    f"{IMSIS['gba-me']},,{CARD.k},{CARD.opc}",
    f"{IMSIS['gba-u']},,{CARD.k},{CARD.opc},,,,guss-gba-u.xml",
    f"{IMSIS['2g']},,{CARD.k},{CARD.opc},,,,,2g",
    f",set-1@example.net,{SET_1.k},,{OP},b9b9,0xff9bb4d0b607",
    *(f',{it}@example.net,,,,,,,digest,"{PASSWORD}",,{it}' for it in ALGORITHMS),
    f',realm@example.net,,,,,,,digest,"{PASSWORD}",Home Network',
    f',zoë@example.net,,,,,,,digest,"{PASSWORD}",Réseau',
]


def serve(lab, every_mode=True, **bsf):
    (lab.folder / "subscribers.csv").write_text("\n".join(ROWS), encoding="utf-8")
    config = with_every_mode(lab.config())
    if not every_mode:
        del config["bsf"]["gba-types"]
    config["bsf"] |= {name.replace("_", "-"): value for name, value in bsf.items()}
    return lab.serve(config)


@pytest.fixture(scope="module")
def gateway(shared_lab):
    return serve(shared_lab, aliases=[ALIAS], subscriber_rate_limit=10_000)


def handset(gateway, mode="gba-me", **options):
    if mode == "digest":
        return Handset("MD5@example.net", PASSWORD, mode, ca=gateway.lab.ca, **options)
    card = dataclasses.replace(CARD)
    return Handset(impi_of(IMSIS[mode]), card, mode, ca=gateway.lab.ca, **options)


def get(gateway, credentials):
    return requests.get(gateway.ub_url, headers={"Authorization": credentials}, timeout=60)


def sqn_now(gateway):
    phone = handset(gateway)
    phone.bootstrap(gateway.ub_url)
    return phone.secret.sqn


@pytest.mark.parametrize("version", [SSL.TLS1_2_VERSION, SSL.TLS1_3_VERSION])
@pytest.mark.parametrize("mode", ["gba-me", "gba-u", "2g", "digest"])
def test_every_mode_gives_the_handsets_key(gateway, mode, version):
    check_keys(gateway, handset(gateway, mode, max_tls=version).bootstrap(tls_url(gateway)))


@pytest.mark.parametrize(
    ("user", "realm", "algorithm"),
    [*((it, "example.net", it) for it in ALGORITHMS), ("realm", "Home Network", "MD5")],
)
def test_a_digest_row_sets_realm_and_algorithm(gateway, user, realm, algorithm):
    phone = Handset(f"{user}@example.net", PASSWORD, "digest", ca=gateway.lab.ca)
    check_keys(gateway, phone.bootstrap(tls_url(gateway)))
    challenge = phone.exchanges[0].parameters("WWW-Authenticate")
    assert (challenge["realm"], challenge["algorithm"]) == (realm, algorithm)


def test_osmo_auc_gen_makes_the_same_vector_from_op_amf_and_sqn(gateway):
    phone = Handset("set-1@example.net", dataclasses.replace(SET_1, sqn=0xFF9BB4D0B607))
    session = phone.bootstrap(gateway.ub_url)
    nonce = b64decode(phone.exchanges[0].parameters("WWW-Authenticate")["nonce"])
    assert session.challenges == 1
    assert nonce[16:] == SET_1.vector(nonce[:16], phone.secret.sqn, b"\xb9\xb9")["AUTN"]
    check_keys(gateway, session)


@pytest.mark.parametrize("mode", ["gba-me", "gba-u", "2g", "digest"])
def test_the_simulator_speaks_every_mode(gateway, mode):
    link = "--bsf", tls_url(gateway), "--ca", "ca.pem", "--naf", NAF, "--json"
    card = "--subscribers", "subscribers.csv", "--impi", handset(gateway, mode).impi
    ours = json.loads(gateway.lab.run("ue", "bootstrap", *link, *card).stdout)
    assert (ours["mode"], ours["me_key"]) == (mode, gateway.request(ours["btid"])["me_key"])


def test_an_impi_and_a_realm_may_go_beyond_ascii(gateway):
    link = "--bsf", tls_url(gateway), "--ca", "ca.pem", "--naf", NAF, "--json"
    card = "--subscribers", "subscribers.csv", "--impi", "zoë@example.net"
    ours = json.loads(gateway.lab.run("ue", "bootstrap", *link, *card).stdout)
    answer = gateway.request(ours["btid"])
    assert (answer["impi"], answer["me_key"]) == ("zoë@example.net", ours["me_key"])


def joined(separator, order=list):
    def write(fields):
        return "Digest " + separator.join(f'{name}="{fields[name]}"' for name in order(fields))

    return write


HABITS = {
    "no User-Agent": Habits(headers={"User-Agent": None}),
    "no GBA token": Habits(headers={"User-Agent": "Dalvik/2.1.0 (Linux; U)"}),
    "a Ua token": Habits(headers={"User-Agent": "XCAP client 3gpp-gba 3gpp-gba-digest"}),
    "a foreign realm": Habits(first={"realm": "ims.example.org"}),
    "an empty uri": Habits(first={"uri": ""}),
    "no nonce": Habits(first={"nonce": None, "response": None}),
    "a nonce of its own": Habits(first={"nonce": "AAAA"}),
    "another path": Habits(path="/bsf/bootstrap?v=1"),
    "an absolute uri": Habits(answers=[{"uri": "http://bsf.example.net/"}]),
    "Host with no port": Habits(headers={"Host": "bsf.example.net"}),
    "Host with a port": Habits(headers={"Host": "bsf.example.net:80"}),
    "reverse order, all quoted, no blanks": Habits(write=joined(",", reversed)),
    "a cnonce beyond ASCII": Habits(answers=[{"cnonce": "é1"}]),
    "many blanks": Habits(write=joined(",  \t ", sorted)),
    "an opaque that was not issued": Habits(first={"opaque": ""}, answers=[{"opaque": ""}]),
}


@pytest.mark.parametrize("habits", HABITS.values(), ids=HABITS)
def test_a_handsets_habit_costs_no_second_challenge(gateway, habits):
    session = handset(gateway, habits=habits).bootstrap(gateway.ub_url)
    assert session.challenges == 1
    check_keys(gateway, session)


@pytest.mark.parametrize("mode", ["gba-me", "2g", "digest"])
def test_the_answer_may_come_on_another_connection(gateway, mode):
    phone = handset(gateway, mode, habits=Habits(answer_at=tls_url(gateway)))
    check_keys(gateway, phone.bootstrap(gateway.ub_url if mode == "gba-me" else tls_url(gateway)))


@pytest.mark.parametrize("nc", ["00000001", "00000002"])
def test_success_follows_one_resynchronisation(gateway, nc):
    phone = handset(gateway, habits=Habits(answers=[{}, {"nc": nc}]))
    phone.secret.sqn = sqn_now(gateway) + 1_000_000
    session = phone.bootstrap(gateway.ub_url)
    assert session.challenges == 2
    assert phone.exchanges[-1].parameters("Authentication-Info")["nc"] == nc
    check_keys(gateway, session)


def test_a_forged_auts_moves_nothing(gateway):
    before = sqn_now(gateway)
    forged = Habits(answers=[{"auts": "/////////////////AA="}])
    assert refusal(handset(gateway, habits=forged), gateway.ub_url) == 403
    assert gateway.metric("ub_requests_total", reason="bad_auts") == 1
    assert before < sqn_now(gateway) < before + 1000


def test_a_res_with_a_zero_byte_is_no_text(gateway):
    # One RES in 32 has one.
    sessions = (handset(gateway).bootstrap(gateway.ub_url) for _ in range(1000))
    session = next(it for it in sessions if 0 in CARD.vector(it.rand)["RES"])
    assert session.challenges == 1
    check_keys(gateway, session)


@pytest.mark.parametrize(
    "agent", ["3gpp-gba-tmpi", "Phone/1.0;3GPP-GBA-TMPI;x", "a (3gpp-gba-tmpi)"]
)
def test_a_tmpi_serves_until_the_next_bootstrap(gateway, agent):
    phone = handset(gateway, habits=Habits(headers={"User-Agent": agent}))
    # A handset may announce TMPIs and go on using its IMPI.
    unused, tmpi = (phone.bootstrap(gateway.ub_url).tmpi() for _ in range(2))
    assert "3gpp-gba-tmpi" in phone.exchanges[-1].headers["Server"].split()
    assert refusal(phone, gateway.ub_url, username=unused) == 400
    check_keys(gateway, phone.bootstrap(gateway.ub_url, tmpi))
    assert refusal(phone, gateway.ub_url, username=tmpi) == 400


@pytest.mark.parametrize(
    ("habits", "realm"),
    [
        (Habits(), "bsf.example.net"),
        (Habits(first={"realm": ALIAS}), ALIAS),
        (Habits(headers={"Host": f"{ALIAS}:8080"}), ALIAS),
    ],
)
def test_the_challenge_has_the_one_form_that_all_handsets_read(gateway, habits, realm):
    phone = handset(gateway, habits=habits)
    phone.bootstrap(gateway.ub_url)
    [header] = phone.exchanges[0].headers.get_all("WWW-Authenticate")
    form = r'Digest realm="(.*)", nonce="(.*)", algorithm=AKAv1-MD5, qop="auth-int"'
    given, nonce = re.fullmatch(form, header).groups()
    assert (given, len(b64decode(nonce, validate=True))) == (realm, 32)


def test_the_200_has_the_one_form_that_all_handsets_read(gateway):
    phone = handset(gateway)
    phone.bootstrap(gateway.ub_url)
    reply = phone.exchanges[-1]
    assert reply.headers["Content-Type"] == "application/vnd.3gpp.bsf+xml"
    assert reply.headers["Content-Length"] == str(len(reply.body))
    body = reply.body.decode()
    assert re.search(r"<btid>[\w+/]{22}==@bsf\.example\.net</btid>", body)
    assert re.search(r"<lifetime>\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ</lifetime>", body)
    run("xmllint", "--noout", "--schema", ROOT / "schemas/ub.xsd", "-", input=body)


def test_a_replayed_answer_is_challenged(gateway):
    phone = handset(gateway)
    phone.bootstrap(gateway.ub_url)
    assert get(gateway, phone.exchanges[-1].authorization).status_code == 401


def test_wrong_responses_get_new_challenges_and_then_403(gateway):
    phone = dataclasses.replace(handset(gateway, "digest"), secret="guessed")
    assert refusal(phone, tls_url(gateway)) == 403
    assert len({it.headers["WWW-Authenticate"] for it in phone.exchanges[:-1]}) == 3


def test_what_a_retry_cannot_mend_is_400_or_403(gateway):
    assert requests.get(gateway.ub_url, timeout=60).status_code == 400
    for credentials, status in [
        ("Basic YTpi", 400),
        ('Digest username="unclosed', 400),
        (authorization({"username": "two words"}), 400),
        (authorization({"username": impi_of("001019999999999")}), 403),
    ]:
        assert get(gateway, credentials).status_code == status
    for change in {"qop": "auth"}, {"auts": "c2hvcnQ="}:
        assert refusal(handset(gateway, habits=Habits(answers=[change])), gateway.ub_url) == 400


@pytest.mark.parametrize("mode", ["2g", "digest"])
def test_2g_and_digest_need_tls(gateway, mode):
    before = gateway.metric("ub_requests_total", reason="needs_tls")
    phone = handset(gateway, mode)
    assert refusal(phone, gateway.ub_url) == 403
    assert len(phone.exchanges) == 1
    assert gateway.metric("ub_requests_total", reason="needs_tls") == before + 1


def test_a_handset_cannot_choose_another_mode_than_its_subscriptions(gateway):
    for mode, agent in ("gba-me", "GBA_Digest"), ("digest", "3gpp-gba-tmpi"):
        phone = handset(gateway, mode, habits=Habits(headers={"User-Agent": agent}))
        assert refusal(phone, tls_url(gateway)) == 403
    assert gateway.metric("ub_requests_total", reason="wrong_mode") == 2


def test_2g_and_digest_are_off_by_default(lab):
    gateway = serve(lab, every_mode=False)
    assert [refusal(handset(gateway, it), tls_url(gateway)) for it in ("2g", "digest")] == [403] * 2
    assert gateway.metric("ub_requests_total", reason="mode_off") == 2


def test_the_status_for_an_unknown_tmpi_is_a_setting(lab):
    gateway = serve(lab, unknown_tmpi_status=404)
    tmpi = "A" * 32 + "@tmpi.bsf.3gppnetwork.org"
    assert refusal(handset(gateway), gateway.ub_url, username=tmpi) == 404


def test_a_subscribers_limit_covers_every_spelling_and_nobody_else(lab):
    gateway = serve(lab, subscriber_rate_limit=1)
    imsi = IMSIS["gba-me"]
    names = impi_of(imsi), imsi, impi_of(imsi).upper(), IMSIS["gba-u"]
    replies = [get(gateway, authorization({"username": name})) for name in names]
    assert [it.status_code for it in replies] == [401, 503, 503, 401]
    assert int(replies[1].headers["Retry-After"]) > 0
    assert gateway.metric("ub_requests_total", reason="subscriber_limit") == 2


def test_the_limit_of_an_address_covers_every_subscriber(lab):
    gateway = serve(lab, address_rate_limit=1)
    replies = [get(gateway, authorization({"username": imsi})) for imsi in IMSIS.values()]
    assert [it.status_code for it in replies] == [401, 503, 503]
    assert gateway.metric("ub_requests_total", reason="address_limit") == 2


def test_a_reload_takes_a_good_file_and_keeps_the_old_one_over_a_bad(lab):
    gateway, path = serve(lab), lab.folder / "subscribers.csv"
    phone = handset(gateway)
    phone.bootstrap(gateway.ub_url)

    path.write_text(f"IMSI;Ki;OPc\r\n1,01E+12;{CARD.k};{CARD.opc}\r\n", encoding="utf-16")
    assert not gateway.reload()
    assert "line 2, column 1 (imsi): a spreadsheet" in gateway.log()
    assert CARD.k not in gateway.log()
    handset(gateway, "gba-u").bootstrap(gateway.ub_url)

    path.write_text(f"IMSI;Ki;OPc\r\n'{IMSIS['gba-me']};{CARD.k};{CARD.opc}\r\n", encoding="utf-16")
    assert gateway.reload()
    assert phone.bootstrap(gateway.ub_url).challenges == 1
    assert refusal(handset(gateway, "gba-u"), gateway.ub_url) == 403
