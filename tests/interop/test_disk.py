"""The embedded store on a disk that is damaged or full, and with a clock that leaps."""

import json
import resource
import secrets
import time
from pathlib import Path

import pytest
import requests

from support.handset import RefusedError, authorization
from support.lab import NAF
from support.process import wait_for
from support.storage import handset, serves

PAGE = 4096


def store(lab, *arguments):
    return lab.run("store", *arguments, "--config", "zn-gateway.toml", check=False)


def revoke(gateway, name):
    return gateway.lab.run("revoke", name, "--config", gateway.config_path, check=False)


def files(lab):
    return {path.name: path.read_bytes() for path in (lab.folder / "data").iterdir()}


def refuses_and_is_repaired(lab, cause):
    """Returns the repair's report. Nothing before the repair may make the store start."""
    before = files(lab)
    done = store(lab, "verify", "--direct")
    assert done.returncode == 1 and cause in done.stderr
    assert files(lab) == before
    for _ in range(2):
        done = lab.run("serve", "--config", "zn-gateway.toml", check=False)
        assert done.returncode == 1 and "panicked" not in done.stderr
        assert cause in done.stderr and "zn-gateway store repair" in done.stderr
    report = json.loads(store(lab, "repair", "--json").stdout)
    assert cause in report["cause"]
    assert store(lab, "verify", "--direct").returncode == 0
    return report


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_file_that_has_gone_back_brings_no_key_and_no_sqn_back(lab, ending):
    gateway, stolen, other = lab.serve(), handset(lab), handset(lab, 2)
    revoked, kept = stolen.bootstrap(gateway.ub_url), other.bootstrap(gateway.ub_url)
    old = files(lab)["store.redb"]
    assert revoke(gateway, revoked.impi).returncode == 0
    other.bootstrap(gateway.ub_url)
    getattr(gateway, ending)()
    (lab.folder / "data/store.redb").write_bytes(old)

    report = refuses_and_is_repaired(lab, "store.redb is damaged: it has gone back")
    assert (report["lost"], report["revoked_again"], report["old_file"]) == (1, 1, None)
    gateway.start()
    assert serves(gateway, kept) and gateway.request(revoked.btid)["error_code"] == 5403
    assert other.bootstrap(gateway.ub_url).challenges == 1


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_after_a_flipped_bit_a_backup_brings_back_all_but_the_revoked(lab, ending):
    gateway, stolen, other = lab.serve(), handset(lab), handset(lab, 2)
    revoked, kept = stolen.bootstrap(gateway.ub_url), other.bootstrap(gateway.ub_url)
    assert store(lab, "export", "backup").returncode == 0
    # The backup's session is pushed out before the revocation, which so never meets it.
    for phone in stolen, stolen, other:
        phone.bootstrap(gateway.ub_url)
    assert revoke(gateway, revoked.impi).returncode == 0
    getattr(gateway, ending)()
    path = lab.folder / "data/store.redb"
    path.write_bytes(
        path.read_bytes().replace(kept.rand, bytes([kept.rand[0] ^ 1]) + kept.rand[1:])
    )

    report = refuses_and_is_repaired(lab, "store.redb is damaged")
    assert report["lost"] == 2 and (lab.folder / report["old_file"]).exists()
    assert store(lab, "import", "backup").returncode == 0
    gateway.start()
    assert serves(gateway, kept) and gateway.request(revoked.btid)["error_code"] == 5403
    assert other.bootstrap(gateway.ub_url).challenges == 1


def test_a_lost_witness_stops_the_start_and_costs_no_session(lab):
    gateway, phone = lab.serve(), handset(lab)
    session = phone.bootstrap(gateway.ub_url)
    gateway.kill()
    (lab.folder / "data/store.witness").unlink()
    assert refuses_and_is_repaired(lab, "store.witness is missing")["lost"] == "unknown"
    assert serves(gateway.start(), session)
    assert phone.bootstrap(gateway.ub_url).challenges == 1


def test_verify_reads_a_killed_nodes_files_and_a_repair_spares_sound_ones(lab):
    gateway, phone = lab.serve(), handset(lab)
    session = phone.bootstrap(gateway.ub_url)
    assert store(lab, "verify").returncode == 0
    gateway.kill()
    before, sqn = files(lab), phone.secret.sqn
    assert json.loads(store(lab, "verify", "--direct", "--json").stdout)["sessions"] == 1
    assert files(lab) == before
    report = json.loads(store(lab, "repair", "--json").stdout)
    assert (report["cause"], report["lost"]) == ("none", 0)
    assert serves(gateway.start(), session)
    phone.bootstrap(gateway.ub_url)
    assert phone.secret.sqn >> 5 == (sqn >> 5) + 1


@pytest.mark.parametrize("name", ["store.redb", "store.witness"])
def test_verify_finds_damage_under_a_running_node(lab, name):
    gateway = lab.serve()
    session = handset(lab).bootstrap(gateway.ub_url)
    with (lab.folder / "data" / name).open("r+b") as file:
        file.seek(file.read().index(session.rand) if name == "store.redb" else 40)
        file.write(bytes(16))
    done = store(lab, "verify")
    assert done.returncode == 1 and f"{name} is damaged" in done.stderr
    assert serves(gateway, session)


