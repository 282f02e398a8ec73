"""The gateway and its commands as clients of BSFs that take one WSDL, or the other."""

import json

import pytest

from peers import jaxws
from support.application import Application, Handler
from support.lab import NAF
from support.soap import GUSS_NAMESPACES, GUSS_SCHEMAS, SERVICES, SOAP_11, check_uss_lists, is_valid

FOUND = "found the WSDL that the remote BSF takes"
OTHER = {"2007": "2010", "2010": "2007"}
both = pytest.mark.parametrize("wsdl", SERVICES)


@pytest.fixture(scope="module")
def urls(shared_lab):
    return {wsdl: jaxws.start(shared_lab, wsdl) for wsdl in SERVICES}


def front(lab, url, **keys):
    config = lab.config()
    del config["bsf"]
    route = {"domain": "*", "backend": "soap", "url": url, "plaintext": True, "timeout": "30s"}
    return config | {"route": [route | keys]}


def request(lab, url, btid, *arguments):
    what = "--naf", NAF, "--btid", btid, "--timeout", "30s", "--json"
    return json.loads(lab.run("request", "--url", url, *what, *arguments, check=False).stdout)


@both
def test_a_route_finds_the_wsdl_of_a_jax_ws_bsf_and_logs_it_once(lab, urls, wsdl):
    gateway = lab.serve(front(lab, urls[wsdl]))
    for asked_in in SERVICES:
        assert gateway.request("unknown@a.example", "--wsdl", asked_in)["error_code"] == 5403
        assert gateway.request("refused@a.example", "--wsdl", asked_in)["error_code"] == 5402
        answer = gateway.request("good@a.example", "--wsdl", asked_in)
        assert answer["me_key"] == jaxws.key("good@a.example")
    assert gateway.stop() == 0
    [line] = [line for line in gateway.log().splitlines() if FOUND in line]
    assert f"wsdl={wsdl}" in line and urls[wsdl] in line


@both
def test_a_route_that_is_set_to_one_wsdl_speaks_no_other(lab, urls, wsdl):
    right = lab.serve(front(lab, urls[wsdl], wsdl=int(wsdl)), "right")
    assert right.request("good@a.example")["me_key"] == jaxws.key("good@a.example")
    wrong = lab.serve(front(lab, urls[wsdl], wsdl=OTHER[wsdl]), "wrong")
    for btid in "good@a.example", "unknown@a.example":
        assert wrong.request(btid)["error_code"] == 5012
    wrong.wait_for_log(f"asked only in the {OTHER[wsdl]} WSDL")
    assert FOUND not in right.log() + wrong.log()


@both
def test_request_finds_the_wsdl_unless_it_is_told(shared_lab, urls, wsdl):
    btid = "good@a.example"
    for options in (), ("--wsdl", wsdl):
        assert request(shared_lab, urls[wsdl], btid, *options)["me_key"] == jaxws.key(btid)
    refused = request(shared_lab, urls[wsdl], btid, "--wsdl", OTHER[wsdl])
    assert refused["error_code"] == 5012 and "Cannot find dispatch method" in refused["error_text"]


def bsf_and_front(lab, wsdl):
    """A gateway with a BSF, and one that asks it in `wsdl`."""
    bsf = lab.serve()
    tls = {"cert": "naf.pem", "key": "naf.key", "ca": "ca.pem"}
    return bsf, lab.serve(front(lab, bsf.soap_url, wsdl=wsdl, plaintext=False, tls=tls), "front")


@both
def test_a_naf_gets_the_schema_of_its_own_wsdl_whichever_the_route_speaks(lab, wsdl):
    bsf, gateway = bsf_and_front(lab, wsdl)
    check_uss_lists(gateway, bsf.bootstrap()["btid"], "tel:+15555550101")


def test_a_uss_that_names_release_9_stays_valid_for_an_older_naf(lab):
    namespace, instance = GUSS_NAMESPACES["2010"], "http://www.w3.org/2001/XMLSchema-instance"
    (lab.folder / "guss.xml").write_text(
        f'<guss xmlns="{namespace}" xmlns:i="{instance}"><ussList>'
        f'<uss id="1" type="1" xmlns:t="{namespace}" i:type="t:ussType">'
        "<uids><uid>a</uid></uids><flags/></uss></ussList></guss>"
    )
    bsf, gateway = bsf_and_front(lab, "2010")
    answer = gateway.request(bsf.bootstrap()["btid"], "--gsid", "1", "--wsdl", "2007")
    assert is_valid(answer["uss_list"], GUSS_SCHEMAS["2010"])


