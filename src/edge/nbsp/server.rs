//! The endpoint of Nbsp_GBA, on HTTP/2 and HTTP/1.1.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use axum::routing::any;
use axum::{Extension, Router};
use bytes::Bytes;
use http::header::{
    ACCEPT_ENCODING, ALLOW, CONTENT_ENCODING, CONTENT_TYPE, HOST, RETRY_AFTER, SERVER,
    WWW_AUTHENTICATE,
};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::api::{self, API, BASE, PATH};
use super::{answer, request};
use crate::base::net::balancer::CertificateHeader;
use crate::base::net::connection::Connection;
use crate::base::net::http::{read_body, step_aside};
use crate::base::time::Timestamp;
use crate::protocol::sbi::token::Verifier;
use crate::protocol::sbi::{ApiRoot, JSON, Problem};
use crate::zn::service::{Context, HttpCaller, Zn, via};
use crate::zn::{Error, Request};

/// A request with 64 GSIDs and the longest names has a tenth of this.
const MAX_BODY: usize = 16 * 1024;

const PUSH_PATH: &str = "/nbsp-gba/v1/push-info-retrieval";
const DOCUMENT_PATH: &str = "/nbsp-gba/v1/openapi.yaml";
const DOCUMENT: &str = include_str!("../../../openapi/nbsp-gba.yaml");

pub(crate) struct Edge {
    pub(crate) zn: Arc<Zn>,
    /// The `Server` of errors.
    pub(crate) product: HeaderValue,
    /// Where NAFs reach us, if that is not the address that they use.
    pub(crate) root: Option<ApiRoot>,
    /// Where listed balancers put the client's certificate.
    pub(crate) certificate_header: Option<CertificateHeader>,
    /// A reload replaces it.
    pub(crate) verifier: Arc<ArcSwapOption<Verifier>>,
}

/// An error, and the header that its status calls for.
struct Refusal(Box<Problem>, Option<(HeaderName, HeaderValue)>);

impl Edge {
    pub(crate) fn into_router(self) -> Router {
        let fallback = async |State(edge): State<Arc<Self>>, head: Parts| {
            other(&head).unwrap_or_else(|refusal| edge.refuse(refusal))
        };
        Router::new()
            .route(PATH, any(fallback).post(Self::retrieve))
            .fallback(fallback)
            .with_state(Arc::new(self))
    }

    /// The one operation, `bootstrapping-info-retrieval`.
    async fn retrieve(
        State(edge): State<Arc<Self>>,
        Extension(connection): Extension<Arc<Connection>>,
        request: http::Request<Body>,
    ) -> Response {
        let (head, body) = request.into_parts();
        let body = read_body(body, MAX_BODY).await;
        let body = body.map_err(|error| Problem::new(error.status(), "", error));
        // As on SOAP: under load, all connections read and then all answer.
        step_aside().await;

        let caller = HttpCaller::new(&connection, &head.headers, edge.certificate_header.as_ref());
        let context = caller.context("nbsp");
        let request = edge.admit(&context, &head, &connection).and_then(|()| decode(&head, body));
        let result = match request {
            Ok(request) => edge.serve(&context, request).await,
            Err(refusal) => Err(edge.reject(&context, refusal)),
        };
        match result {
            Ok(body) => reply(const { HeaderValue::from_static(JSON) }, body),
            Err(refusal) => {
                let mut response = edge.refuse(refusal);
                response.headers_mut().extend(context.id.header());
                response
            }
        }
    }

    /// A stranger's token and body are not worth the time that it takes to read them.
    fn admit(&self, context: &Context<'_>, head: &Parts, link: &Connection) -> Result<(), Refusal> {
        if !self.zn.knows(context.caller) {
            return Err(Problem::new(StatusCode::FORBIDDEN, "", "not listed").into());
        }
        let verifier = self.verifier.load();
        let Some(verifier) = &*verifier else { return Ok(()) };
        let names = context.caller.certificate_names();
        verifier.check(&head.headers, names, Timestamp::now()).map_err(|refusal| {
            let challenge = refusal.challenge(&self.realm(head, link)).try_into().ok();
            Refusal(refusal.problem().into(), challenge.map(|it| (WWW_AUTHENTICATE, it)))
        })
    }

    async fn serve(&self, context: &Context<'_>, request: Request) -> Result<String, Refusal> {
        let (btid, mut is_answered) = (request.btid.clone(), false);
        let write = |answer: &_| {
            is_answered = true;
            answer::write(answer)
        };
        match self.zn.serve_with(context, request, write).await {
            Ok((_, body)) => Ok(body),
            Err(error) => {
                let wait = || (RETRY_AFTER, HeaderValue::from_static("1"));
                let problem = api::problem(&error, !is_answered && self.zn.forwards(&btid));
                Err(Refusal(problem.into(), matches!(error, Error::Busy(_)).then(wait)))
            }
        }
    }

