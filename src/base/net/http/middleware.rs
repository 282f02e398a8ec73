//! Makes a tower layer of a function, as axum's `from_fn` does but without boxing its futures.
//!
//! With `from_fn`, the SOAP request of `benches/run release` costs 5% more, and 14% on HTTP/2.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::response::Response;
use tower::{Layer, Service};

/// What every layer gives. A refusal is a response too.
pub(super) type Reply = Result<Response, Infallible>;

/// `handle` gets each request and the next service, which is ready to be called once.
pub(super) fn middleware<S, F, R>(handle: F) -> impl Layer<S, Service = Middleware<S, F>>
where
    F: FnMut(Request, &mut S) -> R + Clone,
{
    tower::layer::layer_fn(move |next| Middleware { next, handle: handle.clone() })
}

#[derive(Clone)]
pub(super) struct Middleware<S, F> {
    next: S,
    handle: F,
}

impl<S, F, R> Service<Request> for Middleware<S, F>
where
    S: Service<Request, Error = Infallible>,
    F: FnMut(Request, &mut S) -> R,
    R: Future<Output = Reply>,
{
    type Response = Response;
    type Error = Infallible;
    type Future = R;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.next.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> R {
        (self.handle)(request, &mut self.next)
    }
}
