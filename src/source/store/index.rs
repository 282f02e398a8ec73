//! The list of what a subscriber has, by which old sessions are dropped and all are revoked.

use super::record::{Field, Name, Record, Unreadable, fields};
use crate::base::time::Timestamp;
use crate::base::wire::Reader;
use crate::bsf::Session;

/// Each list has its oldest entry first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Index {
    pub(super) sessions: Vec<Entry>,
    pub(super) tmpis: Vec<Entry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub(super) name: Name,
    pub(super) expires: Timestamp,
}

impl Entry {
    pub(super) fn of(session: &Session) -> Self {
        Self { name: session.key.rand, expires: session.expires }
    }
}

impl Index {
    /// An entry of the same name, which a repeated RAND causes, makes way.
    pub(super) fn add(&mut self, session: Entry, tmpi: Option<Entry>) {
        for (list, new) in [(&mut self.sessions, Some(session)), (&mut self.tmpis, tmpi)] {
            if let Some(new) = new {
                list.retain(|old| old.name != new.name);
                list.push(new);
            }
        }
    }

    /// Keeps the newest valid sessions and the newest TMPI. Returns the valid rest, to be deleted.
    pub(super) fn trim(&mut self, sessions: usize, now: Timestamp) -> Self {
        let surplus = |list: &mut Vec<Entry>, keep: usize| {
            list.retain(|entry| now < entry.expires);
            list.drain(..list.len().saturating_sub(keep)).collect()
        };
        Self { sessions: surplus(&mut self.sessions, sessions), tmpis: surplus(&mut self.tmpis, 1) }
    }

    /// Takes what `other` lists off the list, and returns it.
    pub(super) fn remove(&mut self, other: &Self) -> Self {
        let common = |list: &mut Vec<Entry>, other: &[Entry]| {
            list.extract_if(.., |entry| other.iter().any(|it| it.name == entry.name)).collect()
        };
        Self {
            sessions: common(&mut self.sessions, &other.sessions),
            tmpis: common(&mut self.tmpis, &other.tmpis),
        }
    }

    pub(super) fn joined(mut self, other: Self) -> Self {
        self.sessions.extend(other.sessions);
        self.tmpis.extend(other.tmpis);
        self
    }

    /// With the entries of a backup's list in front, and in its order.
    pub(super) fn after(&self, older: &Self) -> Self {
        let merge = |ours: &[Entry], older: &[Entry]| {
            let is_outdated = |old: &Entry| ours.iter().any(|it| it.name == old.name && it != old);
            let front = older.iter().filter(|old| !is_outdated(old));
            front.chain(ours.iter().filter(|entry| !older.contains(entry))).copied().collect()
        };
        Self {
            sessions: merge(&self.sessions, &older.sessions),
            tmpis: merge(&self.tmpis, &older.tmpis),
        }
    }

    /// When the last entry expires.
    pub(super) fn expires(&self) -> Timestamp {
        let expiries = self.sessions.iter().chain(&self.tmpis).map(|entry| entry.expires);
        expiries.max().unwrap_or(Timestamp::from_unix(0))
    }
}

fields!(Index: sessions, tmpis);
fields!(Entry: name, expires);

impl Record for Index {
    const KIND: u8 = b'i';
}
