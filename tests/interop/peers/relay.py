"""freeDiameter as a relay."""

from collections.abc import Mapping

from support.lab import Lab
from support.process import Process

HOST = "relay.example.net"


def start_relay(
    lab: Lab, peers: Mapping[str, str | None], *, tls: bool = False, sctp_port: int = 0
) -> Process:
    """Dials each peer that has an address, and waits until those are open.

    freeDiameter listens on every address or on none, so `sctp_port` is for a guest of its own.
    """
    cert, key = lab.authority.issue("relay", HOST)
    lines = [
        f'Identity = "{HOST}"; Realm = "example.net";',
        f'TLS_Cred = "{cert}", "{key}"; TLS_CA = "{lab.ca}"; TLS_DH_Bits = 512;',
        f"Port = {sctp_port}; SecPort = 0; {'No_TCP' if sctp_port else 'No_SCTP'}; No_IPv6;",
        "TcTimer = 2;",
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
