//! Forward authentication: a front end asks whether a request may pass, and passes it on itself.

use axum::body::Body;
use axum::extract::OriginalUri;
use axum::response::Response;
use http::header::HOST;
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::identity;
use super::reserved::Reserved;
use crate::edge::ua::refusal::{Reason, Refusal};
use crate::edge::ua::{INTENDED_IDENTITY, Subscriber};

const UNTRUSTED: Reason = Reason::Proxy(&("untrusted_front_end", StatusCode::FORBIDDEN));
const PLAINTEXT: Reason = Reason::Proxy(&("needs_tls", StatusCode::FORBIDDEN));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FrontEnd {
    Nginx,
    Envoy,
    Traefik,
    Caddy,
}

impl FrontEnd {
    /// Makes the head of the front end's question into that of the client's request.
    pub(super) fn restore(self, head: &mut Parts, is_trusted: bool) -> Result<(), Refusal> {
        if !is_trusted {
            let refusal = Refusal::new(UNTRUSTED, "only a listed front end may ask here");
            return Err(refusal.advise("add its address to trusted-proxies"));
        }
        // Envoy asks with the client's own method, path and host.
        if self == Self::Envoy {
            return Ok(());
        }
        let headers = &mut head.headers;
        head.method = only(headers, "x-forwarded-method", |it| Method::from_bytes(it).ok())?;
        // We would drop a fragment unseen, and the front end would pass it on.
        let target = |it: &[u8]| PathAndQuery::try_from(it).ok().filter(|_| !it.contains(&b'#'));
        head.uri = only(headers, "x-forwarded-uri", target)?.into();
        // The router has noted the question's own target, which is not what the client signed.
        head.extensions.remove::<OriginalUri>();
        let host = only(headers, "x-forwarded-host", |it| HeaderValue::from_bytes(it).ok())?;
        headers.insert(HOST, host);
        Ok(())
    }

    /// The answer that lets a request pass. It has every identity header, empty if need be: a front
    /// end replaces only those that it gets, and would pass on the client's own for the others.
    pub(super) fn approve(
        self,
        head: &Parts,
        bare: Option<&HeaderName>,
        reserved: &Reserved,
    ) -> Result<Response, Refusal> {
        let mut response = Response::new(Body::empty());
        let ours = response.headers_mut();
        for (name, value) in identity::headers(head.extensions.get::<Subscriber>(), bare) {
            ours.insert(name, value.unwrap_or(HeaderValue::from_static("")));
        }
        let foreign = head.headers.keys().filter(|name| {
            reserved.contains(name) && !ours.contains_key(*name) && !is_about_the_way(name)
        });
        let foreign: Vec<&str> = foreign.map(HeaderName::as_str).collect();
        if self == Self::Envoy {
            let empty = ours.iter().filter(|(_, value)| value.is_empty()).map(|it| it.0.as_str());
            let signed = ["authorization", INTENDED_IDENTITY.as_str()].map(str::to_owned);
            let unwanted = empty.chain(foreign).chain(signed.iter().map(String::as_str));
            let list = HeaderValue::try_from(unwanted.collect::<Vec<_>>().join(", "));
            ours.extend(
                list.map(|it| (HeaderName::from_static("x-envoy-auth-headers-to-remove"), it)),
            );
        } else if let Some(name) = foreign.iter().find(|name| !is_left_to_the_file(name)) {
            // We cannot have it removed, and no file could list every such name and spelling.
            let cause = format!("the header {name} could pass for one that names the user");
            return Err(Refusal::new(Reason::Malformed, cause));
        }
        Ok(response)
    }
}

/// A front end shows us no bodies, so nothing but TLS protects them.
pub(super) fn needs_tls() -> Refusal {
    Refusal::new(PLAINTEXT, "this service needs https").advise(
        "have the front end send X-Forwarded-Proto, or allow plain HTTP with qop = [\"auth\"]",
    )
}

/// What the front end itself says to the application.
fn is_about_the_way(name: &HeaderName) -> bool {
    let name = name.as_str();
    let own = ["for", "host", "method", "port", "proto", "server", "uri"];
    name.strip_prefix("x-forwarded-").is_some_and(|rest| own.contains(&rest))
        || ["x-real-ip", "x-request-id"].contains(&name)
}

/// What phones and balancers send in good faith. The front end's file removes these few.
fn is_left_to_the_file(name: &str) -> bool {
    [INTENDED_IDENTITY.as_str(), "forwarded", "x-forwarded-prefix", "x-forwarded-scheme"]
        .contains(&name)
}

/// With two such headers, one would be the client's.
fn only<T>(
    headers: &HeaderMap,
    name: &'static str,
    parse: impl FnOnce(&[u8]) -> Option<T>,
) -> Result<T, Refusal> {
    let mut lines = headers.get_all(name).iter();
    let line = lines.next().filter(|_| lines.next().is_none());
    line.and_then(|line| parse(line.as_bytes())).ok_or_else(|| {
        Refusal::new(Reason::Malformed, format!("the front end must send one valid {name} header"))
    })
}