def test_verify_finds_an_older_file_in_the_place_of_a_running_nodes(lab):
    gateway, older = lab.serve(), lab.folder / "older"
    older.write_bytes(files(lab)["store.redb"])
    handset(lab).bootstrap(gateway.ub_url)
    older.replace(lab.folder / "data/store.redb")
    assert "store.redb is damaged" in store(lab, "verify").stderr


def test_a_repair_does_not_choose_between_two_stores(lab):
    lab.serve().stop()
    (lab.folder / "data").rename(lab.folder / "other")
    gateway = lab.serve()
    session = handset(lab).bootstrap(gateway.ub_url)
    gateway.stop()
    (lab.folder / "other/store.witness").replace(lab.folder / "data/store.witness")
    assert "belong to different stores" in store(lab, "repair").stderr
    (lab.folder / "data/store.witness").unlink()
    assert store(lab, "repair").returncode == 0 and serves(gateway.start(), session)


def test_damage_under_a_running_node_ends_the_process(lab):
    config = lab.config()
    gateway, phone = lab.serve(config, restore_signals=False), handset(lab)
    phone.bootstrap(gateway.ub_url)
    # redb has these pages in its cache. A failed write makes it read them again.
    with (lab.folder / "data/store.redb").open("r+b") as file:
        file.seek(PAGE)
        file.write(bytes((lab.folder / "data/store.redb").stat().st_size - PAGE))
    limit_files(gateway, 16_384)
    with pytest.raises(RefusedError, match="503"):
        phone.bootstrap(gateway.ub_url)
    assert gateway.popen.wait(60) == 1
    assert "store.redb is damaged" in gateway.log()


def limit_files(gateway, size):
    """Python ignores SIGXFSZ. So does the gateway then, and its writes fail as on a full disk."""
    resource.prlimit(gateway.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_a_full_disk_keeps_the_store_down_until_there_is_room(lab):
    fill = "--count", 200, "--guss", "guss.xml", "--record", "sessions.csv", "--naf", NAF
    lab.run("load", "store", "--config", "zn-gateway.toml", *fill)
    gateway, phone = lab.serve(restore_signals=False), handset(lab)
    limit_files(gateway, 16_384)
    with pytest.raises(RefusedError, match="503"):
        phone.bootstrap(gateway.ub_url)
    # Longer than the store waits after a failure, and with no bootstrap that would fail again.
    end = time.monotonic() + 7
    while time.monotonic() < end:
        assert gateway.metric("store_up") == 0
        time.sleep(0.2)
    limit_files(gateway, resource.RLIM_INFINITY)
    wait_for(lambda: gateway.metric("store_up") == 1, "the store to recover")
    assert serves(gateway, phone.bootstrap(gateway.ub_url))
    assert gateway.log().count("the store cannot write") == 1


def test_a_node_starts_on_a_full_disk_and_stops_serving_the_revoked(lab):
    fill = "--count", 200, "--guss", "guss.xml", "--record", "sessions.csv", "--naf", NAF
    lab.run("load", "store", "--config", "zn-gateway.toml", *fill)
    gateway = lab.serve(restore_signals=False)
    revoked, kept = (handset(lab, number).bootstrap(gateway.ub_url) for number in (0, 2))
    gateway.kill()
    keys, new = lab.folder / "seal.key", secrets.token_hex(32) + "\n"
    keys.write_text(new + keys.read_text())
    usual, gateway.command = gateway.command, ["prlimit", "--fsize=16384:-1", *gateway.command]
    gateway.start()
    assert gateway.is_ready() and serves(gateway, revoked) and gateway.metric("store_up") == 0
    assert lab.run("status", "--config", gateway.config_path, check=False).returncode != 0

    done = revoke(gateway, revoked.impi)
    assert done.returncode == 1 and "not yet durable" in done.stderr
    assert serves(gateway, kept) and gateway.request(revoked.btid)["error_code"] == 5403
    limit_files(gateway, resource.RLIM_INFINITY)
    wait_for(lambda: gateway.metric("store_up") == 1, "the store to recover")
    gateway.kill()
    assert "every record is sealed with the first key" in gateway.log()
    keys.write_text(new)
    gateway.command = usual
    assert serves(gateway.start(), kept) and gateway.request(revoked.btid)["error_code"] == 5403


def test_sessions_survive_a_clock_that_is_two_hours_ahead_for_a_moment(lab):
    offset = lab.folder / "offset"

    def set_clock(text):
        (lab.folder / "draft").write_text(text)
        (lab.folder / "draft").replace(offset)

    set_clock("+0")
    env = {
        "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    gateway = lab.serve(env=env)
    session = handset(lab).bootstrap(gateway.ub_url)
    set_clock("+2h")
    assert gateway.request(session.btid)["error_code"] == 5403
    # The store sets this gauge after each sweep.
    for count in 1, 2:
        first = authorization({"username": session.impi})
        requests.get(gateway.ub_url, headers={"Authorization": first}, timeout=60)
        wait_for(lambda count=count: gateway.metric("store_challenges") == count, "a sweep")
    set_clock("+0")
    assert serves(gateway, session)
    gateway.stop()
    assert serves(gateway.start(), session)
