//! Serves an axum `Router` over HTTP/1.1 and HTTP/2, with a limit on every wait.

mod body;
mod keep_alive;
mod limits;
mod middleware;
pub(crate) mod spelling;
mod tunnel;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use axum::{Extension, Router};
use http::Request;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tower::{Service, ServiceBuilder};

pub(crate) use body::{BodyError, read_body, step_aside};
pub(crate) use keep_alive::Timing;

use super::connection::Connection;
use super::descriptors::Descriptors;
use super::linger::Lingering;
use super::listener::Listener;
use super::shutdown::Shutdown;
use super::socket::Stream;
use keep_alive::{Close, KeepAlive, Timer};
use limits::{MAX_HEAD, UpstreamDescriptors};
use middleware::middleware;

/// The ALPN protocols of an HTTP listener.
pub(crate) const PROTOCOLS: &[&str] = &["h2", "http/1.1"];

const MAX_STREAMS: u32 = 128;

/// What a listener's router does with its requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// It answers them itself.
    Server,
    /// It passes them on. Each then needs a file descriptor, and keeps its client's spelling of
    /// the headers. A 101 that carries the `OnUpgrade` of another connection joins the two.
    Proxy,
}

/// Hands every request to `router`, until `shutdown` stops.
///
/// Routes find their connection as an `Extension<Arc<Connection>>`.
pub(crate) fn serve(
    listener: Listener,
    router: Router,
    role: Role,
    timing: Timing,
    shutdown: &Shutdown,
) {
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .title_case_headers(true)
        .preserve_header_case(role == Role::Proxy)
        .half_close(true)
        .writev(false)
        .header_read_timeout(None)
        .max_buf_size(2 * MAX_HEAD);
    builder.http2().max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEAD as u32);
    let server = Arc::new(Server {
        builder,
        // Without this, axum would make each handler into a service anew for every request.
        router: router.with_state(()),
        role,
        timing,
        descriptors: listener.descriptors(),
        shutdown: shutdown.clone(),
    });
    listener.spawn(shutdown, move |stream, connection| server.clone().run(stream, connection));
}

struct Server {
    builder: Builder<TokioExecutor>,
    router: Router,
    role: Role,
    timing: Timing,
    descriptors: Descriptors,
    shutdown: Shutdown,
}

impl Server {
    async fn run(self: Arc<Self>, stream: Stream, connection: Connection) {
        let keep_alive = Arc::new(KeepAlive::new(self.role, self.timing, self.shutdown.clone()));
        self.serve_requests(stream, connection, &keep_alive).await;
        if let Some(tunnel) = keep_alive.take_tunnel() {
            Box::pin(tunnel.run(self.timing.idle_timeout, &self.shutdown)).await;
        }
    }

    async fn serve_requests(
        &self,
        stream: Stream,
        connection: Connection,
        keep_alive: &Arc<KeepAlive>,
    ) {
        let service = TowerToHyperService::new(self.layered(connection, keep_alive.clone()));
        let stream = TokioIo::new(Lingering::new(stream, keep_alive.lingers.clone()));
        let mut http = pin!(self.builder.serve_connection_with_upgrades(stream, service));
        let mut timer = Timer::start(keep_alive);
        loop {
            tokio::select! {
                biased;
                _ = &mut http => return,
                close = timer.expired() => match close {
                    Close::Gracefully => http.as_mut().graceful_shutdown(),
                    Close::AtOnce => return,
                }
            }
        }
    }

    /// The router behind the layers of one connection. A request passes them from the top down.
    fn layered(
        &self,
        connection: Connection,
        keep_alive: Arc<KeepAlive>,
    ) -> impl Service<Request<Incoming>, Response = Response, Error = Infallible, Future: Send>
    + Clone
    + use<> {
        let limit_streams = (self.role == Role::Proxy).then(|| {
            let descriptors = UpstreamDescriptors::new(self.descriptors.clone());
            middleware(move |request, next| limits::limit_streams(&descriptors, request, next))
        });
        ServiceBuilder::new()
            .map_request(|request: Request<Incoming>| request.map(Body::new))
            .layer(middleware(move |request, next| {
                keep_alive::track(keep_alive.clone(), request, next)
            }))
            .layer(middleware(body::drain_unread))
            .layer(middleware(limits::limit_head))
            .option_layer(limit_streams)
            .map_response(spelling::register)
            .layer(Extension(Arc::new(connection)))
            .service(self.router.clone())
    }
}
