//! The tables, as one write transaction sees them.

use redb::{ReadableTable, ReadableTableMetadata, Table, TableDefinition, WriteTransaction};

use super::database::Database;
use super::failure::Failure;
use super::witness::{Revocation, State};
use crate::base::time::Timestamp;
use crate::bsf::{Session, StoreError, terms};
use crate::gba::{Impi, Rand};
use crate::source::store::Seal;
use crate::source::store::backup::Row;
use crate::source::store::record::{Address, Name, Names, Record, never};

/// By expiry and then RAND, so that new sessions share pages and the sweep reads no live one.
pub(super) const SESSIONS: TableDefinition<'_, SessionKey, &[u8]> =
    TableDefinition::new("sessions");

/// Every other record, by its address.
pub(super) const RECORDS: TableDefinition<'_, [u8; 17], &[u8]> = TableDefinition::new("records");

/// An empty table that exists while the records may be under different keys.
pub(super) const RESEALING: TableDefinition<'_, (), ()> = TableDefinition::new("resealing");

/// Rows in one step of a pass, which bounds the delay to a bootstrap.
pub(super) const STEP: usize = 2048;

pub(super) type SessionKey = (i64, Rand);

/// Where a row stands. A pass takes the sessions first.
#[derive(Clone, Copy)]
pub(super) enum Key {
    Session(SessionKey),
    Record([u8; 17]),
}

impl Key {
    pub(super) const FIRST: Self = Self::Session((i64::MIN, [0; 16]));
    pub(super) const FIRST_RECORD: Self = Self::Record([0; 17]);
}

/// Up to `limit` rows from `from` on, and where the next step begins.
pub(super) type Step = (Vec<(Key, Row)>, Option<Key>);

pub(super) fn read_step(
    sessions: &impl ReadableTable<SessionKey, &'static [u8]>,
    records: &impl ReadableTable<[u8; 17], &'static [u8]>,
    from: Key,
    limit: usize,
) -> Result<Step, Failure> {
    let mut rows = Vec::new();
    let mut push = |key, at, sealed: &[u8]| rows.push((key, Row { at, sealed: sealed.to_vec() }));
    let after_the_table = match from {
        Key::Session(from) => {
            for row in sessions.range(from..)?.take(limit + 1) {
                let (key, sealed) = row?;
                push(Key::Session(key.value()), Session::at(key.value().1), sealed.value());
            }
            Some(Key::FIRST_RECORD)
        }
        Key::Record(from) => {
            for row in records.range(from..)?.take(limit + 1) {
                let (key, sealed) = row?;
                push(Key::Record(key.value()), Address::from_bytes(key.value()), sealed.value());
            }
            None
        }
    };
    let next = rows.drain(limit.min(rows.len())..).next().map(|(key, _)| key);
    Ok((rows, next.or(after_the_table)))
}

pub(super) struct Tables<'a> {
    pub(super) database: &'a Database,
    pub(super) sessions: Table<'a, SessionKey, &'static [u8]>,
    pub(super) records: Table<'a, [u8; 17], &'static [u8]>,
    /// As it will be after this commit.
    pub(super) state: State,
    transaction: &'a WriteTransaction,
    new_revocations: Vec<Row>,
    is_changed: bool,
}

impl<'a> Tables<'a> {
    pub(super) fn open(
        database: &'a Database,
        transaction: &'a WriteTransaction,
    ) -> Result<Self, Failure> {
        Ok(Self {
            database,
            sessions: transaction.open_table(SESSIONS)?,
            records: transaction.open_table(RECORDS)?,
            state: database.state.clone(),
            transaction,
            new_revocations: Vec::new(),
            is_changed: false,
        })
    }

    /// What the witness must learn, unless there is nothing to commit.
    pub(super) fn finish(mut self) -> Result<Option<(State, Vec<Row>)>, Failure> {
        if !self.is_changed {
            return Ok(None);
        }
        self.state.commit += 1;
        self.state.sessions = self.sessions.len()?;
        self.put(Names::OWN, never(), &self.state.clone())?;
        Ok(Some((self.state, self.new_revocations)))
    }

