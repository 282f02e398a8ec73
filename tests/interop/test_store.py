"""Each store under the real binary: crashes, a full disk, rotation, and Redis's security."""

import hmac
import re
import resource
import secrets
import struct
import time

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from support.handset import RefusedError
from support.lab import ROOT, UNKNOWN_BTID, Lab
from support.process import wait_for
from support.storage import (
    PASSWORD,
    Loads,
    Redis,
    config_for_load,
    finish,
    handset,
    redis_store,
    serve_on,
    serves,
    stop,
)


def refusal(lab, gateway):
    """What a second start with this gateway's file says."""
    done = lab.run("serve", "--config", gateway.config_path, check=False)
    assert done.returncode == 1
    return done.stderr


def test_kill_loses_no_bootstrap_and_repeats_no_sqn(lab):
    loads, phone = Loads(lab), handset(lab)
    gateway = lab.serve(config_for_load(lab))
    for _ in range(3):
        load = loads.ub(gateway.ub_url)
        loads.wait_for_more(load, 40)
        assert phone.bootstrap(gateway.ub_url).challenges == 1
        gateway.kill()
        assert set(stop(load)["misses"]) <= {"failed"}
        gateway.start()
    assert phone.bootstrap(gateway.ub_url).challenges == 1
    loads.check_every_key(gateway.soap_url)
    assert "another process is using it" in refusal(lab, gateway)


