//! The WSDLs and the schemas, which are built into the binary.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Extension, OriginalUri, Path, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::{ALLOW, CONTENT_TYPE, HOST};
use http::uri::Authority;
use http::{HeaderMap, StatusCode, Uri};

use crate::base::net::connection::Connection;
use crate::edge::soap::Wsdl;
use crate::edge::soap::envelope::Version;
use crate::protocol::xml;

pub(crate) const PATH: &str = "/GBAService";

const WSDL_2007: &str = include_str!("../../../../wsdl/GBAService.wsdl");
const WSDL_2010: &str = include_str!("../../../../wsdl/GBAService-2010.wsdl");

/// The address that stands in the files.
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
    "guss-r9.xsd",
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
    let query = uri.query().unwrap_or_default().to_ascii_lowercase();
    let mut parameters = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    // .NET's tools ask for ?singleWsdl.
    let Some((_, year)) = parameters.find(|(name, _)| matches!(*name, "wsdl" | "singlewsdl"))
    else {
        let advice = "POST a SOAP request here, or GET ?wsdl=2010\n";
        return (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, "POST")], advice).into_response();
    };
    // Clients that were made for the 2007 WSDL fetch it without a year each time that they start.
    let text = match if year.is_empty() { Ok(Wsdl::V2007) } else { year.parse() } {
        Ok(Wsdl::V2007) => WSDL_2007,
        Ok(Wsdl::V2010) => WSDL_2010,
        Err(_) => {
            let advice = "there is no such WSDL: GET ?wsdl=2010 or ?wsdl=2007\n";
            return (StatusCode::NOT_FOUND, advice).into_response();
        }
    };
    let mut address = String::new();
    xml::push_text(
        &mut address,
        &public_url
            .unwrap_or_else(|| own_url(connection.as_ref().map(|it| &*it.0), &uri, &headers)),
    );
    document(text.replace(PLACEHOLDER, &address))
}

async fn schema(Path(name): Path<String>) -> Response {
    match SCHEMAS.iter().find(|(known, _)| *known == name) {
        Some((_, text)) => document(*text),
        None => StatusCode::NOT_FOUND.into_response(),
    }
}

pub(crate) async fn not_found() -> (StatusCode, String) {
    let text = format!("the service is at {PATH}, and its description at {PATH}?wsdl=2010\n");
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
