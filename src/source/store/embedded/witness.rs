//! The witness: a small second file that follows each commit, and shows if the first goes back.
//!
//! It has two slots for the [`State`], written in turn so that a crash tears one at most. The
//! revocations follow. The database has all of this too, so either file may be the damaged one.

use redb::StorageBackend;

use super::failure::Failure;
use super::folder::{Access, DRAFT, Disk, WITNESS};
use super::sequence::Ranges;
use crate::base::time::Timestamp;
use crate::base::wire::Reader;
use crate::source::store::Seal;
use crate::source::store::backup::Row;
use crate::source::store::record::{Field, Name, Names, Record, Unreadable, fields, never};

const MAGIC: &[u8] = b"zn-gateway witness 1\n";
const SLOT: usize = 4096;

/// A name, and the envelope of an empty record.
const REVOCATION_BYTES: usize = 16 + 53;

/// What a store knows of its own past.
#[derive(Clone, Debug)]
pub(super) struct State {
    pub(super) names: Names,
    /// It is 0 until this release has changed the store.
    pub(super) commit: u64,
    pub(super) sessions: u64,
    pub(super) sessions_ever: u64,
    /// No session that the store has ever held is valid after this.
    pub(super) last_expiry: Timestamp,
    /// Holds every sequence number that was issued.
    pub(super) issued: Ranges,
    /// What `issued` was at the last repair. A counter steps over these.
    pub(super) spent: Ranges,
}

/// Named by a term. It ends that term's sessions which expire no later than this record does.
pub(super) struct Revocation;

struct Slot {
    revocations: u64,
    state: State,
}

fields!(State: commit, sessions, sessions_ever, last_expiry, issued, spent, names);
fields!(Slot: revocations, state);

impl Record for State {
    const KIND: u8 = b'w';
}

impl Record for Slot {
    const KIND: u8 = b'W';
}

impl Record for Revocation {
    const KIND: u8 = b'v';
}

impl Field for Revocation {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut Reader<'_>) -> Result<Self, Unreadable> {
        Ok(Self)
    }
}

impl State {
    pub(super) fn new(names: Names) -> Self {
        let (last_expiry, (issued, spent)) = (Timestamp::from_unix(0), Default::default());
        Self { names, commit: 0, sessions: 0, sessions_ever: 0, last_expiry, issued, spent }
    }
}

/// What a witness says.
pub(super) struct Testimony {
    pub(super) state: State,
    pub(super) revocations: Vec<Row>,
    pub(super) has_all_revocations: bool,
    pub(super) has_both_slots: bool,
}

impl Testimony {
    /// `None` if the file is missing, or if neither slot is sound.
    pub(super) fn read(disk: &dyn Disk, seal: &Seal) -> Result<Option<Self>, Failure> {
        let Some(file) = disk.open(WITNESS, Access::Read)? else { return Ok(None) };
        let open_slot = |number: usize| {
            let mut bytes = [0; SLOT];
            file.read((number * SLOT) as u64, &mut bytes).map_err(|_| Unreadable::Damaged)?;
            let mut reader = Reader::new(bytes.strip_prefix(MAGIC).ok_or(Unreadable::Damaged)?);
            seal.open::<Slot>(Names::OWN, &Vec::read(&mut reader)?)
        };
        let slots = match [0, 1].map(open_slot) {
            [Err(one), Err(other)] if one == other && one != Unreadable::Damaged => {
                return Err(one.into());
            }
            slots => slots,
        };
        let has_both_slots = slots.iter().all(Result::is_ok);
        let newest = slots.into_iter().flatten().max_by_key(|slot| slot.state.commit);
        let Some(Slot { state, revocations: count }) = newest else { return Ok(None) };

        let stored = file.len()?.saturating_sub(2 * SLOT as u64);
        let mut bytes = vec![0; stored.min(count * REVOCATION_BYTES as u64) as usize];
        file.read(2 * SLOT as u64, &mut bytes)?;
        let rows = bytes.chunks_exact(REVOCATION_BYTES).filter_map(|entry| {
            let (name, sealed): (&Name, _) = entry.split_first_chunk()?;
            let at = Revocation::at(*name);
            seal.check(at, sealed).is_ok().then(|| Row { at, sealed: sealed.to_vec() })
        });
        let revocations = Vec::from_iter(rows);
        let has_all_revocations = revocations.len() as u64 == count;
        Ok(Some(Self { state, revocations, has_all_revocations, has_both_slots }))
    }
}

pub(super) struct Witness {
    file: Box<dyn StorageBackend>,
    revocations: u64,
}

impl Witness {
    /// Replaces the witness that there was.
    pub(super) fn create(
        disk: &dyn Disk,
        seal: &Seal,
        state: &State,
        revocations: &[Row],
    ) -> Result<Self, Failure> {
        let mut witness = Self { file: disk.draft()?, revocations: 0 };
        witness.append(revocations)?;
        for slot in [0, 1] {
            witness.write_slot(slot, seal, state)?;
        }
        witness.file.sync_data()?;
        disk.rename(DRAFT, WITNESS)?;
        Ok(witness)
    }

    /// Notes a commit that the database has made.
    pub(super) fn note(
        &mut self,
        seal: &Seal,
        state: &State,
        revocations: &[Row],
    ) -> Result<(), Failure> {
        if !revocations.is_empty() {
            self.append(revocations)?;
            // Or a crash could leave a slot that counts revocations which are not there.
            self.file.sync_data()?;
        }
        self.write_slot(state.commit % 2, seal, state)?;
        Ok(self.file.sync_data()?)
    }

    fn append(&mut self, revocations: &[Row]) -> Result<(), Failure> {
        let entries = revocations.iter().flat_map(|row| row.at.name.iter().chain(&row.sealed));
        let bytes = Vec::from_iter(entries.copied());
        let end = 2 * SLOT as u64 + self.revocations * REVOCATION_BYTES as u64;
        self.file.set_len(end + bytes.len() as u64)?;
        self.revocations += revocations.len() as u64;
        Ok(self.file.write(end, &bytes)?)
    }

    fn write_slot(&self, number: u64, seal: &Seal, state: &State) -> Result<(), Failure> {
        let (slot, mut bytes) =
            (Slot { revocations: self.revocations, state: state.clone() }, MAGIC.to_vec());
        seal.seal(Names::OWN, never(), &slot).write(&mut bytes);
        Ok(self.file.write(number * SLOT as u64, &bytes)?)
    }
}
