//! Zn without a wire: the request, the answer, who may ask, and which backend answers.

mod error;
#[cfg(feature = "server")]
pub(crate) mod journal;
mod message;

#[cfg(feature = "server")]
pub(crate) mod service;

use std::sync::Arc;

pub use error::Error;
pub use message::{Answer, Request};

/// What a BSF has said to a request: the key, or why it gives none.
pub(crate) type Verdict = Result<Answer, Error>;

/// Something that has keys: the in-process BSF, a remote BSF, or one of your own.
///
/// In a gateway the NAF's policy has passed the request, and filters the answer afterwards.
/// So a backend returns all that it knows.
///
/// Implement it with [`async_trait`](crate::async_trait).
#[async_trait::async_trait]
pub trait Backend: Send + Sync + 'static {
    /// Fetches the key for one B-TID and NAF_Id.
    ///
    /// Return [`Error::UnknownBtid`] only when that is certain, and [`Error::Unavailable`] for every
    /// failure: the first sends the handset back to bootstrap again.
    async fn bootstrapping_info(&self, request: &Request) -> Result<Answer, Error>;
}

#[async_trait::async_trait]
impl<B: Backend + ?Sized> Backend for Arc<B> {
    async fn bootstrapping_info(&self, request: &Request) -> Result<Answer, Error> {
        B::bootstrapping_info(self, request).await
    }
}
