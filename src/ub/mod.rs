//! Ub (TS 24.109 clause 4): bootstrapping over HTTP Digest, as the BSF and as a handset.

mod body;
mod card;
mod handset;
mod server;

pub(crate) use card::Card;
pub(crate) use handset::{Handset, HandsetError, HandsetSession, Link};
pub(crate) use server::{Edge, Settings};

/// Product tokens (TS 24.109 4.2, I.2).
const TMPI_TOKEN: &str = "3gpp-gba-tmpi";
const DIGEST_TOKEN: &str = "GBA_Digest";

const AUTHENTICATION_INFO: &str = "authentication-info";

/// The body of a request, which is usually empty, or of an answer.
const MAX_BODY: usize = 4096;
