//! Decides when a connection is closed: once it is silent, idle or old, or the node stops.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use futures_util::TryFutureExt;
use http::header::CONNECTION;
use http::{HeaderValue, StatusCode, Version};
use http_body_util::BodyExt;
use hyper::upgrade::OnUpgrade;
use parking_lot::Mutex;
use tokio::time::Instant;
use tower::Service;

use super::middleware::Reply;
use super::tunnel::Tunnel;
use super::{Role, step_aside};
use crate::base::net::shutdown::Shutdown;

const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

/// The greatest age of a connection to a node that is not ready. Its client may find a better
/// node; and if none is ready, it still shakes hands no more often than this.
const UNREADY_AGE: Duration = Duration::from_secs(5);

/// How often a connection looks at its own state. One slow timer costs less than one a request.
const TICK: Duration = Duration::from_secs(1);

/// When a connection is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Timing {
    /// After this long with no request in its handler, and no part of a response taken.
    pub(crate) idle_timeout: Duration,
    /// At this age or up to a fifth before, once its requests are answered.
    pub(crate) max_age: Duration,
}

/// What the requests of one connection and its timer tell each other.
pub(super) struct KeepAlive {
    role: Role,
    timing: Timing,
    shutdown: Shutdown,
    /// Requests in their handlers.
    busy: AtomicUsize,
    has_asked: AtomicBool,
    speaks_http2: AtomicBool,
    /// A response has moved on since the last tick.
    has_moved: AtomicBool,
    is_too_old: AtomicBool,
    /// The client may still be writing when the connection is closed.
    pub(super) lingers: Arc<AtomicBool>,
    tunnel: Mutex<Option<Tunnel>>,
}

impl KeepAlive {
    pub(super) fn new(role: Role, timing: Timing, shutdown: Shutdown) -> Self {
        Self {
            role,
            timing,
            shutdown,
            busy: AtomicUsize::new(0),
            has_asked: AtomicBool::new(false),
            speaks_http2: AtomicBool::new(false),
            has_moved: AtomicBool::new(false),
            is_too_old: AtomicBool::new(false),
            lingers: Arc::new(AtomicBool::new(true)),
            tunnel: Mutex::default(),
        }
    }

    /// The tunnel that the last response has opened, if it was a 101.
    pub(super) fn take_tunnel(&self) -> Option<Tunnel> {
        self.tunnel.lock().take().inspect(|_| self.lingers.store(false, Relaxed))
    }

    /// Closing with a response, not between two, cannot cross the client's next request. The
    /// answer to a challenge may depend on its connection, so age waits for that.
    fn closes_with(&self, response: &Response) -> bool {
        self.shutdown.is_draining()
            || (self.is_too_old.load(Relaxed) && response.status() != StatusCode::UNAUTHORIZED)
            || response.headers().get(CONNECTION).is_some_and(|value| value == "close")
    }
}

/// The timer of one connection.
pub(super) struct Timer<'a> {
    connection: &'a KeepAlive,
    opened: Instant,
    /// Connections that were opened together are not all closed together.
    jitter: f32,
    last_active: Instant,
    is_closing: bool,
}

/// How a connection is to be closed.
pub(super) enum Close {
    /// Once its requests are answered.
    Gracefully,
    AtOnce,
}

impl<'a> Timer<'a> {
    pub(super) fn start(connection: &'a KeepAlive) -> Self {
        let (opened, jitter) = (Instant::now(), 1.0 - fastrand::f32() / 5.0);
        Self { connection, opened, jitter, last_active: opened, is_closing: false }
    }

    /// Waits until the connection is to be closed.
    pub(super) async fn expired(&mut self) -> Close {
        let connection = self.connection;
        let KeepAlive { timing, shutdown, .. } = connection;
        loop {
            tokio::time::sleep(TICK).await;
            let now = Instant::now();
            if connection.has_moved.swap(false, Relaxed) || connection.busy.load(Relaxed) > 0 {
                self.last_active = now;
            }
            let age = now - self.opened;
            let silent = !connection.has_asked.load(Relaxed) && age >= FIRST_REQUEST_TIMEOUT;
            let idle = now - self.last_active >= timing.idle_timeout;
            if silent || (self.is_closing && idle) {
                return Close::AtOnce;
            }
            let max_age = match shutdown.is_unready() {
                true => UNREADY_AGE.min(timing.max_age),
                false => timing.max_age,
            };
            let is_too_old = age >= max_age.mul_f32(self.jitter);
            connection.is_too_old.store(is_too_old, Relaxed);
            // HTTP/1 has no goodbye but a header of the next response.
            let goes_away = is_too_old && connection.speaks_http2.load(Relaxed);
            if !self.is_closing && (idle || goes_away || shutdown.is_stopping()) {
                connection.lingers.store(goes_away, Relaxed);
                self.is_closing = true;
                return Close::Gracefully;
            }
        }
    }
}

/// The layer that tells the timer of each request, and closes an HTTP/1 connection whose time is up.
pub(super) fn track<S>(
    connection: Arc<KeepAlive>,
    mut request: Request,
    next: &mut S,
) -> impl Future<Output = Reply> + use<S>
where
    S: Service<Request, Response = Response, Error = Infallible>,
{
    let is_http1 = request.version() <= Version::HTTP_11;
    connection.has_asked.store(true, Relaxed);
    connection.speaks_http2.store(!is_http1, Relaxed);
    let upgrade = request.extensions_mut().remove::<OnUpgrade>();
    let busy = Busy::new(connection.clone());

    next.call(request).and_then(async move |mut response: Response| {
        if is_http1 && connection.role == Role::Server {
            // Under load the kernel then sends all responses in a row, and evicts our code only once.
            step_aside().await;
        }
        connection.has_moved.store(true, Relaxed);
        drop(busy);

        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            *connection.tunnel.lock() = upgrade.zip(response.extensions_mut().remove()).map(Tunnel);
        } else if is_http1 && connection.closes_with(&response) {
            connection.lingers.store(true, Relaxed);
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        // A long download is not idle. Writes to the socket would not do as its sign of life,
        // because a client can cause those with HTTP/2 pings.
        let on_frame = move |_: &_| connection.has_moved.store(true, Relaxed);
        Ok(response.map(|body| Body::new(body.inspect_frame(on_frame))))
    })
}

/// Counts a request until it is answered or dropped.
struct Busy(Arc<KeepAlive>);

impl Busy {
    fn new(connection: Arc<KeepAlive>) -> Self {
        connection.busy.fetch_add(1, Relaxed);
        Self(connection)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, Relaxed);
    }
}
