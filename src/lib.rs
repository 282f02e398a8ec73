//! The Zn interface of 3GPP's Generic Bootstrapping Architecture (TS 29.109).
//!
//! A handset proves its SIM to a BSF and gets a B-TID. An application server, the NAF, hands that
//! B-TID to the BSF and gets a key that it shares with the handset.
//!
//! | To | Use | Cargo feature |
//! |---|---|---|
//! | fetch keys from a BSF | [`SoapClient`] | `naf` |
//! | let handsets sign in to an axum application | the `ua` module | `naf` |
//! | run the gateway with a key source of your own | [`Backend`] and `Gateway` | `server`, the default |
//! | offer the SOAP endpoint in your own axum server | [`Backend`] and `GbaService` | `server` |
//!
//! All of them speak in [`Request`], [`Answer`] and [`Error`].
#![cfg_attr(test, allow(clippy::unwrap_used))]

mod base;
mod edge;
mod gba;
mod protocol;
mod zn;

#[cfg(feature = "server")]
mod app;
#[cfg(feature = "server")]
mod bsf;
#[cfg(feature = "server")]
mod handset;
#[cfg(feature = "server")]
mod source;

#[cfg(all(any(test, fuzzing), feature = "server"))]
#[doc(hidden)]
pub use app::fuzzing;
#[cfg(feature = "server")]
pub use app::{
    cli,
    node::{Gateway, GatewayError, GbaService},
};
/// The attribute with which [`Backend`] is implemented.
pub use async_trait::async_trait;
#[cfg(feature = "server")]
pub use edge::soap::server::Caller;
pub use edge::soap::{ClientError, SoapClient, SoapClientBuilder, Wsdl};
pub use edge::ua;
pub use gba::{
    GbaType, InvalidNafId, InvalidSettings, Key, KeyChoice, NafId, Uss, UssDetails, UssList,
};
pub use zn::{Answer, Backend, Error, Request};
