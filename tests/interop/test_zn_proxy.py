"""Gateways of different operators: a visited network's Zn-Proxy in front of home BSFs."""

import json
from base64 import b64encode

import pytest

from support import diameter
from support.diameter import peer, wait_for_peer
from support.handset import Card, Handset, naf_id
from support.lab import NAF, Lab

PROXY, UNCERTIFIED = "proxy.example.net", "shop.example.org"
BACKENDS = "local", "soap", "diameter"


def bootstrap(gateway):
    card = gateway.lab.subscribers()[0]
    impi = f"{card['imsi']}@ims.mnc001.mcc001.3gppnetwork.org"
    return Handset(impi, Card(card["k"], card["opc"])).bootstrap(gateway.ub_url)


def start_home(lab, domain):
    """An operator with a CA of its own. Returns it, and the `tls` that it has issued the proxy."""
    config = lab.config()
    config["bsf"]["domain"] = domain
    config["naf"] = [{"name": "visited", "identities": [PROXY], "zn-proxy": True, "gsids": ["1"]}]
    config["diameter"] = diameter.section(domain, listener=[diameter.listener(tls=True)])
    lab.authority.issue("server", domain, "127.0.0.1")
    cert, key = lab.authority.issue("proxy", PROXY, "*.example.net")
    return lab.serve(config), {"cert": cert, "key": key, "ca": lab.ca}


@pytest.fixture(scope="module")
def gateways(shared_lab, tmp_path_factory):
    """The gateway behind each backend of the visited network's, which is the local one."""
    folder = tmp_path_factory.mktemp("homes")
    with Lab(folder / "one") as one, Lab(folder / "two") as two:
        by_soap, soap_tls = start_home(one, "bsf.one.example")
        by_diameter, diameter_tls = start_home(two, "bsf.two.example")
        home = by_diameter.config["diameter"]
        link = {"host": home["host"], "connect": home["listener"][0]["listen"], "tls": diameter_tls}

        config = shared_lab.config()
        config["naf"][0]["fqdns"].append(UNCERTIFIED)
        config["diameter"] = diameter.section(
            PROXY, listener=[diameter.listener(tls=True)], peer=[link]
        )
        config["route"] = [
            {"domain": "*.example", "backend": "soap", "url": by_soap.soap_url, "tls": soap_tls},
            {"domain": "*.two.example", "backend": "diameter", "peers": [home["host"]]},
        ]
        for route in config["route"]:
            route["timeout"] = "30s"
        visited = shared_lab.serve(config)
        wait_for_peer(visited, home["host"])
        yield dict(zip(BACKENDS, (visited, by_soap, by_diameter), strict=True))


def ask(gateway, edge, btid, *arguments, naf=NAF):
    if edge == "soap":
        return gateway.request(btid, *arguments, naf=naf)
    lab, url = gateway.lab, f"aaas://{gateway.config['diameter']['listener'][0]['listen']}"
    link = "--url", url, "--ca", lab.ca, "--cert", lab.naf[0], "--key", lab.naf[1]
    what = "--origin-host", NAF, "--naf", naf, "--btid", btid, "--timeout", "30s", "--json"
    return json.loads(lab.run("request", *link, *what, *arguments, check=False).stdout)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("edge", ["soap", "diameter"])
def test_any_edge_reaches_any_backend(gateways, edge, backend):
    visited, session = gateways["local"], bootstrap(gateways[backend])
    answer = ask(visited, edge, session.btid, "--gsid", "1")
    assert answer["me_key"] == b64encode(session.me_key(naf_id(NAF))).decode()
    assert "tel:+15555550101" in answer["uss_list"]
    # The visited network would release the IMPI, but the home networks do not.
    assert answer.get("impi") == (session.impi if backend == "local" else None)
    assert visited.metric("requests_total", edge=edge, backend=backend, result=2001) == 1

    unknown = "AAAAAAAAAAAAAAAAAAAAAA==@" + session.btid.partition("@")[2]
    assert ask(visited, edge, unknown)["error_code"] == 5403


@pytest.mark.parametrize("backend", ["soap", "diameter"])
def test_a_home_bsf_serves_only_the_names_in_the_proxys_certificate(gateways, backend):
    home = gateways[backend]
    answer = gateways["local"].request(bootstrap(home).btid, naf=UNCERTIFIED)
    assert answer["error_code"] == 5402
    assert home.metric("requests_total", naf="visited", result=5402) == 1


def test_a_domain_without_a_route_is_5403(gateways):
    assert ask(gateways["local"], "diameter", "a@bsf.example.org")["error_code"] == 5403


@pytest.mark.parametrize(
    "backends", [("soap", "soap"), ("diameter", "diameter"), ("soap", "diameter")], ids="-".join
)
def test_two_gateways_routed_at_each_other_end_in_an_error(lab, backends):
    hosts, configs = ("a.example.net", "b.example.net"), (lab.config(), lab.config())
    doors = [diameter.listener(tls=True) for _ in hosts]
    for me, other in (0, 1), (1, 0):
        cert, key = lab.authority.issue(hosts[me], hosts[me])
        tls = {"cert": cert, "key": key, "ca": lab.ca}
        doors[me]["tls"].update(cert=cert, key=key)
        # Each dials the other, so there may be an election too.
        link = {**peer(hosts[other], doors[other]["listen"], tls=True), "tls": tls}
        url = f"https://{configs[other]['soap']['listen']}/GBAService"
        way = {"soap": {"url": url, "tls": tls}, "diameter": {"peers": [hosts[other]]}}
        config = configs[me]
        del config["bsf"]
        config["diameter"] = diameter.section(hosts[me], listener=[doors[me]], peer=[link])
        config["route"] = [{"domain": "*", "backend": backends[me], **way[backends[me]]}]
        config["naf"].append({"name": "other", "identities": [hosts[other]], "fqdns": ["*"]})
    gateways = [lab.serve(config, host) for config, host in zip(configs, hosts, strict=True)]
    wait_for_peer(gateways[0], hosts[1])
    wait_for_peer(gateways[1], hosts[0])

    assert gateways[0].request("a@bsf.example.org")["error_code"] == 5012
    assert gateways[1].metric("requests_total") == 1
    logs = "".join(gateway.log() for gateway in gateways)
    assert "form a loop" in logs or f"has already passed {hosts[0]}" in logs
