//! Adds and drops a subscriber's sessions, which a cluster cannot do in one step.
//!
//! A session or TMPI is listed in the index before it is written, and deleted before it is taken
//! off the list. Wherever a call stops, a revocation therefore finds everything.
//!
//! A bootstrap lists its session, looks for a revocation's mark, and writes the session only if its
//! key is unchanged. A revocation leaves its mark, and then changes the key of each listed session,
//! even of one that is not written yet. So whichever comes second sees the other.

use super::call::{Call, Sealed};
use super::listing::Listing;
use super::tombstone::{is_tombstone, tombstone};
use crate::bsf::{Mark, Session, StoreError, terms};
use crate::gba::{Guss, Impi};
use crate::source::store::index::{Entry, Index};
use crate::source::store::record::{Name, Record};
use crate::source::store::{Seal, TMPI_LIFETIME, check_rand};

pub(super) struct Subscriber<'a> {
    pub(super) call: Call<'a>,
    pub(super) impi: &'a Impi,
    pub(super) name: Name,
}

impl Subscriber<'_> {
    pub(super) async fn put_session(
        &mut self,
        session: &Session,
        tmpi: Option<Name>,
        mark: Option<Mark>,
    ) -> Result<bool, StoreError> {
        let now = self.call.now;
        let tmpi = tmpi.map(|name| Entry { name, expires: now.plus(TMPI_LIFETIME) });

        // A bootstrap that fails is withdrawn, so that it pushes out no session that is in use.
        let saved = self.save(session, tmpi, mark).await;
        let is_saved = matches!(saved, Ok(true));
        let keep = self.call.settings.sessions_per_subscriber.get().into();
        let own = Index { sessions: vec![Entry::of(session)], tmpis: Vec::from_iter(tmpi) };
        let settled = self.change_index(|index| {
            let surplus = if is_saved { index.trim(keep, now) } else { index.remove(&own) };
            // Another node may have taken ours off the list before they were written.
            let mut unlisted = own.clone();
            unlisted.remove(&surplus);
            unlisted.remove(index);
            surplus.joined(unlisted)
        });
        let settled = settled.await;
        saved.and(settled)?;
        self.call.replicate().await.map(|()| is_saved)
    }

    pub(super) async fn revoke(&mut self) -> Result<usize, StoreError> {
        self.call.take(Guss::at(self.name)).await?;
        let count = self.change_index(std::mem::take).await?;
        self.call.replicate().await?;
        self.call.mark_revocation().await;
        Ok(count)
    }

    /// Lists a session that exists, as the subscriber's oldest, unless it is listed.
    pub(super) async fn relist(&mut self, session: &Session) -> Result<(), StoreError> {
        let entry = Entry::of(session);
        let (index, _) = self.call.get::<Index>(self.name).await?;
        if !index.is_some_and(|index| index.sessions.contains(&entry)) {
            let added = self.change_index(|index| {
                index.sessions.retain(|listed| listed.name != entry.name);
                index.sessions.insert(0, entry);
                Index::default()
            });
            added.await?;
        }
        self.list_under_terms(session).await?;
        self.call.replicate().await
    }

    /// Returns `false` if the subscriber has been revoked since `mark`.
    async fn save(
        &mut self,
        session: &Session,
        tmpi: Option<Entry>,
        mark: Option<Mark>,
    ) -> Result<bool, StoreError> {
        let (rand, terms) = (session.key.rand, terms::of_owner(self.impi, &session.uss));
        loop {
            let (held, old) = self.call.get(rand).await?;
            check_rand(held.as_ref(), session, self.call.now)?;
            let added = self.change_index(|index| {
                index.add(Entry::of(session), tmpi);
                Index::default()
            });
            added.await?;
            self.list_under_terms(session).await?;
            if Mark::is_news(self.call.mark(&terms).await?, mark) {
                return Ok(false);
            }
            if !self.call.swap(rand, &old, session.expires, session).await? {
                continue;
            }
            // An earlier release leaves the key alone, and so does a search of an overflowed term.
            if Mark::is_news(self.call.mark(&terms).await?, mark) {
                return Ok(false);
            }
            if let Some(tmpi) = tmpi {
                self.call.put(tmpi.name, tmpi.expires, self.impi).await?;
            }
            return self.call.replicate().await.map(|()| true);
        }
    }

    async fn list_under_terms(&mut self, session: &Session) -> Result<(), StoreError> {
        let subscriber = Entry { name: self.name, expires: session.expires };
        for term in terms::of_session(session) {
            let name = self.call.name_of(&term)?;
            Listing::add(&mut self.call, name, subscriber).await?;
        }
        Ok(())
    }

    /// Deletes what `change` returns, then saves the index, and starts again if another node has
    /// saved it meanwhile. Returns how many valid sessions were deleted.
    async fn change_index(
        &mut self,
        change: impl Fn(&mut Index) -> Index,
    ) -> Result<usize, StoreError> {
        let mut count = 0;
        loop {
            let (index, old) = self.call.get::<Index>(self.name).await?;
            let mut index = index.unwrap_or_default();
            let (dropped, mut outcome) = (change(&mut index), Ok(()));
            // A full Redis refuses a tombstone, but still deletes the other sessions.
            for session in dropped.sessions {
                let deleted = self.delete_session(session).await;
                outcome = outcome.and(deleted.map(|is_valid| count += usize::from(is_valid)));
            }
            outcome?;
            for tmpi in dropped.tmpis {
                self.call.take(Impi::at(tmpi.name)).await?;
            }
            // Even an empty one stays for as long as a listing may name it, so that its loss shows.
            let listed_until = old.as_deref().map(Seal::claimed_expiry).transpose()?;
            let is_saved = match listed_until.max(Some(index.expires())) {
                Some(expires) if self.call.now < expires => {
                    self.call.swap(self.name, &old, expires, &index).await?
                }
                _ => self.call.remove_if(Index::at(self.name), &old).await?,
            };
            if is_saved {
                return Ok(count);
            }
        }
    }

    /// Spares another subscriber's session with the same RAND. Returns whether a valid one went.
    async fn delete_session(&mut self, entry: Entry) -> Result<bool, StoreError> {
        while let old @ Some(_) = fetch_or_block(&mut self.call, entry).await? {
            let is_valid = match self.call.open::<Session>(entry.name, &old) {
                Ok(None) => false,
                Ok(Some(held)) if held.key.impi.subscriber() != self.impi.subscriber() => break,
                // One that does not open here may open on another node, and must go too.
                Ok(Some(_)) | Err(_) => true,
            };
            if self.call.remove_if(Session::at(entry.name), &old).await? {
                return Ok(is_valid);
            }
        }
        Ok(false)
    }
}

/// A listed session. In place of an absent one it leaves a tombstone, so that a bootstrap which is
/// about to write there must look at the marks again.
pub(super) async fn fetch_or_block(
    call: &mut Call<'_>,
    Entry { name, expires }: Entry,
) -> Result<Sealed, StoreError> {
    loop {
        let (old, _) = call.fetch(Session::at(name)).await?;
        if old.as_deref().is_some_and(|sealed| !is_tombstone(sealed)) {
            return Ok(old);
        }
        let new = tombstone(&call.settings.seal, name)?;
        if expires <= call.now
            || call.swap_bytes(Session::at(name), &old, &new, call.ttl(expires)).await?
        {
            return Ok(None);
        }
    }
}