    /// Counts and audits a request that has not reached the policy.
    fn reject(&self, context: &Context<'_>, refusal: Refusal) -> Refusal {
        let cause = refusal.0.detail.clone().into();
        let error = match (refusal.0.status.as_u16(), &*refusal.0.cause) {
            (401 | 403, _) => Error::NotAuthorized(cause),
            (_, "MANDATORY_IE_MISSING") => Error::MissingValue(cause),
            _ => Error::InvalidValue(cause),
        };
        match self.zn.reject(context, error.clone()) {
            same if same == error => refusal,
            stranger => api::problem(&stranger, false).into(),
        }
    }

    fn refuse(&self, Refusal(problem, header): Refusal) -> Response {
        let mut response = reply(HeaderValue::from_static(Problem::MEDIA_TYPE), problem.write());
        *response.status_mut() = problem.status;
        response.headers_mut().insert(SERVER, self.product.clone());
        response.headers_mut().extend(header);
        response
    }

    /// The API's URI.
    fn realm(&self, head: &Parts, connection: &Connection) -> String {
        if let Some(root) = &self.root {
            return format!("{root}{BASE}");
        }
        let host = || Authority::try_from(head.headers.get(HOST)?.as_bytes()).ok();
        let authority = head.uri.authority().cloned().or_else(host);
        let authority = authority.map_or(connection.local.to_string(), |it| it.to_string());
        let scheme = if connection.tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{authority}{BASE}")
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self(problem.into(), None)
    }
}

fn decode(head: &Parts, body: Result<Bytes, Problem>) -> Result<Request, Refusal> {
    let body = body?;
    check_media_type(&head.headers)?;
    Ok(Request { via: via(&head.headers), ..request::read(&body).map_err(Problem::from)? })
}

fn check_media_type(headers: &HeaderMap) -> Result<(), Refusal> {
    let is = |line: &HeaderValue, expected: &str| {
        let essence = line.as_bytes().split(|&c| c == b';').next().unwrap_or_default();
        essence.trim_ascii().eq_ignore_ascii_case(expected.as_bytes())
    };
    let unsupported = |detail| Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "", detail);
    if !headers.get(CONTENT_TYPE).is_some_and(|line| is(line, JSON)) {
        return Err(unsupported("Content-Type must be application/json").into());
    }
    if headers.get(CONTENT_ENCODING).is_some_and(|line| !is(line, "identity")) {
        let accepted = (ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        return Err(Refusal(unsupported("the body must not be compressed").into(), Some(accepted)));
    }
    Ok(())
}

/// All but the one operation (TS 29.500 5.2.7.2).
fn other(head: &Parts) -> Result<Response, Refusal> {
    let refusal = |status, cause, allowed: Option<&'static str>| {
        let detail = format_args!("POST to {PATH}, or GET {DOCUMENT_PATH}");
        let allow = allowed.map(|methods| (ALLOW, HeaderValue::from_static(methods)));
        Err(Refusal(Problem::new(status, cause, detail).into(), allow))
    };
    let is_version = |it: &str| it.strip_prefix('v').is_some_and(|it| it.parse::<u8>().is_ok());
    let is_another_api = |path: &str| {
        let mut segments = path.split('/').skip(1);
        let api = segments.next().zip(segments.next());
        api.is_some_and(|api| is_version(api.1) && api != (API.name, "v1"))
    };
    match (&head.method, head.uri.path()) {
        (&Method::GET | &Method::HEAD, DOCUMENT_PATH) => {
            Ok(reply(HeaderValue::from_static("application/yaml"), DOCUMENT))
        }
        (&Method::POST, PUSH_PATH) => {
            Err(Problem::new(StatusCode::NOT_IMPLEMENTED, "", "GBA Push is not supported").into())
        }
        (&Method::POST, DOCUMENT_PATH) => {
            refusal(StatusCode::METHOD_NOT_ALLOWED, "", Some("GET, HEAD"))
        }
        (&Method::GET | &Method::HEAD, PATH | PUSH_PATH) => {
            refusal(StatusCode::METHOD_NOT_ALLOWED, "", Some("POST"))
        }
        (_, PATH | PUSH_PATH | DOCUMENT_PATH) => refusal(StatusCode::NOT_IMPLEMENTED, "", None),
        (_, path) if is_another_api(path) => refusal(StatusCode::BAD_REQUEST, "INVALID_API", None),
        _ => refusal(StatusCode::NOT_FOUND, "RESOURCE_URI_STRUCTURE_NOT_FOUND", None),
    }
}

fn reply(content_type: HeaderValue, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}
