//! What a record of a backup does to a store that may hold a record in its place.

use super::Seal;
use super::backup::Row;
use super::index::Index;
use super::record::{Counter, Record, Unreadable, never};
use crate::base::time::Timestamp;
use crate::bsf::StoreError;

/// Subscribers' records are named under a key, and a counter does not say whose it is, so the
/// records of two stores cannot be brought together.
pub(super) fn another_store() -> StoreError {
    StoreError(
        "it holds records that do not stem from this backup's store; import into an empty one"
            .into(),
    )
}

/// The record to write and its expiry, or `None` if the store's own is to stay.
pub(super) fn merge(
    seal: &Seal,
    Row { at, sealed }: &Row,
    held: Option<&[u8]>,
    now: Timestamp,
) -> Result<Option<(Vec<u8>, Timestamp)>, Unreadable> {
    let expires = seal.check(*at, sealed)?;
    let held = match held.map(|held| (held, seal.check(*at, held))) {
        Some((held, Ok(expires))) if now < expires => Some(held),
        None | Some((_, Ok(_) | Err(Unreadable::Damaged))) => None,
        Some((_, Err(foreign))) => return Err(foreign),
    };
    Ok(match (at.kind, held) {
        _ if expires <= now => None,
        (Counter::KIND, _) => {
            let Counter { last, .. } = seal.open(at.name, sealed)?;
            let held = held.map(|held| seal.open::<Counter>(at.name, held)).transpose()?;
            // With no history it jumps at its next use, past the numbers given since the backup.
            let counter = Counter { last, history: None };
            let is_higher = held.is_none_or(|held| held.last < last);
            is_higher.then(|| (seal.seal(at.name, never(), &counter), never()))
        }
        (Index::KIND, Some(held)) => {
            let held: Index = seal.open(at.name, held)?;
            let index = held.after(&seal.open(at.name, sealed)?);
            (index != held).then(|| (seal.seal(at.name, index.expires(), &index), index.expires()))
        }
        (_, Some(_)) => None,
        (_, None) => Some((seal.reseal(*at, sealed)?.unwrap_or_else(|| sealed.clone()), expires)),
    })
}
