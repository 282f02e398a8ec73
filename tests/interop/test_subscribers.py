"""Subscriber files as users have them, from `check` to the key that a NAF gets."""

import hashlib
import json
import os
import pty
import secrets
import subprocess
import tomllib
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass

import pytest
import tomli_w
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from support.handset import Card, Handset
from support.lab import BINARY, NAF
from support.modes import NAF_ID, check_keys, identities, impi_of, new_card

IMSI = "310260000000001"
IMPI = impi_of(IMSI)


@dataclass
class TuakCard(Card):
    """With one iteration, TUAK is SHAKE256 of its fields, each reversed. `opc` is TOPc."""

    res_bytes: int = 8

    def vector(self, rand, sqn=32, amf=bytes(2)):
        sqn = sqn.to_bytes(6)
        out = self._run(0x40 | {4: 0, 8: 0x08, 16: 0x10}[self.res_bytes], rand)
        autn = self._xor(sqn, out(96, 6)) + amf + self._run(0x08, rand, amf, sqn)(0, 8)
        return {"AUTN": autn, "RES": out(0, self.res_bytes), "CK": out(32, 16), "IK": out(64, 16)}

    def auts(self, rand):
        sqn = self.sqn.to_bytes(6)
        return self._xor(sqn, self._run(0xC0, rand)(96, 6)) + self._run(0x88, rand, sqn=sqn)(0, 8)

    def _run(self, instance, rand, amf=bytes(2), sqn=bytes(6)):
        k, topc = bytes.fromhex(self.k), bytes.fromhex(self.opc)
        fields = topc, bytes([instance | (len(k) == 32)]), b"TUAK1.0", rand, amf, sqn, k
        state = hashlib.shake_256(b"".join(it[::-1] for it in fields).ljust(96, b"\0")).digest(128)
        return lambda start, length: state[start : start + length][::-1]

    @staticmethod
    def _xor(one, other):
        return bytes(a ^ b for a, b in zip(one, other, strict=True))


def configure(lab, text, bsf=None, **hss):
    (lab.folder / "cards.csv").write_text(text)
    config = lab.config()
    config["bsf"].pop("default-uss", None)
    config["bsf"].pop("one-impi", None)
    config["bsf"] |= bsf or {}
    config["bsf"]["hss"] = {"kind": "file", "path": "cards.csv"}
    config["bsf"]["hss"] |= {name.replace("_", "-"): value for name, value in hss.items()}
    (lab.folder / "check.toml").write_text(tomli_w.dumps(config))
    return config


def check(lab, *arguments, **settings):
    configure(lab, *arguments, **settings)
    done = lab.run("check", "--config", "check.toml", check=False)
    return done.returncode, done.stdout + done.stderr


def row(card, more=""):
    return f"{IMSI},{card.k},{card.opc}{more}\n"


def test_a_vendors_file_is_served_and_reloaded_as_a_database_exports_it(lab):
    card = new_card()
    vendor = (
        "* Batch 12\nTransport_key : 000\nVar_Out: ICCID/IMSI/PIN1/KI/OPC/KIC1\n"
        f"8901260000000000017F  {IMSI} 1234\t{card.k.upper()} {card.opc.upper()} {'0' * 32}\n"
    )
    gateway = lab.serve(configure(lab, vendor))
    check_keys(gateway, Handset(IMPI, card).bootstrap(gateway.ub_url))
    card = new_card()
    export = f"imsi,security.op,security.opc,security.k\n{IMSI},\\N,{card.opc},{card.k}\n"
    (lab.folder / "cards.csv").write_text(export)
    assert gateway.reload()
    check_keys(gateway, Handset(IMPI, card).bootstrap(gateway.ub_url))


def test_tuak_agrees_with_shake256_in_the_file_and_in_the_simulator(lab):
    cards = {
        f"31026000000{k:02}{res:02}": TuakCard(
            secrets.token_hex(k), secrets.token_hex(32), 1 << 20, res
        )
        for k, res in [(16, 4), (32, 8), (32, 16)]
    }
    rows = "".join(f"{imsi},{it.k},{it.opc},{it.res_bytes * 8}\n" for imsi, it in cards.items())
    gateway = lab.serve(configure(lab, "imsi,k,topc,res-bits\n" + rows))
    for imsi, card in cards.items():
        session = Handset(impi_of(imsi), card).bootstrap(gateway.ub_url)
        assert session.challenges == 2
        check_keys(gateway, session)

        keys = "--k", card.k, "--topc", card.opc, "--res-bits", str(card.res_bytes * 8)
        ue = "ue", "bootstrap", "--bsf", gateway.ub_url, "--imsi", imsi, "--naf", NAF, "--json"
        done = json.loads(lab.run(*ue, *keys, "--sqn", str(1 << 30)).stdout)
        assert done["resynchronised"]
        assert done["me_key"] == gateway.request(done["btid"])["me_key"]


