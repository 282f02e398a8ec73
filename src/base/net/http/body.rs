//! Request bodies: reading one whole, and getting past one that nobody has read.

use std::convert::Infallible;
use std::fmt::Display;
use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::BoxError;
use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use bytes::Bytes;
use futures_util::future::poll_immediate;
use futures_util::{FutureExt, TryFutureExt};
use http::header::{CONNECTION, EXPECT};
use http::{HeaderValue, StatusCode, Version};
use http_body::{Body as HttpBody, Frame, SizeHint};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio::time::timeout;
use tower::Service;

use super::middleware::Reply;

const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// How much of an unread body is thrown away to keep its connection, and how long that may take.
const MAX_DRAINED: usize = 1024 * 1024;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// The layer that throws away a body which the route has left unread, so that the connection can
/// stay open. Where that fails, it closes an HTTP/1 connection.
pub(super) fn drain_unread<S>(
    request: Request,
    next: &mut S,
) -> impl Future<Output = Reply> + use<S>
where
    S: Service<Request, Response = Response, Error = Infallible>,
{
    if request.body().is_end_stream() {
        return next.call(request).left_future();
    }
    let is_http1 = request.version() <= Version::HTTP_11;
    let is_waiting = request.headers().contains_key(EXPECT);
    let rest = Rest(Arc::new(Mutex::new(State::Held)));
    let request = request.map(|body| Body::new(RequestBody { body, rest: Some(rest.clone()) }));

    let finish = async move |mut response: Response| {
        let is_read = match response.status() {
            _ if rest.is_read() => true,
            // Reading would ask for the body with a `100 Continue`, or wait for it a second time.
            status if is_waiting || status == StatusCode::REQUEST_TIMEOUT => false,
            _ => Box::pin(rest.drain()).await,
        };
        if is_http1 && !is_read && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Ok(response)
    };
    next.call(request).and_then(finish).right_future()
}

/// The body of a request. A route may drop it unread.
struct RequestBody {
    body: Body,
    /// `None` once the whole body has come.
    rest: Option<Rest>,
}

/// What has become of a request's body.
#[derive(Clone)]
struct Rest(Arc<Mutex<State>>);

enum State {
    Held,
    Read,
    Dropped(Body),
}

impl HttpBody for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if (frame.is_none() || self.body.is_end_stream())
            && let Some(rest) = self.rest.take()
        {
            *rest.0.lock() = State::Read;
        }
        Poll::Ready(frame.map(|frame| frame.map_err(axum::Error::into_inner)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Left to itself, hyper would close the connection with the client still writing.
impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(rest) = self.rest.take() {
            *rest.0.lock() = State::Dropped(std::mem::take(&mut self.body));
        }
    }
}

impl Rest {
    fn is_read(&self) -> bool {
        matches!(*self.0.lock(), State::Read)
    }

    /// Throws away what the route has left, within bounds. Says whether that reached the end.
    async fn drain(self) -> bool {
        let state = std::mem::replace(&mut *self.0.lock(), State::Held);
        let State::Dropped(mut body) = state else { return matches!(state, State::Read) };
        let draining = async {
            let mut room =
                (body.size_hint().lower() <= MAX_DRAINED as u64).then_some(MAX_DRAINED)?;
            while let Some(frame) = body.frame().await {
                room = room.checked_sub(frame.ok()?.data_ref().map_or(0, Bytes::len))?;
            }
            Some(())
        };
        matches!(timeout(DRAIN_TIMEOUT, draining).await, Ok(Some(())))
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the body did not arrive within {BODY_TIMEOUT:?}")]
    TooSlow,
    #[error("the body is broken: {0}")]
    Broken(String),
}

impl BodyError {
    pub(crate) fn status(&self) -> StatusCode {
        match self {
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::Broken(_) => StatusCode::BAD_REQUEST,
        }
    }
}

/// Reads a whole request body of at most `limit` bytes.
pub(crate) async fn read_body<B>(body: B, limit: usize) -> Result<Bytes, BodyError>
where
    B: HttpBody<Data = Bytes, Error: Display>,
{
    // Refusing before the first read also spares the client its `100 Continue`.
    if body.size_hint().lower() > limit as u64 {
        return Err(BodyError::TooLarge(limit));
    }
    let mut collecting = pin!(collect(body, limit));
    match soon(&mut collecting).await {
        Some(collected) => collected,
        None => {
            Box::pin(timeout(BODY_TIMEOUT, collecting)).await.map_err(|_| BodyError::TooSlow)?
        }
    }
}

/// Copies the pieces: each may keep a whole read buffer alive, however few bytes it has.
async fn collect<B>(body: B, limit: usize) -> Result<Bytes, BodyError>
where
    B: HttpBody<Data = Bytes, Error: Display>,
{
    let (mut body, mut collected) = (pin!(body), Vec::new());
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| BodyError::Broken(error.to_string()))?;
        let Ok(piece) = frame.into_data() else { continue };
        if collected.len() + piece.len() > limit {
            return Err(BodyError::TooLarge(limit));
        }
        if collected.is_empty() && body.is_end_stream() {
            return Ok(piece);
        }
        collected.extend_from_slice(&piece);
    }
    Ok(collected.into())
}

/// The output of a future that is ready by its second poll. That is when hyper hands over a body
/// that came with its head, which so needs no timer.
async fn soon<F: Future + Unpin>(future: &mut F) -> Option<F::Output> {
    if let Some(output) = poll_immediate(&mut *future).await {
        return Some(output);
    }
    step_aside().await;
    poll_immediate(future).await
}

/// Lets the tasks that are ready go first. tokio's `yield_now` would also wait for an `epoll`.
pub(crate) async fn step_aside() {
    let mut is_first = true;
    poll_fn(|cx| {
        if std::mem::take(&mut is_first) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    })
    .await
}
