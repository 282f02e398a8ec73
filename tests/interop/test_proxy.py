"""[[proxy]] in front of nginx, with curl, Python and `ue get` as handsets."""

import re
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
import requests

from support import ua
from support.lab import NAF, ROOT, UNKNOWN_BTID, listen
from support.process import free_port, run, wait_for
from support.ua import Digest, bootstrap, curl, password, port_of, proxy_section, send

BOTH = '"tel:+15555550101", "sip:alice@example.net"'
SHOWN = "asserted=$http_x_3gpp_asserted_identity|flags=$http_x_3gpp_authorization_flags"
SHOWN += "|$http_x_gba_type|$http_x_gba_key|$http_authorization"
APPLICATION = f"""
    underscores_in_headers on;
    location /whoami {{ return 200 '{SHOWN}'; }}
    location /cookies {{ return 200 $http_cookie; }}
    location / {{ root files; dav_methods PUT; client_max_body_size 0; }}
"""


def shown(identities=BOTH, gba_type="3g", key="me"):
    return f'asserted={identities}|flags="1", "2"|{gba_type}|{key}|'


def tls_protocol(suite):
    return bytes.fromhex(f"010001{suite:04x}")


@pytest.fixture(scope="module")
def site(shared_lab):
    """One gateway with a proxy for each purpose. `site.NAME` is that proxy's port."""
    lab, plain, secure = shared_lab, free_port(), free_port()
    certificate = (
        f"ssl_certificate {lab.folder}/server.pem; ssl_certificate_key {lab.folder}/server.key;"
    )
    listeners = f"listen 127.0.0.1:{plain}; listen 127.0.0.1:{secure} ssl; {certificate}"
    folder = ua.nginx(lab, "application", listeners + APPLICATION, plain)
    with socket.create_server(("127.0.0.1", 0)) as raw:
        raw.settimeout(60)
        raw_port = raw.getsockname()[1]
        sections = {
            "usual": proxy_section(plain, max_body=100_000, cache_age="1s"),
            "md5": proxy_section(plain, algorithms=["MD5"], qop=["auth"], cache_age="1h"),
            "brief": proxy_section(plain, nonce_lifetime="2s"),
            "limited": proxy_section(plain, address_rate_limit=2),
            "tls": proxy_section(
                plain,
                tls={"cert": "naf.pem", "key": "naf.key"},
                upstream=f"https://localhost:{secure}",
                upstream_tls={"ca": "ca.pem"},
            ),
            "balanced": proxy_section(
                plain, trusted_proxies=["127.0.0.1"], cipher_suite_header="X-SSL-Cipher"
            ),
            "raw": proxy_section(raw_port, qop=["auth"]),
            "impatient": proxy_section(raw_port, timeout="200ms"),
            "orphan": proxy_section(free_port()),
        }
        config = ua.config_with_cards(lab) | {"proxy": list(sections.values())}
        config["naf"][0]["fqdns"] = [NAF, "*.apps.example.net"]
        config["log"]["audit"] = True
        ports = {name: port_of(section) for name, section in sections.items()}
        yield SimpleNamespace(
            gateway=lab.serve(config), lab=lab, files=folder / "files", upstream=raw, **ports
        )


@pytest.fixture
def session(site):
    return bootstrap(site.gateway)


def read_until(connection, end):
    data = b""
    while end not in data:
        chunk = connection.recv(65536)
        assert chunk, f"closed after {data!r}"
        data += chunk
    return data


@pytest.mark.parametrize(
    ("proxy", "algorithm", "qop"), [("usual", "SHA-256", "auth-int"), ("md5", "MD5", "auth")]
)
def test_curl_reaches_nginx_and_a_replay_does_not(site, session, proxy, algorithm, qop):
    port = getattr(site, proxy)
    done = curl(port, "/whoami", session.btid, password(session))
    assert (done.status, done.body) == (200, shown())
    sent = re.search("> Authorization: (.*)", done.trace)[1]
    assert f"algorithm={algorithm}" in sent and f"qop={qop}," in sent

    replayed, _ = send(port, "/whoami", {"Authorization": sent})
    assert replayed.status == 401
    assert "stale=true" in replayed.headers["WWW-Authenticate"]


