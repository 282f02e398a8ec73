"""The commands, as a new user meets them."""

import json
import os
import shlex
import stat
import subprocess
from base64 import b64encode

import pytest

from support.lab import BINARY, NAF, UNKNOWN_BTID, Gateway, listen
from support.process import run
from support.soap import SERVICES, field


def test_the_demos_curl_line_fetches_the_key_and_nothing_stays_behind(lab, tmp_path):
    scratch = tmp_path / "my scratch"
    scratch.mkdir()
    demo = lab.spawn("demo", BINARY, "demo", "--serve", env={"TMPDIR": str(scratch)})
    demo.wait_for_log("Ctrl-C")
    lines = demo.log().splitlines()
    key = next(line.split()[1] for line in lines if "Ks_NAF" in line)
    curl = next(line for line in lines if line.startswith("curl "))
    assert field(run(*shlex.split(curl)).stdout.encode(), "meKeyMaterial") == key
    assert "5402" in demo.log() and "5403" in demo.log()
    after_each_wsdl = [
        lines[at + 1].split() for at, it in enumerate(lines) if "GBAService:20" in it
    ]
    assert after_each_wsdl == [["Ks_NAF", key]] * 2
    assert all(namespace in demo.log() for namespace in SERVICES.values())
    assert demo.stop() == 0
    assert not list(scratch.iterdir())


def test_init_overwrites_nothing_and_hides_its_secrets(lab, tmp_path):
    for name in "ca.key", "server.key", "naf.key", "seal.key", "admin.token", "subscribers.csv":
        assert stat.S_IMODE((lab.folder / name).stat().st_mode) == 0o600
    folder = tmp_path / "used"
    folder.mkdir()
    (folder / "seal.key").write_text("mine")
    done = run(BINARY, "init", folder, check=False)
    assert done.returncode == 1 and "seal.key exists" in done.stderr
    assert {file.name: file.read_text() for file in folder.iterdir()} == {"seal.key": "mine"}


def test_check_runs_beside_a_live_node_and_from_any_folder(lab):
    gateway = lab.serve()
    summary = run(BINARY, "check", "--config", gateway.config_path, cwd="/").stdout
    assert f"{gateway.config['soap']['listen']}, mutual TLS" in summary
    assert "3 subscribers" in summary


def test_a_port_in_use_is_named(lab):
    config = lab.config()
    config["soap"]["listen"] = lab.serve().config["soap"]["listen"]
    config["bsf"]["store"]["path"] = "other"
    with pytest.raises(AssertionError, match=f"soap: cannot listen on {config['soap']['listen']}"):
        lab.serve(config, "second")


def test_the_exit_status_of_request(lab):
    gateway = lab.serve()
    btid = gateway.bootstrap()["btid"]

    def status(url, btid, naf):
        tls = "--ca", "ca.pem", "--cert", "naf.pem", "--key", "naf.key"
        done = lab.run("request", "--url", url, *tls, "--btid", btid, "--naf", naf, check=False)
        return done.returncode

    assert status(gateway.soap_url, btid, NAF) == 0
    assert status(gateway.soap_url, btid, "bank.example") == 42
    assert status(gateway.soap_url, UNKNOWN_BTID, NAF) == 43
    assert status(f"https://{listen()}/GBAService", btid, NAF) == 1


def test_request_gives_a_result_code_only_if_a_server_has(lab):
    gateway = lab.serve()

    def request(url, *more):
        tls = "--ca", "ca.pem", "--cert", "naf.pem", "--key", "naf.key"
        what = "--btid", UNKNOWN_BTID, *(tls if "https" in url else ()), *more
        return lab.run("request", "--url", url, *what, check=False)

    for url in f"https://{listen()}/GBAService", f"aaa://{listen()}":
        done = request(url, "--naf", NAF)
        assert "Connection refused" in done.stderr and "5012 " not in done.stderr
        assert json.loads(request(url, "--naf", NAF, "--json").stdout)["error_code"] is None
    no_path = request(gateway.soap_url.removesuffix("/GBAService"), "--naf", NAF)
    assert no_path.returncode == 1 and "path is usually /GBAService" in no_path.stderr
    for url, *more in [
        (gateway.soap_url,),
        (gateway.soap_url, "--naf", "not a name"),
        ("ftp://localhost", "--naf", NAF),
        ("aaa://localhost:x", "--naf", NAF),
    ]:
        assert request(url, *more).returncode == 2


def test_load_counts_what_is_not_right(lab):
    gateway = lab.serve()
    common = "--naf", NAF, "--json", "--connections", "2"
    ub = "--bsf", gateway.ub_url, "--subscribers", "subscribers.csv", "--record", "sessions"
    assert json.loads(lab.run("load", "ub", *ub, *common, "--requests", "3").stdout)["right"] == 3

    sessions = lab.folder / "sessions"
    btid, key = sessions.read_text().splitlines()[0].split(",")
    with sessions.open("a") as file:
        file.write(f"{btid},{b64encode(bytes(32)).decode()}\n{UNKNOWN_BTID},{key}\n")
    tls = "--ca", "ca.pem", "--cert", "naf.pem", "--key", "naf.key"
    zn = "--url", gateway.soap_url, *tls, "--sessions", "sessions", "--in-order", "--rate", "100"
    done = lab.run("load", "zn", *zn, *common, "--requests", "10", check=False)
    report = json.loads(done.stdout)
    assert (done.returncode, report["right"], report["misses"]) == (1, 6, {"wrong": 2, "5403": 2})


def test_load_fills_a_new_store_and_no_other(lab):
    config = lab.config()
    config["bsf"]["store"]["sessions-per-subscriber"] = 3
    Gateway(lab, config, "filled").write_config()
    what = "--config", "filled.toml", "--count", "10", "--guss", "guss.xml", "--naf", NAF
    lab.run("load", "store", *what, "--record", "sessions")
    again = lab.run("load", "store", *what, "--record", "sessions", check=False)
    assert again.returncode == 1 and "exists already" in again.stderr

    gateway = lab.serve(config)
    assert gateway.metric("store_sessions") == 10
    tls = "--ca", "ca.pem", "--cert", "naf.pem", "--key", "naf.key"
    zn = "--url", gateway.soap_url, *tls, "--sessions", "sessions", "--in-order", "--gsid", "1"
    done = lab.run("load", "zn", *zn, "--naf", NAF, "--json", "--requests", "10", "--warm-up", "1h")
    report = json.loads(done.stdout)
    assert (report["right"], report["max_us"]) == (10, None)


def test_a_closed_pipe_is_no_crash():
    read, write = os.pipe()
    os.close(read)
    done = subprocess.run([BINARY, "demo"], stdout=write, stderr=subprocess.PIPE, timeout=120)
    os.close(write)
    assert (done.returncode, done.stderr) == (0, b"")


def test_the_example_backend_runs_under_the_policy(lab):
    config = lab.config()
    config["naf"][0]["release-impi"] = False
    gateway = Gateway(lab, config, "custom")
    gateway.write_config()
    example = lab.spawn("example", BINARY.parent / "examples/custom_backend", gateway.config_path)
    example.wait_for_port(int(config["admin"]["listen"].split(":")[1]))

    answer = gateway.request("alice@keys.example.org")
    assert (answer["me_key"], answer["impi"]) == (b64encode(bytes([7] * 32)).decode(), None)
    assert gateway.request("bob@keys.example.org")["error_code"] == 5403
    assert gateway.request("alice@keys.example.org", naf="bank.example")["error_code"] == 5402
    assert example.stop() == 0
