//! The index by term: which subscribers have a session under a spelling or a public identity.

use super::call::Call;
use crate::base::time::Timestamp;
use crate::base::wire::Reader;
use crate::bsf::StoreError;
use crate::source::store::index::Entry;
use crate::source::store::record::{Field, Name, Record, Unreadable, fields};

/// Each bootstrap rewrites the whole listing, so a term that many share is not listed.
pub(super) const MAX_SUBSCRIBERS: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::source::store) struct Listing {
    /// Each with the expiry of its last session.
    pub(super) subscribers: Vec<Entry>,
    /// Until then there may be sessions whose subscriber found no room here.
    pub(super) overflow: Option<Timestamp>,
}

fields!(Listing: subscribers, overflow);

impl Record for Listing {
    const KIND: u8 = b'a';
}

impl Listing {
    /// Lists a subscriber under a term, or notes that there was no room.
    pub(super) async fn add(
        call: &mut Call<'_>,
        term: Name,
        subscriber: Entry,
    ) -> Result<(), StoreError> {
        loop {
            let (held, old) = call.get::<Self>(term).await?;
            let mut listing = held.clone().unwrap_or_default();
            listing.insert(subscriber, call.now);
            let is_unchanged = held.as_ref() == Some(&listing);
            if is_unchanged || call.swap(term, &old, listing.expires(), &listing).await? {
                return Ok(());
            }
        }
    }

    fn insert(&mut self, new: Entry, now: Timestamp) {
        self.subscribers.retain(|entry| now < entry.expires);
        self.overflow.take_if(|until| *until <= now);
        if let Some(entry) = self.subscribers.iter_mut().find(|entry| entry.name == new.name) {
            entry.expires = entry.expires.max(new.expires);
        } else if self.subscribers.len() < MAX_SUBSCRIBERS && self.overflow.is_none() {
            self.subscribers.push(new);
        } else if self.overflow < Some(new.expires) {
            // Twice as long as needed, or every node would keep rewriting this one key.
            self.overflow = Some(new.expires.plus(new.expires.since(now)));
        }
    }

    fn expires(&self) -> Timestamp {
        let expiries = self.subscribers.iter().map(|entry| entry.expires).chain(self.overflow);
        expiries.max().unwrap_or(Timestamp::from_unix(0))
    }
}
