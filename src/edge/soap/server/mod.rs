//! The `GBAService` endpoint.

mod caller;
mod documents;
mod fault;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod package;
mod reply;
mod request;
mod response;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use axum::routing::post;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue};
use memchr::memmem;

pub use self::caller::Caller;
pub(crate) use self::documents::{PATH, not_found};

use self::fault::{Fault, Kind};
use self::package::{MAX_BODY, Package};
use super::Wsdl;
use super::envelope::{Envelope, Version};
use super::media::MediaType;
use crate::base::net::balancer::CertificateHeader;
use crate::base::net::connection::Connection;
use crate::base::net::http::{BodyError, read_body, step_aside};
use crate::protocol::xml::{self, Document};
use crate::zn::service::{Context, HttpCaller, RequestId, Zn, via};
use crate::zn::{Error, Request};

#[derive(Default)]
pub(crate) struct Settings {
    /// The address in the served WSDL.
    pub(crate) public_url: Option<String>,
    /// Where listed balancers put the client's certificate.
    pub(crate) certificate_header: Option<CertificateHeader>,
}

/// The routes of the gateway's own listener, and of a program that mounts a `GbaService`.
pub(crate) fn router<S: Clone + Send + Sync + 'static>(
    settings: Settings,
    zn: Arc<Zn>,
) -> Router<S> {
    let Settings { public_url, certificate_header } = settings;
    let edge = Arc::new(Edge { zn, certificate_header });
    documents::router(public_url).route(PATH, post(operation).with_state(edge))
}

struct Edge {
    zn: Arc<Zn>,
    certificate_header: Option<CertificateHeader>,
}

/// `requestBootstrappingInfo`.
async fn operation(State(edge): State<Arc<Edge>>, request: http::Request<Body>) -> Response {
    let (mut head, body) = request.into_parts();
    let body = read_body(body, MAX_BODY).await;
    // Under load all connections so read first and then all answer, with the code of each half
    // still in the processor's cache.
    step_aside().await;

    // Our own listener gives us the connection. A program's own server names the caller instead.
    let mut named = head.extensions.remove::<Caller>();
    let proven = head.extensions.get::<Arc<Connection>>().map(|connection| {
        HttpCaller::new(connection, &head.headers, edge.certificate_header.as_ref())
    });
    let context = match &proven {
        Some(caller) => caller.context("soap"),
        None => caller::context(named.as_mut(), &head.headers),
    };
    respond(&edge.zn, &context, &head.headers, body).await
}

async fn respond(
    zn: &Zn,
    context: &Context<'_>,
    headers: &HeaderMap,
    body: Result<bytes::Bytes, BodyError>,
) -> Response {
    let media = MediaType::of(headers);
    let mut envelope = Envelope::new(Version::announced_by(media));
    // A stranger's body is not worth the time that it takes to parse.
    let request = match &body {
        _ if !zn.knows(context.caller) => Err(Error::NotAuthorized("not listed".into()).into()),
        Ok(body) => decode(body, media, headers, &mut envelope),
        Err(error) => Err(Fault::http(error.status(), error.to_string())),
    };
    if let (None, Ok(body)) = (envelope.wsdl, &body) {
        envelope.wsdl = guess_wsdl(body, headers);
    }
    let result = match request {
        Ok(request) => zn.serve(context, request).await.map_err(Fault::from),
        Err(fault) => Err(match zn.reject(context, fault.error) {
            stranger @ Error::NotAuthorized(_) => stranger.into(),
            error => Fault { error, kind: fault.kind },
        }),
    };
    match result {
        Ok(answer) => reply(envelope.version, response::write(&answer, &envelope)),
        Err(fault) => refuse(&fault, envelope, context.id),
    }
}

fn decode(
    body: &[u8],
    media: MediaType<'_>,
    headers: &HeaderMap,
    envelope: &mut Envelope,
) -> Result<Request, Fault> {
    let invalid = |error: xml::XmlError| Error::InvalidValue(error.to_string().into());
    let body = package::inflate(body, headers)?;
    let package = Package::open(&body, media)?;
    let text = xml::decode(&package.xml, package.charset).map_err(invalid)?;
    let document = Document::parse(&text).map_err(invalid)?;
    let request = request::read(envelope.read(&document)?, |url| package.attachment(url))?;
    Ok(Request { via: via(headers), ..request })
}

/// The WSDL whose namespace stands in a body that was not parsed as far as its operation. A
/// generated client knows a fault only in its own namespace, and a stranger's is no exception.
fn guess_wsdl(body: &[u8], headers: &HeaderMap) -> Option<Wsdl> {
    let mut body = package::inflate(body, headers).ok()?.into_owned();
    // Without its zero bytes, a namespace in UTF-16 is ASCII.
    body.retain(|&byte| byte != 0);
    Wsdl::ALL.into_iter().find(|wsdl| memmem::find(&body, wsdl.namespace().as_bytes()).is_some())
}

fn reply(version: Version, message: String) -> Response {
    let mut response = Response::new(Body::from(message));
    let content_type = match version {
        Version::Soap11 => const { HeaderValue::from_static(Version::Soap11.content_type()) },
        Version::Soap12 => const { HeaderValue::from_static(Version::Soap12.content_type()) },
    };
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}

fn refuse(fault: &Fault, mut envelope: Envelope, id: RequestId<'_>) -> Response {
    // SOAP 1.2 Part 1, Appendix A: the one form that every node can read.
    if matches!(fault.kind, Kind::VersionMismatch) {
        envelope = Envelope::new(Version::Soap11);
    }
    let mut response = reply(envelope.version, fault.write(&envelope));
    *response.status_mut() = fault.status(envelope.version);
    let headers = response.headers_mut();
    headers.extend(id.header());
    if matches!(fault.error, Error::Busy(_)) {
        headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}
