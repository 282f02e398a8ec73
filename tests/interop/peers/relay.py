"""freeDiameter as a relay."""

from collections.abc import Mapping

from support.lab import Lab
from support.process import Process

HOST = "relay.example.net"

# freeDiameter wants an address outside 127/8 for its CER. Only SCTP binds to it.
ADDRESS = "192.0.2.1"


def start_relay(
    lab: Lab, peers: Mapping[str, str | None], *, tls: bool = False, sctp_port: int = 0
) -> Process:
    """Dials each peer that has an address, and waits until those are open.

    It listens only with `sctp_port`, which is for a guest whose loopback has ADDRESS.
    """
    cert, key = lab.authority.issue("relay", HOST)
    lines = [
        f'Identity = "{HOST}"; Realm = "example.net";',
        f'TLS_Cred = "{cert}", "{key}"; TLS_CA = "{lab.ca}"; TLS_DH_Bits = 512;',
        f"Port = {sctp_port}; SecPort = 0; {'No_TCP' if sctp_port else 'No_SCTP'}; No_IPv6;",
        f'ListenOn = "{ADDRESS}"; TcTimer = 2;',
    ]
    for host, address in peers.items():
        ip, _, port = (address or "").rpartition(":")
        where = f'ConnectTo = "{ip}"; Port = {port};' if address else ""
        lines.append(f'ConnectPeer = "{host}" {{ {where} {"" if tls else "No_TLS;"} }};')
    (lab.folder / "relay.conf").write_text("\n".join(lines))
    relay: Process = lab.spawn("relay", "freeDiameterd", "-c", "relay.conf")
    for host in (host for host, address in peers.items() if address):
        relay.wait_for_log(f"-> 'STATE_OPEN'\t'{host}'")
    return relay
