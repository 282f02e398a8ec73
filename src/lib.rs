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
//!
//! All of them speak in [`Request`], [`Answer`] and [`Error`].
#![cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]
#![cfg_attr(test, allow(clippy::unwrap_used))]

#[cfg(feature = "server")]
mod admin;
#[cfg(feature = "server")]
mod bsf;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "server")]
mod config;
#[cfg(feature = "server")]
mod diameter;
mod digest;
#[cfg(any(test, fuzzing))]
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod fuzzing;
mod gba;
#[cfg(feature = "server")]
mod hss;
mod net;
mod secret;
#[cfg(feature = "server")]
mod server;
mod soap;
#[cfg(feature = "server")]
mod ss7;
#[cfg(feature = "server")]
mod store;
mod text;
mod time;
#[cfg(feature = "naf")]
pub mod ua;
#[cfg(feature = "server")]
mod ub;
#[cfg(feature = "server")]
mod wire;
mod xml;
mod zn;
#[cfg(feature = "server")]
mod zn_diameter;

/// The attribute with which [`Backend`] is implemented.
pub use async_trait::async_trait;
pub use gba::{
    GbaType, InvalidNafId, InvalidSettings, Key, KeyChoice, NafId, Uss, UssDetails, UssList,
};
#[cfg(feature = "server")]
pub use server::{Gateway, GatewayError};
pub use soap::{ClientError, SoapClient, SoapClientBuilder};
pub use zn::{Answer, Backend, Error, Request};