def test_a_wrong_key_or_an_unknown_btid_gets_a_new_challenge(site, session):
    for btid, secret in [
        (session.btid, password(session)[::-1]),
        (session.btid, password(session, fqdn="tv.apps.example.net")),
        (session.btid, password(session, tls_protocol(0x1301))),
        (UNKNOWN_BTID, password(session)),
    ]:
        done = curl(site.usual, "/whoami", btid, secret)
        assert (done.status, done.body) == (401, "bootstrap again\n")
        assert done.trace.lower().count(f'digest realm="3gpp-bootstrapping@{NAF}"') == 4
        assert "stale" not in done.trace


def test_an_expired_key_is_refused_although_it_is_cached(site):
    def signed_in_while_fresh():
        session = bootstrap(site.gateway, "short-lived")
        status = curl(site.md5, "/whoami", session.btid, password(session)).status
        return status == 200 and session

    session = wait_for(signed_in_while_fresh, "a sign-in within the key's life")
    wait_for(lambda: datetime.now(UTC) >= session.expires, "the key's expiry")
    assert curl(site.md5, "/whoami", session.btid, password(session)).status == 401


def test_a_revoked_key_stops_working(site, session):
    def status():
        return curl(site.usual, "/whoami", session.btid, password(session)).status

    assert status() == 200
    admin = "--admin", site.gateway.admin_url, "--token-file", "admin.token"
    site.lab.run("revoke", session.impi, *admin)
    time.sleep(1)  # cache-age
    assert status() == 401


def test_an_old_nonce_is_stale(site, session):
    digest = Digest(site.brief, session)
    time.sleep(2)  # nonce-lifetime
    response, _ = send(site.brief, "/whoami", digest.authorization("/whoami"))
    assert response.status == 401 and "stale=true" in response.headers["WWW-Authenticate"]


def test_a_forged_identity_does_not_reach_nginx(site, session):
    def get(*headers):
        options = [word for header in headers for word in ("-H", header)]
        return curl(site.usual, "/whoami", session.btid, password(session), *options)

    forged = get(
        'X-3GPP-Asserted-Identity: "tel:+1"',
        'x_3gpp_asserted_identity: "tel:+1"',
        'X-3GPP-Authorization_Flags: "9"',
        "X_GBA_Key: uicc",
        "Connection: X-3GPP-Asserted-Identity",
    )
    assert forged.body == shown()
    assert get('X-3GPP-Intended-Identity: "tel:+1"').status == 403
    for spelling in '"sip:alice@example.net"', "sip:alice@EXAMPLE.net":
        assert get(f"X-3GPP-Intended-Identity: {spelling}").body == shown('"sip:alice@example.net"')
    assert send(site.usual, "/whoami", {"X-3GPP-Asserted-Identity": '"tel:+1"'})[0].status == 401


def test_the_host_must_be_a_name_of_the_naf_as_last_loaded(site, session):
    def status(host):
        return curl(
            site.usual, "/whoami", session.btid, password(session, fqdn=host), host=host
        ).status

    assert [status("tv.apps.example.net"), status("new.example.net")] == [200, 421]
    site.gateway.config["naf"][0]["fqdns"] = [NAF, "new.example.net"]
    assert site.gateway.reload()
    assert [status("tv.apps.example.net"), status("new.example.net")] == [421, 200]


