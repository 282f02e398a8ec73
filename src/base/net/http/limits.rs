//! The layers that refuse a request before it reaches a route.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::RETRY_AFTER;
use http::{StatusCode, Version};
use http_body_util::BodyExt;
use tokio::sync::Semaphore;

use crate::base::net::descriptors::Descriptors;

/// The target and headers. A forwarded certificate chain needs a few kilobytes.
pub(super) const MAX_HEAD: usize = 32 * 1024;

/// Refuses a head that is over the limit, which hyper's buffer only roughly keeps.
pub(super) async fn limit_head(request: Request, next: Next) -> Response {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let lines = request.headers().iter();
    let lines = lines.map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    if target + lines.sum::<usize>() > MAX_HEAD {
        let text = format!("the target and headers are larger than {MAX_HEAD} bytes\n");
        return (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, text).into_response();
    }
    next.run(request).await
}

/// The file descriptors with which a proxy passes on the requests of one connection.
#[derive(Clone)]
pub(super) struct UpstreamDescriptors {
    /// The one that was set aside when the connection was accepted.
    own: Arc<Semaphore>,
    shared: Descriptors,
}

impl UpstreamDescriptors {
    pub(super) fn new(shared: Descriptors) -> Self {
        Self { own: Arc::new(Semaphore::new(1)), shared }
    }
}

/// Refuses an HTTP/2 stream for which no descriptor is left. HTTP/1 has one request at a time.
pub(super) async fn limit_streams(
    State(descriptors): State<UpstreamDescriptors>,
    request: Request,
    next: Next,
) -> Response {
    if request.version() <= Version::HTTP_11 {
        return next.run(request).await;
    }
    let own = descriptors.own.try_acquire_owned().ok();
    let spare = if own.is_some() { None } else { descriptors.shared.take_spare() };
    if own.is_none() && spare.is_none() {
        let text = "too many requests at once for the limit on open files\n";
        return (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")], text).into_response();
    }
    // The descriptor is in use until the response's body is dropped.
    let response = next.run(request).await;
    response.map(|body| Body::new(body.inspect_frame(move |_| _ = (&own, &spare))))
}
