//! What holds a session's key in place of a session: one that expired in 1970.
//!
//! Every release answers 5403 for that.

use crate::base::secret::Secret;
use crate::base::time::Timestamp;
use crate::bsf::Session;
use crate::gba::kdf::{MasterKey, Mode};
use crate::gba::{Impi, Rand, UssList};
use crate::source::store::Seal;
use crate::source::store::record::Unreadable;

/// No two are the same, since each has a nonce of its own.
pub(super) fn tombstone(seal: &Seal, rand: Rand) -> Result<Vec<u8>, Unreadable> {
    let (impi, zero) = (Impi::parse("nobody").ok_or(Unreadable::Damaged)?, Timestamp::from_unix(0));
    let key = MasterKey { ks: Secret::new([0; 32]), rand, impi, mode: Mode::GbaMe };
    let uss = UssList::from_parts("", Vec::new());
    Ok(seal.seal(rand, zero, &Session { key, created: zero, expires: zero, uss }))
}

pub(super) fn is_tombstone(sealed: &[u8]) -> bool {
    Seal::claimed_expiry(sealed).is_ok_and(|expires| expires.unix() == 0)
}