@pytest.mark.parametrize(
    ("card", "token", "uicc", "expected"),
    [
        ("2g", "3gpp-gba", False, shown(gba_type="2g")),
        ("digest", "3gpp-gba-digest", False, shown(gba_type="digest")),
        ("gba-u", "3gpp-gba", False, shown()),
        ("gba-u", "3gpp-gba-uicc", True, shown(key="uicc")),
        ("uicc-only", "3gpp-gba-uicc", True, shown(key="uicc")),
        ("uicc-only", "3gpp-gba", False, 403),
        ("gba-u", "3gpp-gba-uicc", False, 401),
        ("digest", "3gpp-gba", False, 401),
    ],
)
def test_each_realm_takes_its_own_key(site, card, token, uicc, expected):
    session = bootstrap(site.gateway, card)
    done = curl(site.usual, "/whoami", session.btid, password(session, uicc=uicc), "-A", token)
    assert expected == (done.body if done.status == 200 else done.status)


@pytest.mark.parametrize(
    ("suite", "options"),
    [
        (0x1303, ["--http2", "--tls13-ciphers", "TLS_CHACHA20_POLY1305_SHA256"]),
        (0xC02B, ["--http1.1", "--tls-max", "1.2", "--ciphers", "ECDHE-ECDSA-AES128-GCM-SHA256"]),
    ],
)
def test_inside_tls_the_cipher_suite_is_part_of_the_key(site, session, suite, options):
    def get(secret):
        trust = "--cacert", site.lab.ca
        return curl(site.tls, "/whoami", session.btid, secret, *trust, *options, scheme="https")

    assert get(password(session, tls_protocol(suite))).body == shown()
    assert get(password(session, tls_protocol(0x1301))).status == 401
    assert get(password(session)).status == 401


def test_the_cookies_of_http_2_arrive_on_one_line(site, session):
    options = "--cacert", site.lab.ca, "--http2", "--tls13-ciphers", "TLS_AES_128_GCM_SHA256"
    options += "-H", "Cookie: a=1", "-H", "Cookie: b=2"
    secret = password(session, tls_protocol(0x1301))
    done = curl(site.tls, "/cookies", session.btid, secret, *options, scheme="https")
    assert done.body == "a=1; b=2" and "< HTTP/2 200" in done.trace


def test_a_balancer_that_ends_tls_names_the_cipher_suite(site, session):
    port, (cert, key) = free_port(), site.lab.naf
    location = re.search(
        "```nginx\n(.*?)```", (ROOT / "docs/reference/proxy.md").read_text(), re.S
    )[1]
    server = f"listen 127.0.0.1:{port} ssl; ssl_certificate {cert}; ssl_certificate_key {key};"
    ua.nginx(site.lab, "balancer", server + location.replace("8081", str(site.balanced)), port)
    options = "--cacert", site.lab.ca, "--tls-max", "1.2", "-H", "X-SSL-Cipher: 1301"
    options += "--ciphers", "ECDHE-ECDSA-AES256-GCM-SHA384"
    secret = password(session, tls_protocol(0xC02C))
    assert curl(port, "/whoami", session.btid, secret, *options, scheme="https").body == shown()
    # The header counts only where the settings name it.
    claim = "-H", "X-SSL-Cipher: c02c"
    assert curl(site.usual, "/whoami", session.btid, secret, *claim).status == 401


def test_every_cipher_name_has_the_code_that_openssl_gives_it(site, session):
    source = (ROOT / "src/edge/ua/proxy/cipher_suite.rs").read_text()
    context = ssl.create_default_context()
    context.set_ciphers("ALL:@SECLEVEL=0")
    known = {it["name"]: it["id"] & 0xFFFF for it in context.get_ciphers()}
    names = [name for name in known if f'("{name}",' in source]
    assert len(names) >= 20
    for name in names:
        secret = password(session, tls_protocol(known[name]))
        header = "-H", f"X-SSL-Cipher: {name}"
        assert curl(site.balanced, "/whoami", session.btid, secret, *header).status == 200, name