def test_a_full_disk_gives_no_200_while_zn_goes_on(lab):
    loads, phone = Loads(lab), handset(lab)
    # Python ignores SIGXFSZ. So does the gateway then, and its writes fail as on a full disk.
    gateway = lab.serve(config_for_load(lab), restore_signals=False)
    load = loads.ub(gateway.ub_url, "--rate", 100)
    loads.wait_for_more(load, 100)
    phone.bootstrap(gateway.ub_url)

    limit = resource.prlimit(gateway.popen.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(gateway.popen.pid, resource.RLIMIT_FSIZE, (32_768, limit[1]))
    wait_for(lambda: gateway.metric("store_errors_total") > 0, "a failed write")
    assert set(stop(load)["misses"]) == {"503"}
    loads.check_every_key(gateway.soap_url)
    assert gateway.is_ready()

    resource.prlimit(gateway.popen.pid, resource.RLIMIT_FSIZE, limit)
    wait_for(lambda: gateway.metric("store_up") == 1, "the store to recover")
    assert finish(loads.ub(gateway.ub_url, "--requests", 20))["right"] == 20
    gateway.kill()
    gateway.start()
    assert phone.bootstrap(gateway.ub_url).challenges == 1
    loads.check_every_key(gateway.soap_url)


@pytest.mark.parametrize("kind", ["embedded", "redis"])
def test_the_seal_key_is_rotated_as_documented(lab, kind):
    gateway = serve_on(lab, redis_store(Redis(lab))) if kind == "redis" else lab.serve()
    phone, file = handset(lab), lab.folder / "seal.key"
    first, second = phone.bootstrap(gateway.ub_url), phone.bootstrap(gateway.ub_url)
    old, new, sqn = file.read_text(), secrets.token_hex(32) + "\n", phone.secret.sqn
    gateway.stop()

    file.write_text(new)
    assert "not in the seal key file" in refusal(lab, gateway)
    file.write_text(new + old)
    restarted = int(time.time())
    gateway.start().wait_for_log("every record is sealed with the first key")
    assert kind == "embedded" or gateway.metric("store_resealed_timestamp_seconds") >= restarted
    gateway.stop()
    file.write_text(new)
    gateway.start()

    assert serves(gateway, first)
    assert phone.bootstrap(gateway.ub_url, second.tmpi()).challenges == 1
    assert phone.secret.sqn >> 5 == (sqn >> 5) + 1
    assert serves(gateway, second)
    assert gateway.request(first.btid)["error_code"] == 5403


def test_a_node_outlives_redis_and_a_card_follows_its_sqn(lab):
    redis, phone = Redis(lab), handset(lab)
    redis.process.kill()
    gateway = serve_on(lab, redis_store(redis))
    for _ in range(3):
        wait_for(lambda: not gateway.is_ready(), "the node to miss Redis")
        assert gateway.request(UNKNOWN_BTID)["error_code"] == 5012
        with pytest.raises(RefusedError, match="503"):
            phone.bootstrap(gateway.ub_url)

        redis.process.start()
        wait_for(gateway.is_ready, "the node to find Redis")
        last = phone.secret.sqn
        assert serves(gateway, phone.bootstrap(gateway.ub_url))
        assert 0 < (phone.secret.sqn - last) >> 5 < 2**28
        assert gateway.request(UNKNOWN_BTID)["error_code"] == 5403
        redis.process.kill()


def test_tls_and_the_documented_acl_work_through_sentinel(lab):
    page = (ROOT / "docs/reference/redis.md").read_text()
    rules = re.search(r"^user zn on >\S+ (.*)$", page, re.M)[1]
    primary = Redis(lab, f"user zn on >of-the-user {rules}", secure=True)
    monitor = f"sentinel monitor zn 127.0.0.1 {primary.port} 1"
    sentinel = Redis(lab, monitor, f"sentinel auth-pass zn {PASSWORD}", secure=True)
    (lab.folder / "user.password").write_text("of-the-user\n")
    (lab.folder / "sentinel.password").write_text(PASSWORD)
    with (lab.folder / "seal.key").open("a") as file:
        file.write(secrets.token_hex(32))
    store = redis_store(
        sentinel,
        mode="sentinel",
        sentinel={"service": "zn", "password-file": "sentinel.password"},
        tls={"ca": lab.ca, "cert": lab.naf[0], "key": lab.naf[1]},
        username="zn",
    ) | {"password-file": "user.password"}
    gateway, phone = serve_on(lab, store), handset(lab)
    gateway.wait_for_log("every record is sealed")
    sessions = [phone.bootstrap(gateway.ub_url) for _ in range(3)]
    assert [serves(gateway, session) for session in sessions] == [False, True, True]
    assert primary.ask("ACL", "LOG") == ""

    for mistake, cause in [
        ({"password-file": "sentinel.password"}, "WRONGPASS"),
        ({"tls": store["tls"] | {"ca": Lab(lab.folder / "other").ca}}, "trusted CA"),
    ]:
        gateway.stop()
        gateway.config["bsf"]["store"] = store | mistake
        gateway.start().wait_for_log(cause)
        assert gateway.request(sessions[2].btid)["error_code"] == 5012
    assert PASSWORD not in gateway.log() and "of-the-user" not in gateway.log()


def test_openssl_opens_a_record_by_the_documented_format(lab):
    redis = Redis(lab)
    session = handset(lab, 2).bootstrap(serve_on(lab, redis_store(redis)).ub_url)
    to_hex = "return (redis.call('GET', KEYS[1]):gsub('.', function(c) "
    to_hex += "return ('%02x'):format(c:byte()) end))"
    record = bytes.fromhex(redis.ask("EVAL", to_hex, 1, f"zn:s:{session.rand.hex()}"))
    key = bytes.fromhex(re.search(r"^\w{64}", (lab.folder / "seal.key").read_text(), re.M)[0])

    expires = int(session.expires.timestamp())
    header = b"\x01" + hmac.digest(key, b"key id", "sha256")[:4] + expires.to_bytes(8)
    assert record[:13] == header
    nonce = record[13:37]
    cipher = ChaCha20Poly1305(hchacha20(hmac.digest(key, b"records", "sha256"), nonce[:16]))
    plain = cipher.decrypt(bytes(4) + nonce[16:], record[37:], header + b"s" + session.rand)

    def text(value):
        return len(value).to_bytes(4) + value.encode()

    times = (expires - 3600).to_bytes(8) + expires.to_bytes(8)
    no_settings = text("urn:3gpp:gba:GBAGUSSSchema-R7:2008-01") + bytes(4)
    assert plain == times + no_settings + text(session.impi) + session.rand + b"\0" + session.ks


def hchacha20(key, nonce):
    """XChaCha20's subkey: a ChaCha20 block without its final addition, first and last rows."""
    block = Cipher(algorithms.ChaCha20(key, nonce), None).encryptor().update(bytes(64))
    sums = struct.unpack("<8I", block[:16] + block[48:])
    added = struct.unpack("<8I", b"expand 32-byte k" + nonce)
    return struct.pack("<8I", *((a - b) % 2**32 for a, b in zip(sums, added, strict=True)))


def full_redis(lab, policy):
    """A node, and two sessions in a Redis that has just reached its limit."""
    redis = Redis(lab, f"maxmemory-policy {policy}")
    gateway = serve_on(lab, redis_store(redis))
    sessions = [handset(lab, number).bootstrap(gateway.ub_url) for number in (0, 2)]
    redis.ask("CONFIG", "SET", "maxmemory", 100_000)
    wait_for(lambda: gateway.metric("store_up") == 0, "the node to notice")
    return gateway, *sessions


def test_a_full_redis_is_a_problem_but_still_serves_and_revokes(lab):
    gateway, revoked, kept = full_redis(lab, "noeviction")
    gateway.stop()
    gateway.start().wait_for_log("it has reached its maxmemory")
    assert gateway.is_ready() and gateway.metric("store_up") == 0
    assert lab.run("status", "--config", gateway.config_path, check=False).returncode != 0
    done = lab.run("revoke", "+15555550101", "--config", gateway.config_path, check=False)
    assert done.returncode == 1 and "OOM" in done.stderr and "revoke again" in done.stderr
    assert serves(gateway, kept) and gateway.request(revoked.btid)["error_code"] == 5403


def test_evictions_are_a_problem(lab):
    gateway, *_ = full_redis(lab, "volatile-lru")
    wait_for(lambda: gateway.metric("store_eviction_timestamp_seconds"), "an eviction")
    done = lab.run("status", "--config", gateway.config_path, check=False)
    assert done.returncode != 0 and "has evicted keys" in done.stdout


def test_verify_writes_nothing_to_redis(lab):
    redis = Redis(lab)
    gateway = serve_on(lab, redis_store(redis))
    gateway.stop()
    redis.ask("FLUSHALL")
    lab.run("store", "verify", "--direct", "--config", gateway.config_path)
    assert redis.ask("DBSIZE") == "0"
