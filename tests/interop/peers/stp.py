"""Osmocom's signalling transfer point, between the gateway and the HLR."""

BSF_POINT_CODE = 1
HLR_POINT_CODE = 2
ROUTING_CONTEXT = 7

_BSF_ON_IPA = f"""\
 as zn-gateway ipa
  routing-key 0 {BSF_POINT_CODE}
  point-code override dpc {HLR_POINT_CODE}"""

_BSF_ON_M3UA = f"""\
 asp gateway 0 {{port}} m3ua
  remote-ip 127.0.0.1
 as zn-gateway m3ua
  asp gateway
  traffic-mode override
  routing-key {ROUTING_CONTEXT} {BSF_POINT_CODE}
 listen m3ua {{port}}
  local-ip 127.0.0.1"""


def configuration(ipa_port: int, m3ua_port: int | None) -> str:
    """The HLR joins over IPA. So does the gateway, unless there is a port for M3UA."""
    # The console's port is fixed, so each STP gets a loopback address of its own for it.
    return f"""\
log stderr
 logging color 0
 logging level set-all notice
line vty
 bind 127.77.{ipa_port // 256}.{ipa_port % 256}
cs7 instance 0
 point-code format 14
 network-indicator national
{_BSF_ON_M3UA.format(port=m3ua_port) if m3ua_port else _BSF_ON_IPA}
 as hlr ipa
  routing-key 0 {HLR_POINT_CODE}
  point-code override dpc {BSF_POINT_CODE}
 route-table system
  update route {BSF_POINT_CODE} 16383 linkset zn-gateway
  update route {HLR_POINT_CODE} 16383 linkset hlr
 listen ipa {ipa_port}
  local-ip 127.0.0.1
  accept-asp-connections dynamic-permitted
"""
