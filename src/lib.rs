//! The Zn interface of the Generic Bootstrapping Architecture.
#![allow(dead_code, unused_imports)]

#[cfg(feature = "server")]
mod diameter;
mod net;
mod secret;
#[cfg(feature = "server")]
mod ss7;
mod text;
mod time;
#[cfg(feature = "server")]
mod wire;
