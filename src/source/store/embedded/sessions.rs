//! The sessions in memory, and their index by term.
//!
//! The index is made from the sessions themselves at each start, so it can lack none.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash};
use std::hint::black_box;
use std::sync::PoisonError;

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use zeroize::Zeroizing;

use crate::bsf::{Query, Session, terms};
use crate::gba::Rand;
use crate::source::store::record::{Record, Unreadable, session_for};

const CACHE_LINE: usize = 64;

/// A table that grows holds up the readers of one of these.
const SHARDS: usize = 128;

/// A session's record ends with its RAND, its mode and Ks.
const TAIL: usize = 16 + 1 + 32;

/// A session as the plaintext of its record. Reading one piece of memory and decoding it is
/// quicker than following a [`Session`]'s pointers, each of which misses the processor's cache.
pub(super) struct Packed(Zeroizing<Box<[u8]>>);

impl Packed {
    pub(super) fn new(session: &Session) -> Self {
        Self(Zeroizing::new(session.to_bytes()[..].into()))
    }

    /// A session that did not open, and so never unpacks.
    pub(super) fn damaged(rand: &Rand) -> Self {
        Self(Zeroizing::new([&rand[..], &[0; TAIL - 16]].concat().into()))
    }

    pub(super) fn unpack(&self) -> Result<Session, Unreadable> {
        Session::from_bytes(&self.0)
    }

    fn rand(&self) -> &[u8] {
        self.0.last_chunk::<TAIL>().map_or(&[], |tail| &tail[..16])
    }

    fn terms(&self) -> Vec<String> {
        self.unpack().map(|session| terms::of_session(&session)).unwrap_or_default()
    }

    /// Decoding would wait for one line of the cache after another. This asks for all at once.
    fn fetch(&self) -> &Self {
        let lines = self.0.iter().step_by(CACHE_LINE).chain(self.0.last());
        black_box(lines.fold(0, |sum, byte| sum ^ byte));
        self
    }
}

pub(super) struct Sessions {
    /// No client chooses a RAND that is stored, so a quick hash will do.
    hasher: RandomState,
    /// Each thread reads under a lock of its own, so readers write to no memory that they share.
    shards: [ShardedLock<Shard>; SHARDS],
}

struct Shard {
    /// By the short hash of the RAND, which several sessions may share.
    sessions: HashTable<Packed>,
    /// The short hashes of a term and of a RAND.
    index: BTreeSet<(u32, u32)>,
}

impl Sessions {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        let sessions = || HashTable::with_capacity(capacity / SHARDS);
        let shard = |_| Shard { sessions: sessions(), index: BTreeSet::new() }.into();
        Self { hasher: RandomState::default(), shards: std::array::from_fn(shard) }
    }

    pub(super) fn get(&self, rand: &Rand) -> Result<Option<Session>, Unreadable> {
        self.find(rand, Packed::unpack).transpose()
    }

    /// A sound session, with the USSs of `gsids` alone.
    pub(super) fn get_for(&self, rand: &Rand, gsids: &[String]) -> Option<Session> {
        self.find(rand, |packed| session_for(&packed.0, gsids))?.ok()
    }

    /// A damaged session is nobody's, and is never served.
    pub(super) fn search(&self, Query { terms, filter }: &Query) -> Vec<Session> {
        let (terms, mut picked) =
            (Vec::from_iter(terms.iter().map(|it| self.hash(it))), Vec::new());
        for shard in &self.shards {
            let locked = read(shard);
            let listed = terms.iter().flat_map(|it| locked.index.range((*it, 0)..=(*it, u32::MAX)));
            let hashes = BTreeSet::from_iter(listed.map(|(_, hash)| *hash));
            drop(locked);
            // The lock is taken anew each time, since a writer that waits holds up the readers.
            for hash in hashes {
                let locked = read(shard);
                let sound = locked.sessions.iter_hash(spread(hash)).flat_map(Packed::unpack);
                let listed = sound.filter(|it| self.hash(&it.key.rand[..]) == hash);
                picked.extend(listed.filter(|it| filter(&it.key.impi, it.key.mode, &it.uss)));
            }
        }
        picked
    }

    /// `None` removes the session.
    pub(super) fn set(&self, rand: &Rand, new: Option<Packed>) {
        let hash = self.hash(&rand[..]);
        let entries = |packed: &Packed| {
            Vec::from_iter(packed.terms().iter().map(|term| (self.hash(term), hash)))
        };
        let new = new.map(|packed| (entries(&packed), packed));
        let shard = &mut *self.shard(hash).write().unwrap_or_else(PoisonError::into_inner);
        if let Ok(old) = shard.sessions.find_entry(spread(hash), |held| held.rand() == rand) {
            entries(&old.remove().0).iter().for_each(|entry| _ = shard.index.remove(entry));
            // Another session with this hash may have had the same entries.
            let others = shard.sessions.iter_hash(spread(hash));
            shard.index.extend(others.filter(|it| self.hash(it.rand()) == hash).flat_map(entries));
        }
        if let Some((entries, packed)) = new {
            shard.index.extend(entries);
            shard.sessions.insert_unique(spread(hash), packed, |it| spread(self.hash(it.rand())));
        }
    }

    pub(super) fn len(&self) -> usize {
        self.shards.iter().map(|shard| read(shard).sessions.len()).sum()
    }

    fn find<T>(&self, rand: &Rand, decode: impl FnOnce(&Packed) -> T) -> Option<T> {
        let hash = self.hash(&rand[..]);
        let shard = read(self.shard(hash));
        shard.sessions.find(spread(hash), |held| held.fetch().rand() == rand).map(decode)
    }

    fn hash(&self, value: &(impl Hash + ?Sized)) -> u32 {
        self.hasher.hash_one(value) as u32
    }

    fn shard(&self, hash: u32) -> &ShardedLock<Shard> {
        &self.shards[(hash >> 25) as usize % SHARDS]
    }
}

fn read(shard: &ShardedLock<Shard>) -> ShardedLockReadGuard<'_, Shard> {
    shard.read().unwrap_or_else(PoisonError::into_inner)
}

/// The table uses both ends of a hash of 64 bits.
fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
