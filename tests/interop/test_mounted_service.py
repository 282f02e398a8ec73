"""examples/mounted_service.rs, with zeep as its NAF."""

import pytest
import requests
import zeep

from support.lab import NAF, ROOT
from support.process import free_port


@pytest.mark.parametrize("query", ["wsdl", "wsdl=2010"])
def test_only_the_caller_that_the_program_names_gets_a_key(lab, query):
    port, program = free_port(), ROOT / "target/debug/examples/mounted_service"
    lab.spawn("own", program, f"127.0.0.1:{port}", env={"NAF_TOKEN": "t"}).wait_for_port(port)
    session = requests.Session()
    wsdl = f"http://127.0.0.1:{port}/zn/GBAService?{query}"
    service = zeep.Client(wsdl, transport=zeep.Transport(session=session)).service

    def ask(fqdn):
        nafid = fqdn.encode() + bytes.fromhex("0100000002")
        return service.requestBootstrappingInfo(btid="example@bsf.example.net", nafid=nafid)

    with pytest.raises(zeep.exceptions.Fault, match="no NAF is listed"):
        ask(NAF)
    session.headers["Authorization"] = "Bearer t"
    assert ask(NAF).meKeyMaterial == bytes([7] * 32)
    with pytest.raises(zeep.exceptions.Fault, match="may not use"):
        ask("bank.example")