    pub(super) fn get(&self, key: Key) -> Result<Option<Vec<u8>>, Failure> {
        let sealed = match key {
            Key::Session(key) => self.sessions.get(key)?,
            Key::Record(key) => self.records.get(key)?,
        };
        Ok(sealed.map(|sealed| sealed.value().to_vec()))
    }

    pub(super) fn insert(&mut self, key: Key, sealed: &[u8]) -> Result<(), Failure> {
        self.is_changed = true;
        match key {
            Key::Session(key @ (expires, _)) => {
                self.state.last_expiry = self.state.last_expiry.max(Timestamp::from_unix(expires));
                self.state.sessions_ever += u64::from(self.sessions.insert(key, sealed)?.is_none());
            }
            Key::Record(key) => _ = self.records.insert(key, sealed)?,
        }
        Ok(())
    }

    pub(super) fn delete(&mut self, key: Key) -> Result<(), Failure> {
        self.is_changed |= match key {
            Key::Session(key) => self.sessions.remove(key)?.is_some(),
            Key::Record(key) => self.records.remove(key)?.is_some(),
        };
        Ok(())
    }

    pub(super) fn put<R: Record>(
        &mut self,
        name: Name,
        expires: Timestamp,
        record: &R,
    ) -> Result<(), Failure> {
        self.insert(key_of::<R>(name), &self.database.seal.seal(name, expires, record))
    }

    pub(super) fn remove<R: Record>(&mut self, name: Name) -> Result<(), Failure> {
        self.delete(key_of::<R>(name))
    }

    /// A record that has not expired.
    pub(super) fn record<R: Record>(
        &self,
        name: Name,
        now: Timestamp,
    ) -> Result<Option<R>, Failure> {
        let Some(sealed) = self.get(key_of::<R>(name))? else { return Ok(None) };
        let refusal = |cause| StoreError(format!("{cause}; see `zn-gateway store repair`"));
        Ok(self.database.seal.open_valid(name, &sealed, now).map_err(refusal)?)
    }

    /// Keeps a term's sessions from coming back with an older file or a backup.
    pub(super) fn put_revocation(&mut self, term: Name) -> Result<(), Failure> {
        let sealed = self.database.seal.seal(term, self.state.last_expiry, &Revocation);
        self.insert(key_of::<Revocation>(term), &sealed)?;
        self.new_revocations.push(Row { at: Revocation::at(term), sealed });
        Ok(())
    }

    pub(super) fn set_resealing(&mut self, is_under_way: bool) -> Result<(), Failure> {
        self.is_changed = true;
        match is_under_way {
            true => _ = self.transaction.open_table(RESEALING)?,
            false => _ = self.transaction.delete_table(RESEALING)?,
        }
        Ok(())
    }

    pub(super) fn step(&self, from: Key) -> Result<Step, Failure> {
        read_step(&self.sessions, &self.records, from, STEP)
    }

    /// Removes the expired rows of one step. Returns where the next begins.
    pub(super) fn sweep(&mut self, from: Key, horizon: Timestamp) -> Result<Option<Key>, Failure> {
        let (mut rows, next) = self.step(from)?;
        rows.retain(|(_, row)| self.database.seal.has_expired(row.at, &row.sealed, horizon));
        rows.into_iter().try_for_each(|(key, _)| self.delete(key)).map(|()| next)
    }

    /// Whether this is a session that a revocation has ended, or a TMPI of a revoked subscriber.
    pub(super) fn is_revoked(&self, Row { at, sealed }: &Row) -> Result<bool, Failure> {
        let seal = &self.database.seal;
        let (terms, expires) = match at.kind {
            Session::KIND => {
                let Session { key, uss, expires, .. } = seal.open(at.name, sealed)?;
                (terms::of_owner(&key.impi, &uss), Some(expires))
            }
            Impi::KIND => (terms::of_impi(&seal.open(at.name, sealed)?), None),
            _ => return Ok(false),
        };
        for term in terms {
            if let Some(revocation) =
                self.get(key_of::<Revocation>(self.state.names.term(&term)))?
                && expires <= Some(Seal::claimed_expiry(&revocation)?)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn key_of<R: Record>(name: Name) -> Key {
    Key::Record(R::at(name).to_bytes())
}