def test_python_requests_signs_many_requests_with_one_nonce(site, session):
    client = requests.Session()
    client.auth = requests.auth.HTTPDigestAuth(session.btid, password(session))
    url = f"http://127.0.0.1:{site.md5}/whoami"
    responses = [client.get(url, headers={"Host": NAF}, timeout=60) for _ in range(3)]
    assert [(it.text, len(it.history)) for it in responses] == [(shown(), n) for n in (1, 0, 0)]


def test_auth_int_covers_both_bodies(site, session):
    digest, text = Digest(site.usual, session), b"<rules/>" * 10_000

    def put(signed, sent):
        authorization = digest.authorization("/rules", "PUT", signed)
        return send(site.usual, "/rules", authorization, "PUT", sent)[0].status

    assert put(text, text.upper()) == 401
    assert not (site.files / "rules").exists()
    assert put(text, iter([text[:100], text[100:]])) == 201
    for method, expected in ("GET", text), ("HEAD", b""):
        response, body = send(site.usual, "/rules", digest.authorization("/rules", method), method)
        assert (body, response.headers["Content-Length"]) == (expected, str(len(text)))
        assert f'rspauth="{digest.over("", expected)}"' in response.headers["Authentication-Info"]

    announced = digest.authorization("/rules", "PUT") | {"Content-Length": "100001"}
    assert send(site.usual, "/rules", announced, "PUT")[0].status == 413
    (site.files / "large").write_bytes(text * 2)
    response, body = send(site.usual, "/large", digest.authorization("/large"))
    assert (body, response.headers["Authentication-Info"]) == (text * 2, None)


def test_auth_passes_a_body_of_any_size(site, session):
    path = site.lab.folder / "upload"
    path.write_text("0123456789" * 1_000_000)
    assert curl(site.md5, "/upload", session.btid, password(session), "-T", path).status == 201
    assert curl(site.md5, "/upload", session.btid, password(session)).body == path.read_text()


@pytest.mark.parametrize(("method", "status"), [("HEAD", 200), ("GET", 204), ("GET", 304)])
def test_a_response_without_a_body_gains_no_length(site, session, method, status):
    headers = Digest(site.raw, session, "auth").authorization("/", method)
    with ThreadPoolExecutor(1) as pool:
        sent = pool.submit(send, site.raw, "/", headers, method)
        with site.upstream.accept()[0] as application:
            application.settimeout(60)
            read_until(application, b"\r\n\r\n")
            application.sendall(b"HTTP/1.1 %d -\r\nConnection: close\r\n\r\n" % status)
            response, _ = sent.result()
    assert (response.status, response.headers["Content-Length"]) == (status, None)


def test_head_on_http2_gets_the_challenge_and_no_body(site):
    options = "-sS", "--head", "--http2-prior-knowledge", "--header", f"Host: {NAF}"
    head = run("curl", *options, f"http://127.0.0.1:{site.usual}/").stdout
    assert head.startswith("HTTP/2 401") and "www-authenticate: Digest" in head