def test_gba_u_is_masked_with_the_rows_hash(lab):
    card = new_card()
    (lab.folder / "u.xml").write_text("<guss><bsfInfo><uiccType>GBA_U</uiccType></bsfInfo></guss>")
    gateway = lab.serve(configure(lab, "imsi,k,opc,guss,uicc-hash\n" + row(card, ",u.xml,SHA-256")))
    check_keys(gateway, Handset(IMPI, card, "gba-u", "sha256").bootstrap(gateway.ub_url))


def test_ind_keeps_to_one_of_the_cards_counters(lab):
    phone = Handset(IMPI, new_card())
    gateway = lab.serve(configure(lab, "imsi,k,opc\n" + row(phone.secret), ind=31))
    for jump in 0, 0, 1_000_000:
        phone.secret.sqn += jump
        phone.bootstrap(gateway.ub_url)
        assert phone.secret.sqn % 32 == 31


def test_a_card_has_one_impi_and_its_identities_under_every_spelling(lab):
    card = new_card()
    bsf = {"default-uss": {"gsid": 1}, "one-impi": {"mnc-digits": 2, "except": ["310-260"]}}
    text = "imsi,k,opc,msisdn,impu\n" + row(card, ",15555550101,sip:a&b@example.net")
    gateway = lab.serve(configure(lab, text, bsf))
    proper = f"{IMSI}@ims.mnc260.mcc310.3gppnetwork.org"
    for spelling in IMSI, IMPI, proper.upper():
        session = Handset(spelling, card).bootstrap(gateway.ub_url)
        answer = gateway.request(session.btid, "--gsid", "1")
        assert answer["impi"] == proper
        assert identities(answer) == ["sip:a&b@example.net", "tel:+15555550101", f"sip:{proper}"]
        assert answer["me_key"] == b64encode(session.me_key(NAF_ID)).decode()


@pytest.mark.parametrize(("more", "warns"), [({}, True), ({"type": 1_000_000}, False)])
def test_flags_of_an_unspecific_service_get_a_warning(lab, more, warns):
    bsf = {"default-uss": {"gsid": "mail", "flags": [1], **more}}
    status, said = check(lab, "imsi,k,opc\n" + row(new_card()), bsf)
    assert (status, "Annex B" in said) == (0, warns)


def test_an_identity_file_is_reloaded_beside_a_file_of_keys(lab):
    phone, path = Handset(IMPI, new_card()), lab.folder / "people.csv"
    path.write_text("imsi msisdn\n")
    bsf = {"default-uss": {"gsid": 1}, "identity-file": path.name}
    gateway = lab.serve(configure(lab, "imsi,k,opc\n" + row(phone.secret), bsf))
    for number, is_taken in ("15555550101", True), ("0555", False):
        path.write_text(f"imsi msisdn\n{IMSI} {number}\n")
        assert gateway.reload() == is_taken
        answer = check_keys(gateway, phone.bootstrap(gateway.ub_url), "--gsid", "1")
        assert identities(answer) == ["tel:+15555550101", f"sip:{IMPI}"]


def aes(key, mode, text):
    return Cipher(algorithms.AES(key), mode).encryptor().update(bytes.fromhex(text)).hex()


def encrypted(key, text):
    return aes(key, modes.CBC(b"\x23" * 16), text)


def transport_key(lab, key):
    (lab.folder / "transport.key").write_text(key.hex().upper() + "\r\n")
    return {"file": "transport.key", "check": aes(key, modes.ECB(), "00" * 16)[:6]}


@pytest.mark.parametrize("length", [16, 24, 32])
def test_keys_that_openssl_encrypted_are_served(lab, length):
    key, card = secrets.token_bytes(length), new_card()
    text = "IMSI,KI,OPC\n" + row(Card(encrypted(key, card.k), encrypted(key, card.opc)))
    setting = transport_key(lab, key)
    gateway = lab.serve(configure(lab, text, transport_key=setting))
    check_keys(gateway, Handset(IMPI, card).bootstrap(gateway.ub_url))

    transport_key(lab, secrets.token_bytes(length))
    assert not gateway.reload()
    assert "transport.key holds another key" in gateway.log()