def fault(wsdl=None, code="s:Client"):
    """A fault with the detail 5403 of that WSDL, or with none."""
    name = "g:requestBootstrappingInfoFault"
    detail = wsdl and f'<{name} xmlns:g="{SERVICES[wsdl]}"><errorCode>5403</errorCode></{name}>'
    return (
        f'<s:Envelope xmlns:s="{SOAP_11}"><s:Body><s:Fault><faultcode>{code}</faultcode>'
        f"<faultstring>no</faultstring><detail>{detail or ''}</detail></s:Fault></s:Body>"
        "</s:Envelope>"
    ).encode()


class Picky(Handler):
    """Says 5403 in the server's `wsdl`, and gives its `refusal` to any other request."""

    def answer(self, request):
        is_taken = self.server.wsdl and SERVICES[self.server.wsdl].encode() in request.body
        status, body = (500, fault(self.server.wsdl)) if is_taken else self.server.refusal
        self.reply(status, {"Content-Type": "text/xml"}, body)


def tried(bsf, gateway):
    """The code that a NAF gets, and the WSDLs in which the BSF was asked for it."""
    bsf.requests.clear()
    code = gateway.request("a@a.example")["error_code"]
    assert {it.headers["SOAPAction"] for it in bsf.requests} == {
        '"urn:3gpp:gba:GBAServiceAction:2007-05"'
    }
    return code, ["2010" if SERVICES["2010"].encode() in it.body else "2007" for it in bsf.requests]


@pytest.mark.parametrize(
    "refusal",
    [(500, fault()), (500, fault(code="s:Server")), (404, b""), (400, b"<html>No</html>")],
    ids=["client fault", "server fault", "404", "400"],
)
def test_a_route_remembers_the_wsdl_and_follows_a_bsf_that_changes_it(lab, refusal):
    with Application(Picky) as bsf:
        gateway = lab.serve(front(lab, f"http://127.0.0.1:{bsf.port}/GBAService"))
        bsf.wsdl, bsf.refusal = "2010", refusal
        assert tried(bsf, gateway) == (5403, ["2007", "2010"])
        assert tried(bsf, gateway) == (5403, ["2010"])
        bsf.wsdl = None
        assert tried(bsf, gateway) == (5012, ["2010", "2007"])
        bsf.refusal = 503, b"down"
        assert tried(bsf, gateway) == (5012, ["2010"])
        bsf.wsdl, bsf.refusal = "2007", refusal
        assert tried(bsf, gateway) == (5403, ["2010", "2007"])
        assert tried(bsf, gateway) == (5403, ["2007"])


@both
def test_a_5403_in_the_other_wsdl_is_not_believed(lab, wsdl):
    """A BSF that dispatches on the SOAPAction alone finds no B-TID in such a request."""
    with Application(Picky) as bsf:
        bsf.wsdl, bsf.refusal = OTHER[wsdl], (500, fault(OTHER[wsdl]))
        gateway = lab.serve(front(lab, f"http://127.0.0.1:{bsf.port}/GBAService", wsdl=wsdl))
        assert tried(bsf, gateway) == (5012, [wsdl])
        gateway.wait_for_log(f"the BSF answers in the {OTHER[wsdl]} WSDL")


def test_a_wrong_wsdl_option_is_named(lab):
    (lab.folder / "sessions").write_text(f"a@b,{jaxws.key('a@b')}\n")
    for command in ("request", "--btid", "a@b"), ("load", "zn", "--sessions", "sessions"):
        for url, wsdl, cause in [
            ("http://127.0.0.1:1/", "2012", '"2010" or "2007"'),
            ("aaa://127.0.0.1:1", "2010", "--wsdl needs a SOAP URL"),
        ]:
            done = lab.run(*command, "--url", url, "--naf", NAF, "--wsdl", wsdl, check=False)
            assert done.returncode != 0 and cause in done.stderr


@pytest.mark.parametrize(
    ("backend", "wsdl", "cause"),
    [
        ("soap", "2012", '"2012" is not known: the WSDL is "2010" or "2007"'),
        ("nbsp", "2010", "unknown key `wsdl`; only another kind of [[route]] has it"),
    ],
)
def test_a_wrong_wsdl_setting_is_named_with_its_line(lab, backend, wsdl, cause):
    route = '[[route]]\ndomain = "{}"\nbackend = "{}"\nurl = "http://127.0.0.1:1/"\nwsdl = "{}"\n'
    text = route.format("a.example", "soap", "2010") + route.format("b.example", backend, wsdl)
    (lab.folder / "wrong.toml").write_text(text)
    done = lab.run("check", "--config", "wrong.toml", check=False)
    assert done.returncode == 1 and f"line 10: {cause}" in done.stderr
