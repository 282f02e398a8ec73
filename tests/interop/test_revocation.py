"""Revocation by every kind of name, wrong passwords, and a subscriber's allowance."""

import dataclasses
import json
import unicodedata
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from requests.adapters import HTTPAdapter

from peers.hss import Hss, Record
from support.handset import Habits, Handset, RefusedError, authorization
from support.lab import UNKNOWN_BTID, Lab
from support.modes import impi_of, new_card, refusal, tls_url, with_every_mode
from support.storage import Redis, redis_store, serves

CARD, PASSWORD = new_card(), "a long-term secret"
ALICE, BOB, CAROL = "001010000000001", "001010000000002", "001010000000003"
ROWS = [
    "imsi,impi,k,opc,guss,auth,password",
    f"{ALICE},alice@example.net,{CARD.k},{CARD.opc},guss.xml",
    f"{BOB},,{CARD.k},{CARD.opc}",
    f"{CAROL},,{CARD.k},{CARD.opc}",
    *(f",{it}@example.net,,,,digest,{PASSWORD}" for it in ("dave", "erin", "frank")),
]


def configure(lab, store=None):
    config = with_every_mode(lab.config())
    config["bsf"] |= {"subscriber-rate-limit": 10_000} | ({"store": store} if store else {})
    config["log"]["format"] = "json"
    for listener in config["bsf"]["ub"]:
        listener["trusted-proxies"] = ["127.0.0.1"]
    return config


def serve(lab, store=None, name="zn-gateway", rows=ROWS):
    (lab.folder / "subscribers.csv").write_text("\n".join(rows))
    return lab.serve(configure(lab, store), name)


@pytest.fixture(scope="module", params=["embedded", "redis"])
def nodes(request, tmp_path_factory):
    """Two nodes on one Redis, or the one node of an embedded store twice."""
    with Lab(tmp_path_factory.mktemp(request.param) / "lab") as lab:
        if request.param == "embedded":
            yield [serve(lab)] * 2
        else:
            store = redis_store(Redis(lab))
            yield [serve(lab, store, name) for name in ("one", "other")]


def card(impi, **options):
    return Handset(impi, dataclasses.replace(CARD), **options)


def revoke(gateway, *names):
    options = "--admin", gateway.admin_url, "--token-file", "admin.token"
    return gateway.lab.run("revoke", *names, *options, check=False)


def audit(gateway, message):
    lines = (json.loads(line) for line in gateway.log().splitlines())
    return [line for line in lines if (line["target"], line["message"]) == ("audit", message)]


@pytest.mark.parametrize(
    "name",
    [
        ALICE,
        f"imsi-{ALICE}",
        impi_of(ALICE),
        "ALICE@Example.NET",
        "+15555550101",
        "+1 (555) 555-0101",
        "15555550101",
        "tel:+1-555-555-0101",
        "sip:+15555550101@example.net;user=phone",
        "the B-TID",
        "the TMPI",
    ],
)
def test_any_name_ends_all_of_one_subscribers_sessions(nodes, name):
    one, other = nodes
    sessions = [card(it).bootstrap(one.ub_url) for it in ["alice@example.net"] * 2 + [BOB]]
    name = {"the B-TID": sessions[0].btid, "the TMPI": sessions[1].tmpi()}.get(name, name)
    assert revoke(other, name).stdout == f"sessions dropped for {name}: 2\n"
    assert [serves(one, it) for it in sessions] == [False, False, True]


@pytest.mark.parametrize(
    "name",
    ["+15555550199", "05555550101", UNKNOWN_BTID, UNKNOWN_BTID + ".org", "sip:x@example.net"],
)
def test_a_name_that_leads_to_nobody_is_no_success(nodes, name):
    before = len(audit(nodes[0], "subscriber revoked"))
    done = revoke(nodes[0], name)
    assert done.returncode == 1 and "may still have keys" in done.stderr
    assert len(audit(nodes[0], "subscriber revoked")) == before
    assert audit(nodes[0], "revocation incomplete")[-1]["name"] == name


def test_several_names_share_a_request_and_a_bad_one_stops_it(nodes):
    sessions = [card(it).bootstrap(nodes[0].ub_url) for it in (BOB, CAROL)]
    assert "nobody was revoked" in revoke(nodes[1], CAROL, "two words").stderr
    answer = json.loads(revoke(nodes[1], BOB, CAROL, "--json").stdout)
    assert (answer["subscribers"][1]["name"], answer["subscribers"][1]["sessions"]) == (CAROL, 1)
    assert not any(serves(nodes[0], it) for it in sessions)


