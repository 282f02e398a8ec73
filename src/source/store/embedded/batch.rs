//! What the calls of one commit do to the tables.

use std::collections::HashMap;

use redb::ReadableTable;

use super::failure::Failure;
use super::sequence::Epoch;
use super::sessions::Packed;
use super::shared::{Shared, Unsettled};
use super::tables::{Key, STEP, SessionKey, Tables};
use super::witness::State;
use crate::base::time::Timestamp;
use crate::bsf::Session;
use crate::gba::{Guss, Impi, Rand};
use crate::source::store::index::{Entry, Index};
use crate::source::store::record::{Counter, Name, Record, Unreadable, never};
use crate::source::store::{TMPI_LIFETIME, check_rand, jump};

/// What a batch has done, for memory to follow once it is committed.
#[derive(Default)]
pub(super) struct Changes {
    pub(super) sessions: HashMap<Rand, Option<Packed>>,
    /// The rows of those sessions, old and new.
    pub(super) rows: Vec<SessionKey>,
}

pub(super) struct Batch<'a, 't> {
    pub(super) shared: &'a Shared,
    pub(super) now: Timestamp,
    pub(super) tables: &'a mut Tables<'t>,
    pub(super) changes: &'a mut Changes,
}

impl Batch<'_, '_> {
    pub(super) fn settle(&mut self, change: Unsettled) -> Result<(), Failure> {
        let row @ (expires, rand) = match change {
            Unsettled::RevokedTerm(term) => return self.tables.put_revocation(term),
            Unsettled::Session(row) => row,
        };
        let is_in_memory =
            matches!(self.session(&rand), Ok(Some(it)) if it.expires.unix() == expires);
        if is_in_memory && self.tables.get(Key::Session(row))?.is_some() {
            return Ok(());
        }
        self.remove_session(row)
    }

    pub(super) fn get<R: Record>(&self, name: Name) -> Result<Option<R>, Failure> {
        self.tables.record(name, self.now)
    }

    pub(super) fn put_session(
        &mut self,
        subscriber: Name,
        session: &Session,
        sealed: &[u8],
        tmpi: Option<Name>,
    ) -> Result<(), Failure> {
        let entry = Entry::of(session);
        let held = self.session(&entry.name).unwrap_or(None);
        check_rand(held.as_ref(), session, self.now)?;
        let mut index: Index = self.get(subscriber)?.unwrap_or_default();

        if let Some(held) = held {
            self.remove_session((held.expires.unix(), entry.name))?;
        }
        let tmpi = tmpi.map(|name| Entry { name, expires: self.now.plus(TMPI_LIFETIME) });
        if let Some(tmpi) = tmpi {
            self.tables.put(tmpi.name, tmpi.expires, &session.key.impi)?;
        }
        let row = (entry.expires.unix(), entry.name);
        self.tables.insert(Key::Session(row), sealed)?;
        self.note(row, Some(Packed::new(session)));

        index.add(entry, tmpi);
        let keep = self.shared.settings.sessions_per_subscriber.get();
        self.remove_listed(&index.trim(keep.into(), self.now))?;
        self.tables.put(subscriber, index.expires(), &index)
    }

    pub(super) fn revoke(&mut self, subscriber: Name) -> Result<usize, Failure> {
        let index: Index = self.get(subscriber)?.unwrap_or_default();
        let is_valid =
            |it: &&Entry| self.now < it.expires && !matches!(self.session(&it.name), Ok(None));
        let count = index.sessions.iter().filter(is_valid).count();
        self.remove_listed(&index)?;
        self.tables.remove::<Index>(subscriber)?;
        self.tables.remove::<Guss>(subscriber)?;
        Ok(count)
    }

    pub(super) fn next_sequence(&mut self, subscriber: Name, floor: u64) -> Result<u64, Failure> {
        let (counter, epoch) = (self.get(subscriber)?, self.get::<Epoch>(Epoch::OWN)?);
        let counter = epoch.unwrap_or_default().advance(
            counter.unwrap_or_default(),
            floor,
            jump::milliseconds(),
        );
        let State { issued, spent, .. } = &mut self.tables.state;
        let counter =
            counter.and_then(|it| Some(Counter { last: spent.step_over(it.last)?, ..it }));
        let counter = counter.ok_or_else(Counter::used_up)?;
        issued.add(counter.last);
        self.tables.put(subscriber, never(), &counter)?;
        Ok(counter.last)
    }

    /// Removes expired sessions. Returns whether more may be left.
    pub(super) fn sweep_sessions(&mut self, horizon: Timestamp) -> Result<bool, Failure> {
        let expired = self.tables.sessions.range(..(horizon.unix() + 1, Rand::default()))?;
        let rows = expired.take(STEP).map(|row| row.map(|(key, _)| key.value()));
        let rows = rows.collect::<Result<Vec<_>, _>>()?;
        rows.iter().try_for_each(|row| self.remove_session(*row))?;
        Ok(rows.len() == STEP)
    }

    fn remove_listed(&mut self, index: &Index) -> Result<(), Failure> {
        for session in &index.sessions {
            self.remove_session((session.expires.unix(), session.name))?;
        }
        index.tmpis.iter().try_for_each(|tmpi| self.tables.remove::<Impi>(tmpi.name))
    }

    fn remove_session(&mut self, row @ (expires, rand): SessionKey) -> Result<(), Failure> {
        self.tables.delete(Key::Session(row))?;
        // A later session with the same RAND has another expiry, and stays.
        let held = self.session(&rand);
        if held.map_or(true, |held| held.is_some_and(|it| it.expires.unix() == expires)) {
            self.note(row, None);
        }
        Ok(())
    }

    /// The session as it will be after this batch.
    fn session(&self, rand: &Rand) -> Result<Option<Session>, Unreadable> {
        match self.changes.sessions.get(rand) {
            Some(changed) => changed.as_ref().map(Packed::unpack).transpose(),
            None => self.shared.sessions.get(rand),
        }
    }

    fn note(&mut self, row @ (_, rand): SessionKey, session: Option<Packed>) {
        self.changes.sessions.insert(rand, session);
        self.changes.rows.push(row);
    }
}