def test_encrypt_leaves_no_key_in_clear_and_overwrites_nothing(lab):
    card, ota, off = new_card(), secrets.token_hex(16), new_card()
    clear = "imsi,k,opc,kic\n" + row(card, f",{ota}") + "#" + row(off)
    (lab.folder / "clear.csv").write_text(clear)
    command = "encrypt", "clear.csv", "sealed.csv", "--transport-key", "transport.key"
    said = lab.run(*command, "--new-key").stdout
    assert '"kic"' in said
    key = bytes.fromhex((lab.folder / "transport.key").read_text())
    sealed = (lab.folder / "sealed.csv").read_text()
    assert sealed.endswith(row(Card(encrypted(key, card.k), encrypted(key, card.opc))))
    assert not [it for it in (card.k, card.opc, ota, off.k) if it in sealed]
    assert [(lab.folder / it).stat().st_mode & 0o77 for it in command[2::2]] == [0, 0]
    assert "exists already" in lab.run(*command, check=False).stderr

    config = configure(lab, "")
    config["bsf"]["hss"] |= tomllib.loads(said.partition("[bsf.hss]:")[2])
    gateway = lab.serve(config)
    check_keys(gateway, Handset(IMPI, card).bootstrap(gateway.ub_url))
    lab.run("ue", "bootstrap", "--bsf", gateway.ub_url, "--subscribers", *command[2:])

    assert "there is no transport-key" in check(lab, sealed)[1]
    other = transport_key(lab, secrets.token_bytes(16))
    assert "another transport key" in check(lab, sealed, transport_key=other)[1]


def test_encrypt_leaves_nothing_behind_a_bad_row(lab):
    (lab.folder / "clear.csv").write_text("imsi,k,opc\n" + row(new_card()) * 2)
    before = set(lab.folder.iterdir())
    done = lab.run("encrypt", "clear.csv", "out", "--transport-key", "k", "--new-key", check=False)
    assert "line 3: the subscriber of line 2 again" in done.stderr
    assert set(lab.folder.iterdir()) == before


def test_check_says_what_it_ignores_and_who_cannot_bootstrap(shared_lab):
    card = new_card()
    for text, expected in [
        (
            "imsi,k,opc,ICCID,gus\n" + row(card),
            'ignores these columns of cards.csv: "ICCID", "gus"',
        ),
        ("imsi,k,opc,gus\n" + row(card), 'the column "gus" is ignored; did you mean `guss`?'),
        ("imsi,k,opc,Enabled\n" + row(card, ",0"), "so every row can bootstrap"),
        ("imsi,k,opc,auth\n" + row(card, ",2g"), "1 of the subscribers cannot bootstrap"),
        ("imsi,k,opc\n", "has a header and no subscribers"),
        ("imsi,k,opc,msisdn\n" + row(card, ",0171"), "line 2, column 4 (msisdn): not a phone"),
    ]:
        status, said = check(shared_lab, text)
        assert status == 0
        assert expected in said
    assert "cards.csv:" not in check(shared_lab, "imsi,k,opc\n" + row(card))[1]


def test_check_names_each_mistake_in_the_settings(shared_lab):
    text = "imsi,k,opc\n" + row(new_card())
    (shared_lab.folder / "short.key").write_text("00")
    for settings, expected in [
        ({"ind": 32}, "ind must be from 0 to 31"),
        ({"transport_key": {"file": "short.key"}}, "check"),
        ({"transport_key": {"file": "short.key", "check": "1a2b3c"}}, "not an AES key"),
        ({"bsf": {"one-impi": {"mnc-digits": 4}}}, "mnc-digits must be 2 or 3"),
        ({"bsf": {"one-impi": {"mnc-digits": 2, "except": ["310"]}}}, "not an MCC and an MNC"),
        ({"bsf": {"identity-file": "cards.csv"}}, "a column `msisdn`, `impu` or `guss`"),
    ]:
        status, said = check(shared_lab, text, **settings)
        assert status != 0
        assert expected in said


def test_check_shows_progress_on_a_terminal_only(shared_lab):
    card = new_card()
    rows = "".join(f"{int(IMSI) + it},{card.k},{card.opc}\n" for it in range(15_000))
    status, said = check(shared_lab, "imsi,k,opc\n" + rows)
    assert (status, "15000 subscribers" in said, "reading" in said) == (0, True, False)

    screen, terminal = pty.openpty()
    command, shown = [BINARY, "check", "--config", shared_lab.folder / "check.toml"], b""
    with subprocess.Popen(command, stderr=terminal, env={"TERM": "xterm"}), suppress(OSError):
        os.close(terminal)
        while data := os.read(screen, 4096):
            shown += data
    os.close(screen)
    assert b"reading cards.csv" in shown
