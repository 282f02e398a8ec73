//! The WSDL and the schemas, which are built into the binary.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Extension, OriginalUri, Path, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::{ALLOW, CONTENT_TYPE, HOST};
use http::uri::Authority;
use http::{HeaderMap, StatusCode, Uri};

use crate::base::net::connection::Connection;
use crate::edge::soap::envelope::Version;
use crate::protocol::xml;

pub(crate) const PATH: &str = "/GBAService";

const WSDL: &str = include_str!("../../../../wsdl/GBAService.wsdl");

/// The address that stands in the file.
const PLACEHOLDER: &str = "https://localhost:8443/GBAService";

macro_rules! schemas {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("../../../../schemas/", $name)))),*] };
}

const SCHEMAS: &[(&str, &str)] = schemas![
    "3gpp-gba-authentication-context-v1.0.xsd",
    "3gpp-gba-liberty-authn-context-gbaonefactor-reg-1.0.xsd",
    "3gpp-gba-liberty-authn-context-gbaonefactor-unreg-1.0.xsd",
    "3gpp-gba-liberty-authn-context-gbatwofactor-reg-1.0.xsd",
    "3gpp-gba-liberty-authn-context-gbatwofactor-unreg-1.0.xsd",
    "3gpp-gba-saml-authn-context-gbaonefactor-reg-1.0.xsd",
    "3gpp-gba-saml-authn-context-gbaonefactor-unreg-1.0.xsd",
    "3gpp-gba-saml-authn-context-gbatwofactor-reg-1.0.xsd",
    "3gpp-gba-saml-authn-context-gbatwofactor-unreg-1.0.xsd",
    "3gpp-gba-saml-authn-context-types-1.0.xsd",
    "authn-context.xsd",
    "guss-r6.xsd",
    "guss-r7.xsd",
    "ub.xsd",
];

pub(super) fn router<S: Clone + Send + Sync + 'static>(public_url: Option<String>) -> Router<S> {
    Router::new()
        .route(PATH, get(wsdl))
        .route("/schemas/{name}", get(schema))
        .with_state(public_url)
}

async fn wsdl(
    State(public_url): State<Option<String>>,
    connection: Option<Extension<Arc<Connection>>>,
    OriginalUri(uri): OriginalUri,
    headers: HeaderMap,
) -> Response {
    // .NET's tools ask for ?singleWsdl.
    let query = uri.query().unwrap_or_default().trim_end_matches('=').to_ascii_lowercase();
    if !matches!(query.as_str(), "wsdl" | "singlewsdl") {
        let advice = "POST a SOAP request here, or GET ?wsdl\n";
        return (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, "POST")], advice).into_response();
    }
    let mut address = String::new();
    xml::push_text(
        &mut address,
        &public_url
            .unwrap_or_else(|| own_url(connection.as_ref().map(|it| &*it.0), &uri, &headers)),
    );
    document(WSDL.replace(PLACEHOLDER, &address))
}

async fn schema(Path(name): Path<String>) -> Response {
    match SCHEMAS.iter().find(|(known, _)| *known == name) {
        Some((_, text)) => document(*text),
        None => StatusCode::NOT_FOUND.into_response(),
    }
}

pub(crate) async fn not_found() -> (StatusCode, String) {
    let text = format!("the service is at {PATH}, and its description at {PATH}?wsdl\n");
    (StatusCode::NOT_FOUND, text)
}

fn document(text: impl IntoResponse) -> Response {
    ([(CONTENT_TYPE, Version::Soap11.content_type())], text).into_response()
}

/// The address by which the client reached us. In a program's own server we see no connection.
fn own_url(connection: Option<&Connection>, uri: &Uri, headers: &HeaderMap) -> String {
    let forwarded = |name| connection?.forwarded_header(headers, name);
    let is_https = forwarded("x-forwarded-proto")
        .map_or(connection.is_none_or(|it| it.tls.is_some()), |scheme| {
            scheme.eq_ignore_ascii_case("https")
        });
    let host = forwarded("x-forwarded-host")
        .or_else(|| uri.authority().map(Authority::as_str))
        .or_else(|| headers.get(HOST)?.to_str().ok())
        .filter(|host| host.parse::<Authority>().is_ok() && !host.contains('@'))
        .map(str::to_owned)
        .or_else(|| Some(connection?.local.to_string()))
        .unwrap_or_else(|| "localhost".into());
    format!("{}://{host}{}", if is_https { "https" } else { "http" }, uri.path())
}
