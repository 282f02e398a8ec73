//! One listener for Ub and several proxies, told apart by host and path.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use http::header::HOST;
use http::uri::Authority;
use http::{Method, StatusCode, Version};

use crate::base::net::connection::Connection;
use crate::edge::ua::proxy::Proxy;
use crate::edge::ub;

/// The BSF's end of Ub, and the host names that it goes by.
#[derive(Clone)]
pub(super) struct Ub {
    pub(super) edge: Arc<ub::Edge>,
    pub(super) names: Vec<String>,
}

/// It has Ub or a proxy at least.
pub(super) struct Port {
    pub(super) ub: Option<Ub>,
    pub(super) proxies: Vec<Proxy>,
}

impl Port {
    /// Ub and the proxies take every path and method, so the router has only its fallback.
    pub(super) fn into_router(self) -> Router {
        // A handler's responses would gain a `Content-Length`, which is wrong for an application's
        // answer to HEAD and for its 204 or 304. Those of a service stay as they are.
        Router::new().fallback_service(dispatch.with_state(Arc::new(self)))
    }

    /// The proxy that is to answer, or `None` for Ub. Each checks the request again for itself.
    fn choose(&self, request: &Request) -> Option<&Proxy> {
        if self.ub.is_none() && self.proxies.len() == 1 {
            return self.proxies.first();
        }
        let named = || Authority::try_from(request.headers().get(HOST)?.as_bytes()).ok();
        let authority = request.uri().authority().cloned().or_else(named);
        let host = authority.as_ref().map_or("", |it| it.host().trim_end_matches('.'));
        let at_host = self.proxies.iter().filter(|proxy| proxy.has_host(host));
        let claims = at_host.map(|proxy| (proxy.claim(request.uri().path()), proxy));
        let is_ub = |ub: &Ub| ub.names.iter().any(|name| name.eq_ignore_ascii_case(host));
        match claims.max_by_key(|(claim, _)| *claim) {
            Some((Some(1..), proxy)) => Some(proxy),
            _ if self.ub.as_ref().is_some_and(is_ub) => None,
            Some((_, proxy)) => Some(proxy),
            // A handset may reach the BSF by its address, or by a name that nobody has listed.
            None => self.proxies.first().filter(|_| self.ub.is_none()),
        }
    }
}

async fn dispatch(
    State(port): State<Arc<Port>>,
    Extension(connection): Extension<Arc<Connection>>,
    request: Request,
) -> Response {
    // hyper leaves out the body of an answer to HEAD only on HTTP/1.
    let sends_no_body = request.method() == Method::HEAD && request.version() > Version::HTTP_11;
    let response = match (port.choose(&request), &port.ub) {
        (Some(proxy), _) => proxy.handle(request, &connection).await,
        (None, Some(ub)) => Box::pin(ub.edge.handle(request, &connection)).await,
        (None, None) => StatusCode::NOT_FOUND.into_response(),
    };
    if sends_no_body { response.map(|_| Body::empty()) } else { response }
}
