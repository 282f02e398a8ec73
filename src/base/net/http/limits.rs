//! The layers that refuse a request before it reaches a route.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::ok;
use futures_util::{FutureExt, TryFutureExt};
use http::header::RETRY_AFTER;
use http::{StatusCode, Version};
use http_body_util::BodyExt;
use tokio::sync::Semaphore;
use tower::Service;

use super::middleware::Reply;
use crate::base::net::descriptors::Descriptors;

/// The target and headers. A forwarded certificate chain needs a few kilobytes.
pub(super) const MAX_HEAD: usize = 32 * 1024;

/// Refuses a head that is over the limit, which hyper's buffer only roughly keeps.
pub(super) fn limit_head<S>(request: Request, next: &mut S) -> impl Future<Output = Reply> + use<S>
where
    S: Service<Request, Response = Response, Error = Infallible>,
{
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let lines = request.headers().iter();
    let lines = lines.map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    if target + lines.sum::<usize>() > MAX_HEAD {
        let text = format!("the target and headers are larger than {MAX_HEAD} bytes\n");
        return ok((StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, text).into_response())
            .left_future();
    }
    next.call(request).right_future()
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

/// Refuses an HTTP/2 stream for which no descriptor is left.
pub(super) fn limit_streams<S>(
    descriptors: &UpstreamDescriptors,
    request: Request,
    next: &mut S,
) -> impl Future<Output = Reply> + use<S>
where
    S: Service<Request, Response = Response, Error = Infallible>,
{
    // HTTP/1 has one request at a time, so the connection's own descriptor is enough.
    if request.version() <= Version::HTTP_11 {
        return next.call(request).left_future();
    }
    let own = descriptors.own.clone().try_acquire_owned().ok();
    let spare = if own.is_some() { None } else { descriptors.shared.take_spare() };
    let reply = if own.is_some() || spare.is_some() {
        // The descriptor is in use until the response's body is dropped.
        let hold = move |body: Body| Body::new(body.inspect_frame(move |_| _ = (&own, &spare)));
        next.call(request).map_ok(|response| response.map(hold)).left_future()
    } else {
        let text = "too many requests at once for the limit on open files\n";
        let refusal = (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")], text);
        ok(refusal.into_response()).right_future()
    };
    reply.right_future()
}