def test_a_challenge_from_before_a_revocation_cannot_be_answered(nodes):
    one, other = nodes

    def revoke_before_the_first_answer(fields):
        if len(phone.exchanges) == 1:
            assert revoke(other, BOB).returncode == 0
        return authorization(fields)

    phone = card(BOB, habits=Habits(write=revoke_before_the_first_answer, answer_at=one.ub_url))
    session = phone.bootstrap(one.ub_url)
    assert [it.status for it in phone.exchanges] == [401, 401, 200]
    assert serves(other, session)


def test_an_imsi_whose_row_is_gone_cannot_vouch_for_its_impi(lab):
    gateway = serve(lab)
    session = card("alice@example.net").bootstrap(gateway.ub_url)
    (lab.folder / "subscribers.csv").write_text("\n".join([ROWS[0], *ROWS[2:]]))
    assert gateway.reload()
    done = revoke(gateway, ALICE)
    assert done.returncode == 1 and "such as alice@example.net" in done.stderr
    assert revoke(gateway, "+15555550101").returncode == 0
    assert not serves(gateway, session)
    assert revoke(gateway, ALICE).returncode == 0


def test_a_session_whose_index_was_evicted_is_found(lab):
    redis = Redis(lab)
    gateway = serve(lab, redis_store(redis))
    session = card(BOB).bootstrap(gateway.ub_url)
    assert redis.ask("DEL", redis.ask("KEYS", "zn:i:*")) == "1"
    done = revoke(gateway, BOB)
    assert done.stdout.endswith(": 1\n") and "every session was read: " in done.stderr
    assert not serves(gateway, session)


def test_a_session_is_found_after_its_index_was_deleted_and_begun_anew(lab):
    redis = Redis(lab)
    gateway = serve(lab, redis_store(redis))
    gateway.wait_for_log("the index of the sessions is built")
    session = card(BOB).bootstrap(gateway.ub_url)
    redis.ask("UNLINK", *redis.ask("KEYS", "zn:[ai]:*").split())
    card(BOB).bootstrap(gateway.ub_url)
    assert revoke(gateway, BOB).stdout.endswith(": 2\n")
    assert not serves(gateway, session)


def test_a_revocation_in_redis_scans_nothing(lab):
    redis = Redis(lab)
    gateway = serve(lab, redis_store(redis))
    gateway.wait_for_log("the index of the sessions is built")
    card("alice@example.net").bootstrap(gateway.ub_url)
    (lab.folder / "subscribers.csv").write_text("\n".join([ROWS[0], *ROWS[2:]]))
    assert gateway.reload()
    assert "sessions  1" in lab.run("store", "index", "--config", gateway.config_path).stdout
    redis.ask("CONFIG", "RESETSTAT")
    done = revoke(gateway, "+15555550101")
    assert (done.stdout, done.stderr) == ("sessions dropped for +15555550101: 1\n", "")
    assert "cmdstat_scan" not in redis.ask("INFO", "commandstats")


def test_a_session_that_only_another_node_can_open_is_no_success(lab):
    redis = Redis(lab)
    gateway = serve(lab, redis_store(redis))
    session = card(BOB).bootstrap(gateway.ub_url)
    redis.ask("SETRANGE", f"zn:s:{session.rand.hex()}", 1, "else")
    # Without the index, nothing shows whose session that is.
    redis.ask("CONFIG", "SET", "maxmemory", "1gb", "maxmemory-policy", "volatile-lru")
    done = revoke(gateway, CAROL)
    assert done.returncode == 1 and "need a seal key" in done.stderr


class Collated(dict):
    """Finds a name as MySQL's usual collations do, and with them FHoSS."""

    def get(self, name):
        return super().get(unicodedata.normalize("NFD", name.lower()).encode("ascii", "ignore"))