def test_auth_streams_both_ways_and_the_application_sees_only_our_word(site, session):
    target = '/simservs/../users/sip:a@b/~~/rule%5b@id="x"%5d?xmlns(cp=urn:x)'
    headers = Digest(site.raw, session, "auth").authorization(target, "POST") | {
        "Host": f"{NAF}:80",
        "Transfer-Encoding": "chunked",
        "Trailer": "X-3GPP-Asserted-Identity",
        "Connection": "X-Hop, Upgrade",
        "If-Match": '"kept"',
    }
    forged = "X-Hop Upgrade Proxy Forwarded X-Forwarded-For X_Forwarded_Host X.GBA.IMPI "
    forged += "X-GBA-Authn-Context-Class x_3gpp_intended_identity Proxy-Authorization"
    headers |= dict.fromkeys(forged.split(), "forged")
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())

    with socket.create_connection(("127.0.0.1", site.raw), 60) as client:
        client.sendall(f"POST {target} HTTP/1.1\r\n{head}\r\n5\r\nfirst\r\n".encode())
        with site.upstream.accept()[0] as application:
            application.settimeout(60)
            seen = read_until(application, b"first")
            client.sendall(b"4\r\nlast\r\n0\r\nX-3GPP-Asserted-Identity: forged\r\n\r\n")
            seen += read_until(application, b"\r\n0\r\n\r\n")
            application.sendall(
                b"HTTP/1.0 200 OK\r\nConnection: X-Hop\r\nX-Hop: 1\r\nEtag: kept\r\n\r\nearly"
            )
            answer = read_until(client, b"early")
        answer += read_until(client, b"0\r\n\r\n")

    request_line, *lines = seen.decode().split("\r\n\r\n")[0].split("\r\n")
    fields = {name.lower(): value for name, value in (line.split(": ", 1) for line in lines)}
    assert request_line == f"POST {target} HTTP/1.1"
    assert b"forged" not in seen
    assert datetime.fromisoformat(fields.pop("x-gba-expires")) == session.expires
    assert fields.pop("x-request-id") in site.gateway.log()
    assert datetime.fromisoformat(fields.pop("x-gba-bootstrapped")) <= datetime.now(UTC)
    assert fields == {
        "host": f"{NAF}:80",
        "if-match": '"kept"',
        "transfer-encoding": "chunked",
        "via": "1.1 zn-gateway",
        "x-forwarded-for": "127.0.0.1",
        "x-forwarded-host": f"{NAF}:80",
        "x-forwarded-proto": "http",
        "x-3gpp-asserted-identity": BOTH,
        "x-3gpp-authorization-flags": '"1", "2"',
        "x-gba-impi": session.impi,
        "x-gba-bsf": "bsf.example.net",
        "x-gba-type": "3g",
        "x-gba-key": "me",
    }
    assert answer.startswith(b"HTTP/1.1 200") and b"Etag: kept" in answer
    assert b"X-Hop" not in answer


def test_a_broken_upload_is_not_blamed_on_the_application(site, session):
    headers = Digest(site.md5, session, "auth").authorization("/broken", "PUT")
    headers["Transfer-Encoding"] = "chunked"
    assert send(site.md5, "/broken", headers, "PUT", b"2\r\nok\r\nnot a size\r\n")[0].status == 400
    assert not (site.files / "broken").exists()


def test_an_application_that_is_silent_or_down(site, session):
    assert curl(site.impatient, "/", session.btid, password(session)).status == 504
    site.upstream.accept()[0].close()
    assert curl(site.orphan, "/", session.btid, password(session)).status == 502
    for reason in "upstream", "upstream_timeout":
        assert site.gateway.metric("proxy_requests_total", naf="portal", reason=reason) == 1


def test_invented_btids_from_one_address_are_limited(site):
    statuses = [curl(site.limited, "/", UNKNOWN_BTID, "key").status for _ in range(6)]
    assert statuses[:2] == [401, 401] and 503 in statuses


def test_the_proxy_asks_zn_once_as_its_naf_and_logs_no_key(site, session):
    before = site.gateway.metric("requests_total", edge="ua", naf="portal")
    with ThreadPoolExecutor(8) as pool:
        done = pool.map(
            lambda _: curl(site.md5, "/whoami", session.btid, password(session)), range(8)
        )
        assert {it.status for it in done} == {200}
    assert site.gateway.metric("requests_total", edge="ua", naf="portal") == before + 1

    def audited(what):
        lines = site.gateway.log().splitlines()
        return sum(session.btid in it and what in it and "127.0.0.1" in it for it in lines)

    wait_for(lambda: audited("signed in") == 8, "the audit record")
    assert audited("key released") == 1
    assert password(session) not in site.gateway.log()


