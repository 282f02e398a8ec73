"""The service provider's side of idp.py, one step for each run.

sp.py metadata                       prints what the identity provider must know of us
sp.py request IDP_METADATA           prints a request's id, and the URL for the handset
sp.py accept IDP_METADATA ID < FORM  checks the form that the handset got from that URL
"""

# pysaml2 has no type annotations.
# mypy: disable-error-code="import-untyped"

import html
import re
import sys

from saml2 import BINDING_HTTP_POST
from saml2.client import Saml2Client
from saml2.config import SPConfig
from saml2.metadata import entity_descriptor

URL = "https://sp.example.com"
GBA_CLASSES = "urn:3gpp:gba:ac:saml:2007-08:classes:"


def service_provider(*idp_metadata: str) -> Saml2Client:
    service = {
        "endpoints": {"assertion_consumer_service": [(f"{URL}/acs", BINDING_HTTP_POST)]},
        "want_assertions_signed": True,
        "want_response_signed": False,
    }
    settings = {"entityid": URL, "service": {"sp": service}, "metadata": {"local": idp_metadata}}
    return Saml2Client(SPConfig().load(settings))


def accept(client: Saml2Client, request_id: str, form: str) -> None:
    field = re.search(r'name="SAMLResponse" value="([^"]*)"', form)
    if not field:
        sys.exit("the form has no SAMLResponse")
    response = client.parse_authn_request_response(
        html.unescape(field[1]), BINDING_HTTP_POST, outstanding={request_id: "/"}
    )
    class_ref = response.assertion.authn_statement[0].authn_context.authn_context_class_ref.text
    if not class_ref.startswith(GBA_CLASSES):
        sys.exit(f"not a sign-in by SIM: {class_ref}")
    print(response.name_id.text, class_ref)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["metadata"]:
            print(entity_descriptor(service_provider().config))
        case ["request", metadata]:
            request_id, redirect = service_provider(metadata).prepare_for_authenticate()
            print(request_id, dict(redirect["headers"])["Location"])
        case ["accept", metadata, request_id]:
            accept(service_provider(metadata), request_id, sys.stdin.read())
        case _:
            sys.exit(__doc__)