@pytest.mark.parametrize("kind", ["embedded", "redis"])
def test_every_spelling_that_the_hss_accepts_is_revoked(lab, kind):
    names = "ALICE@example.net", "alicé@example.net", "alice@éxample.net", "alicia@example.net"
    records = Collated({it: Record(CARD) for it in (b"alice@example.net", b"alicia@example.net")})
    with Hss("hss.example.net", "example.net", "bsf.example.net", records=records) as hss:
        config = configure(lab, redis_store(Redis(lab)) if kind == "redis" else None)
        peer = {"host": hss.host, "connect": f"127.0.0.1:{hss.port}", "plaintext": True}
        config["diameter"] = {"host": "bsf.example.net", "realm": "example.net", "peer": [peer]}
        config["bsf"]["hss"] = {"kind": "zh", "realm": "example.net", "peers": [hss.host]}
        config["bsf"]["hss"]["timeout"] = "30s"
        gateway = lab.serve(config)
        gateway.wait_until(lambda: gateway.metric("diameter_peer_up"), "the link was up")
        sessions = [card(it).bootstrap(gateway.ub_url) for it in names]
        assert revoke(gateway, "alice@example.net").stdout.endswith(": 3\n")
        assert [serves(gateway, it) for it in sessions] == [False, False, False, True]
        assert "shows no IMSI" in revoke(gateway, ALICE).stderr


def guess(gateway, user, password, address):
    """The statuses of a bootstrap from this address, and the last answer's text."""
    habits = Habits(headers={"X-Forwarded-For": address})
    phone = Handset(f"{user}@example.net", password, "digest", ca=gateway.lab.ca, habits=habits)
    try:
        phone.bootstrap(tls_url(gateway))
    except RefusedError:
        assert phone.exchanges[-1].status == 403
    return [it.status for it in phone.exchanges], phone.exchanges[-1].body.decode()


def wrong_passwords(nodes, user):
    lines = [line for node in set(nodes) for line in audit(node, "wrong password")]
    return sorted(line["in_a_row"] for line in lines if line["impi"].startswith(user))


def test_wrong_passwords_are_counted_across_nodes_and_spare_the_owners_address(nodes):
    assert guess(nodes[0], "dave", PASSWORD, "192.0.2.1")[0] == [401, 200]
    for number in range(4):
        guess(nodes[number % 2], "dave", "guessed", f"198.51.100.{number}")
    for node in nodes:
        statuses, text = guess(node, "dave", PASSWORD, "198.51.100.99")
        assert statuses == [403] and "too many wrong passwords" in text
    assert wrong_passwords(nodes, "dave") == list(range(1, 11))
    assert guess(nodes[1], "dave", PASSWORD, "192.0.2.1")[0] == [401, 200]
    assert "guessed" not in nodes[0].log()

    assert revoke(nodes[0], "dave@example.net").returncode == 0
    assert guess(nodes[1], "dave", PASSWORD, "198.51.100.99")[0] == [401, 200]


def test_guesses_that_come_together_get_no_more_tries(nodes):
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda n: guess(nodes[n % 2], "erin", "guessed", f"192.0.2.{n}"), range(16)))
    assert wrong_passwords(nodes, "erin") == list(range(1, 11))


def test_the_right_password_ends_a_run_and_a_card_is_never_locked(nodes):
    for _ in range(4):
        guess(nodes[0], "frank", "guessed", "192.0.2.1")
        assert guess(nodes[1], "frank", PASSWORD, "192.0.2.1")[0] == [401, 200]
        forged = Habits(write=lambda fields: authorization(fields | {"response": "0" * 32}))
        assert refusal(card(CAROL, habits=forged), nodes[0].ub_url) == 403
    assert card(CAROL).bootstrap(nodes[0].ub_url).challenges == 1


class From(HTTPAdapter):
    def __init__(self, address):
        self.address = address
        super().__init__()

    def init_poolmanager(self, *arguments, **options):
        super().init_poolmanager(*arguments, source_address=(self.address, 0), **options)


def test_a_stranger_cannot_use_up_a_subscribers_allowance(lab):
    config = lab.config()
    config["bsf"]["subscriber-rate-limit"] = 5
    gateway, row = lab.serve(config), lab.subscribers()[0]
    headers = {"Authorization": authorization({"username": impi_of(row["imsi"])})}
    with requests.Session() as stranger:
        stranger.mount("http://", From("127.0.0.2"))
        statuses = [stranger.get(gateway.ub_url, headers=headers).status_code for _ in range(20)]
    assert statuses[:5] == [401] * 5 and statuses.count(503) >= 10
    assert gateway.bootstrap()["btid"]
