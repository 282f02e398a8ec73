"""`subscriber`: why one subscriber can or cannot use a service."""

import json

import pytest
import requests

from support import ua
from support.handset import Card, Habits, Handset, RefusedError, naf_id
from support.lab import NAF
from support.process import free_port, wait_for


def story(gateway, name, *more):
    return gateway.lab.run("subscriber", name, "--config", gateway.config_path, *more).stdout


def events(gateway, name):
    report = json.loads(story(gateway, name, "--json"))
    return [(it["interface"], it["outcome"], it["text"]) for it in report["events"]]


def handset(lab, row=0, sqn=0, **options):
    card = lab.subscribers()[row]
    impi = f"{card['imsi']}@ims.mnc001.mcc001.3gppnetwork.org"
    return Handset(impi, Card(card["k"], card["opc"], sqn), **options)


def test_every_name_leads_to_the_sessions_and_settings_and_never_to_a_key(lab):
    gateway = lab.serve()
    session = handset(lab).bootstrap(gateway.ub_url)
    handset(lab, 2).bootstrap(gateway.ub_url)
    key = gateway.request(session.btid)["me_key"]
    for name in session.impi[:15], session.impi.upper(), session.btid, "+15555550101":
        report = json.loads(story(gateway, name, "--json"))
        [found] = report["sessions"]
        assert found["btid"] == session.btid
        assert found["uss"][0]["identities"] == ["tel:+15555550101"]
        assert [it["interface"] for it in report["events"]] == ["Ub", "Ub", "Zn"], name

    shown = story(gateway, session.impi) + json.dumps(report)
    assert session.btid in shown and "portal" in shown
    secrets = key, session.ks.hex()[:16], session.me_key(naf_id(NAF)).hex(), ua.password(session)
    assert not any(secret in shown for secret in secrets)
    assert "No session" in story(gateway, "001019999999999")


def test_the_causes_on_ub_are_told_in_words_and_audited(lab):
    config = lab.config()
    config["log"] |= {"audit": True, "format": "json"}
    gateway = lab.serve(config)
    ahead = handset(lab, sqn=1 << 46)
    session = ahead.bootstrap(gateway.ub_url)
    ahead.bootstrap(gateway.ub_url, session.tmpi())
    told = events(gateway, ahead.impi)
    assert [it[1] for it in told] == ["ok", "warning", "ok", "ok", "ok"]
    assert "resynchronised" in told[1][2]

    wrong = handset(lab, 2, habits=Habits(answers=[{"realm": "other"}] * 3))
    stranger = Handset("001019999999999@ims.mnc001.mcc001.3gppnetwork.org", wrong.secret)
    for refused in wrong, stranger:
        with pytest.raises(RefusedError):
            refused.bootstrap(gateway.ub_url)
    told = events(gateway, wrong.impi[:15])
    assert "wrong key" in told[1][2] and told[-1][1] == "refused"
    assert events(gateway, "001019999999999") == [("Ub", "refused", "the subscriber is unknown")]

    lines = [json.loads(line) for line in gateway.log().splitlines()]
    audit = [it for it in lines if it["target"] == "audit" and it.get("edge") == "ub"]
    done = [it for it in audit if it["message"] == "handset bootstrapped"]
    assert [it["impi"] for it in done] == [ahead.impi] * 2 and done[0]["btid"] == session.btid
    last = {it: audit[-1][it] for it in ("impi", "code", "reason", "peer")}
    assert list(last.values()) == [stranger.impi, 403, "unknown_subscriber", "127.0.0.1"]


def test_without_the_audit_record_no_line_names_a_subscriber(lab):
    gateway = lab.serve()
    handset(lab).bootstrap(gateway.ub_url)
    assert "001010000000001" not in gateway.log()


def test_the_causes_on_zn_and_ua_reach_the_subscriber_by_the_btid(lab):
    config = lab.config()
    config["proxy"] = [ua.proxy_section(free_port())]
    gateway = lab.serve(config)
    session = handset(lab, 2).bootstrap(gateway.ub_url)
    gateway.request(session.btid, "--gsid", "1")
    gateway.request(session.btid, naf="bank.example")
    told = events(gateway, session.impi)[2:]
    assert told[0][:2] == ("Zn", "warning") and "no USS" in told[0][2]
    assert told[1][:2] == ("Zn", "refused") and "bank.example" in told[1][2]
    ua.curl(ua.port_of(config["proxy"][0]), "/", session.btid, "not the key")
    last = events(gateway, session.impi)[-1]
    assert last[0] == "Ua" and "wrong" in last[2]


def test_the_story_outlives_the_session(lab):
    config = lab.config()
    config["bsf"]["key-lifetime"] = "1s"
    gateway = lab.serve(config)
    session = handset(lab).bootstrap(gateway.ub_url)
    wait_for(lambda: gateway.request(session.btid).get("error_code") == 5403, "the key's end")
    told = events(gateway, session.impi)
    assert "expired" in told[-1][2] and told == events(gateway, session.btid)


def test_it_needs_the_token_and_a_name(lab):
    gateway = lab.serve()
    url, token = f"{gateway.admin_url}/subscriber", (lab.folder / "admin.token").read_text().strip()

    def post(body, token=token):
        return requests.post(url, body, headers={"Authorization": f"Bearer {token}"}, timeout=60)

    assert post("001010000000001", token[:-1]).status_code == 401
    assert [post(it).status_code for it in ("", "a\0b", b"\xff", "1" * 2000)] == [400] * 4
    assert "larger than 1024 bytes" in post("1" * 2000).text
    answer = post("\ufeff001010000000001\r\n".encode())
    assert answer.ok and answer.headers["Cache-Control"] == "no-store"