@pytest.mark.parametrize(
    ("card", "expected"),
    [
        ("gba-me", shown()),
        ("uicc-only", shown(key="uicc")),
        ("2g", shown(gba_type="2g")),
        ("digest", shown(gba_type="digest")),
    ],
)
def test_ue_get_plays_every_handset(site, card, expected):
    for scheme, port in ("http", site.usual), ("http", site.md5), ("https", site.tls):
        assert ua.ue_get(site.gateway, card, f"{scheme}://{NAF}/whoami", port).stdout == expected


def test_ue_get_reports_a_refusal(site):
    url, identity = f"http://{NAF}/whoami", ("--identity", "tel:+1")
    done = ua.ue_get(site.gateway, "gba-me", url, site.usual, "-i", *identity, check=False)
    assert done.returncode == 1 and done.stdout.startswith("HTTP/1.1 403")


@pytest.mark.parametrize(
    ("realm", "reply", "complaint"),
    [
        ("bank.example", "return 200;", "no key for the realm"),
        (NAF, "return 200;", "no rspauth"),
        (NAF, "add_header Authentication-Info rspauth=00; return 200;", "rspauth is wrong"),
        (NAF, "", "asks for a new bootstrap"),
    ],
)
def test_ue_get_believes_no_naf_that_lacks_the_key(site, realm, reply, complaint):
    port, challenge = free_port(), f'Digest realm="3GPP-bootstrapping@{realm}", nonce=1, qop=auth'
    server = f"""listen 127.0.0.1:{port}; location / {{
        if ($http_authorization ~ {"." if reply else "never"}) {{ {reply} }}
        add_header WWW-Authenticate '{challenge}' always; return 401; }}"""
    ua.nginx(site.lab, f"impostor-{port}", server, port)
    done = ua.ue_get(site.gateway, "gba-me", f"http://{NAF}/", port, check=False)
    assert done.returncode == 1 and complaint in done.stderr


def test_any_node_takes_any_nonce_and_none_a_replay(lab):
    """One node is the BSF. The other is a proxy alone, which asks the first over SOAP."""
    redis_port, upstream = free_port(), free_port()
    redis = lab.spawn(
        "redis", "redis-server", "--bind", "127.0.0.1", "--port", redis_port, "--save", ""
    )
    redis.wait_for_port(redis_port)
    ua.nginx(lab, "application", f"listen 127.0.0.1:{upstream};" + APPLICATION, upstream)
    store = {"urls": [f"redis://127.0.0.1:{redis_port}"], "plaintext": True}
    store["seal-key"] = "seal.key"

    config = ua.config_with_cards(lab) | {"proxy": [proxy_section(upstream, cache_age="1h")]}
    config["bsf"]["store"] = store | {"kind": "redis"}
    bsf = lab.serve(config)
    tls = {"cert": "naf.pem", "key": "naf.key", "ca": "ca.pem"}
    edge = lab.serve(
        {
            "admin": {"listen": listen(), "plaintext": True},
            "naf": config["naf"],
            "route": [{"domain": "*", "backend": "soap", "url": bsf.soap_url, "tls": tls}],
            "proxy": [proxy_section(upstream, cache_age="1h", redis=store)],
        },
        "edge",
    )
    ports = [port_of(node.config["proxy"][0]) for node in (bsf, edge)]
    session = bootstrap(bsf)

    def status(port, authorization):
        return send(port, "/whoami", authorization)[0].status

    for challenger, other in ports, ports[::-1]:
        signed = Digest(challenger, session).authorization("/whoami")
        assert [status(port, signed) for port in (other, challenger, other)] == [200, 401, 401]

    digest = Digest(ports[0], session)
    with ThreadPoolExecutor(8) as pool:
        statuses = pool.map(status, ports * 4, [digest.authorization("/whoami")] * 8)
        assert sorted(statuses) == [200] + [401] * 7

    redis.kill()
    assert [status(port, digest.authorization("/whoami")) for port in ports] == [503, 503]
    wait_for(lambda: not edge.is_ready(), "the proxy's node to report its store")
