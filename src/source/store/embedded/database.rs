//! The database and its witness as one: how they are made, compared and committed to.

use std::sync::Arc;

use redb::{ReadableDatabase, ReadableTable, ReadableTableMetadata, StorageBackend, TableHandle};

use super::failure::Failure;
use super::file::CheckedFile;
use super::folder::{Access, DATABASE, DRAFT, Disk, WITNESS};
use super::sequence::Epoch;
use super::tables::{Key, RECORDS, RESEALING, SESSIONS, Tables};
use super::witness::{Revocation, State, Testimony, Witness};
use crate::base::time::Timestamp;
use crate::bsf::StoreError;
use crate::source::store::Seal;
use crate::source::store::backup::Row;
use crate::source::store::record::{Address, Names, Record, Unreadable, never};

pub(super) struct Database {
    pub(super) redb: redb::Database,
    pub(super) file: CheckedFile,
    pub(super) seal: Seal,
    pub(super) access: Access,
    /// As of the last commit.
    pub(super) state: State,
    /// `None` until it has been written anew, which the next commit does.
    pub(super) witness: Option<Witness>,
    /// Dropped last, since it holds the lock.
    pub(super) disk: Arc<dyn Disk>,
}

impl Database {
    /// Makes the store if there is none, and puts every record under the first seal key.
    pub(super) fn start(disk: &Arc<dyn Disk>, seal: &Seal, names: &Names) -> Result<Self, Failure> {
        let has_witness = disk.open(WITNESS, Access::Read)?.is_some();
        let may_be_undone = match disk.open(DATABASE, Access::Read)? {
            None if !has_witness => Self::create(&**disk, seal, names).map(|()| false)?,
            // An earlier release let redb undo the last commit of a file that was not closed.
            Some(file) if !has_witness => redb::Database::builder()
                .set_cache_size(disk.cache_bytes())
                .set_check_integrity_on_open(true)
                .open_read_only_with_backend(CheckedFile::new(file, Access::Read)?)
                .is_err(),
            _ => false,
        };
        let mut database = Self::open(disk, seal, Access::Write)?;
        if may_be_undone {
            database.write(|tables| {
                let epoch: Epoch = tables.record(Epoch::OWN, Timestamp::now())?.unwrap_or_default();
                tables.put(Epoch::OWN, never(), &epoch.after_rollback())
            })?;
        }
        database.resealed()
    }

    pub(super) fn create(disk: &dyn Disk, seal: &Seal, names: &Names) -> Result<(), Failure> {
        let file = CheckedFile::new(disk.draft()?, Access::Write)?;
        let redb = redb::Database::builder().create_with_backend(file)?;
        let transaction = redb.begin_write()?;
        transaction.open_table(SESSIONS)?;
        let sealed = seal.seal(Names::OWN, never(), names);
        transaction.open_table(RECORDS)?.insert(Names::at(Names::OWN).to_bytes(), &*sealed)?;
        transaction.commit()?;
        redb.close()?;
        Ok(disk.rename(DRAFT, DATABASE)?)
    }

    /// Fails unless the database is sound, and has every commit that the witness has seen.
    pub(super) fn open(disk: &Arc<dyn Disk>, seal: &Seal, access: Access) -> Result<Self, Failure> {
        let database = Self::open_alone(disk, seal, access)?;
        if !database.compare()? {
            tracing::warn!("part of {WITNESS} is damaged, as after a power cut; nothing is lost");
        }
        Ok(database)
    }

    /// Checks every page. Without that redb trusts the file, and may panic or miss a row.
    pub(super) fn open_alone(
        disk: &Arc<dyn Disk>,
        seal: &Seal,
        access: Access,
    ) -> Result<Self, Failure> {
        let file = CheckedFile::new(open_file(&**disk, access)?, access)?;
        if file.len()? == 0 {
            return Err(Failure::damaged("it is empty"));
        }
        let redb = redb::Database::builder()
            .set_cache_size(disk.cache_bytes())
            .set_check_integrity_on_open(true)
            .create_with_backend(file.clone())?;
        let state = read_state(&redb, seal)?;
        let (seal, disk) = (seal.clone(), disk.clone());
        Ok(Self { redb, file, seal, access, state, witness: None, disk })
    }

    /// Returns whether the witness is whole. A crash may leave the database one commit ahead of it.
    pub(super) fn compare(&self) -> Result<bool, Failure> {
        let (ours, testimony) = (self.state.commit, Testimony::read(&*self.disk, &self.seal)?);
        match testimony.as_ref().map(|testimony| &testimony.state) {
            None if ours == 0 => Ok(true),
            None => Err(Failure::Damaged(format!(
                "{WITNESS} is missing or damaged, so nothing shows that {DATABASE} is up to date"
            ))),
            // Only an import into an empty store changes the naming key.
            Some(seen) if seen.names != self.state.names && ours != seen.commit + 1 => {
                let advice = "move the foreign one away, and run `zn-gateway store repair`";
                let cause = format!("{DATABASE} and {WITNESS} belong to different stores");
                Err(StoreError(format!("{cause}; {advice}")).into())
            }
            Some(seen) if ours < seen.commit => Err(Failure::damaged(format_args!(
                "it has gone back from commit {} to commit {ours}",
                seen.commit
            ))),
            Some(_) => Ok(testimony.is_some_and(|it| it.has_both_slots && it.has_all_revocations)),
        }
    }

    /// Fails on any damage to the witness, even if the store could start.
    pub(super) fn verify_witness(&self) -> Result<(), Failure> {
        let cause = format!("part of {WITNESS} is damaged; the next start writes it anew");
        if self.compare()? { Ok(()) } else { Err(StoreError(cause).into()) }
    }

    /// Returns once both files have what `work` has changed.
    pub(super) fn write<T>(
        &mut self,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let mut transaction = self.redb.begin_write()?;
        // Otherwise redb takes damage to the last commit for a crash, and undoes that commit.
        transaction.set_two_phase_commit(true);
        let mut tables = Tables::open(self, &transaction)?;
        let value = work(&mut tables)?;
        let Some((state, revocations)) = tables.finish()? else {
            transaction.abort()?;
            return Ok(value);
        };
        self.require_writable()?;
        let mut witness = self.witness.take().map_or_else(|| self.new_witness(), Ok)?;
        transaction.commit()?;
        self.state = state;
        witness.note(&self.seal, &self.state, &revocations)?;
        self.witness = Some(witness);
        Ok(value)
    }

    pub(super) fn require_writable(&self) -> Result<(), Failure> {
        match self.access {
            Access::Write => Ok(()),
            Access::Read => Err(StoreError("the disk has no room".into()).into()),
        }
    }

    /// Leaves out the revocations that the sweep has removed.
    pub(super) fn new_witness(&self) -> Result<Witness, Failure> {
        let [first, last] = [0, 0xff].map(|byte| Revocation::at([byte; 16]).to_bytes());
        let (records, mut rows) = (self.redb.begin_read()?.open_table(RECORDS)?, Vec::new());
        for row in records.range(first..=last)? {
            let (key, sealed) = row?;
            rows.push(Row { at: Address::from_bytes(key.value()), sealed: sealed.value().into() });
        }
        Witness::create(&*self.disk, &self.seal, &self.state, &rows)
    }

    /// Writes the witness anew. Before that it reseals, if the first key is new or a run did not end.
    pub(super) fn resealed(mut self) -> Result<Self, Failure> {
        let (is_unfinished, names) = {
            let (transaction, at) = (self.redb.begin_read()?, Names::at(Names::OWN));
            let names = transaction.open_table(RECORDS)?.get_owned(at.to_bytes())?;
            let names = self.seal.reseal(at, names.ok_or(Unreadable::Damaged)?.value())?;
            (transaction.list_tables()?.any(|table| table.name() == RESEALING.name()), names)
        };
        if !is_unfinished && names.is_none() {
            return Ok(Self { witness: Some(self.new_witness()?), ..self });
        }
        tracing::info!("sealing every record with the first key");
        let (mut position, mut resealed) = (Some(Key::FIRST), 0);
        while let Some(from) = position {
            position = self.write(|tables| {
                let (rows, next) = tables.step(from)?;
                for (key, row) in rows {
                    match tables.database.seal.reseal(row.at, &row.sealed) {
                        Ok(Some(new)) => tables.insert(key, &new).map(|()| resealed += 1)?,
                        // Outside a rotation all records have one seal key, so any other is damage.
                        Err(lack @ Unreadable::UnknownKey) if is_unfinished => Err(lack)?,
                        _ => {}
                    }
                }
                tables.set_resealing(next.is_some()).map(|()| next)
            })?;
        }
        self.witness = Some(self.new_witness()?);
        tracing::info!(resealed, "every record is sealed with the first key");
        Ok(self)
    }
}

pub(super) fn open_file(
    disk: &dyn Disk,
    access: Access,
) -> Result<Box<dyn StorageBackend>, Failure> {
    disk.open(DATABASE, access)?.ok_or_else(|| Failure::damaged("it is missing"))
}

/// Also proves that the format is ours and that the seal key is there.
fn read_state(redb: &redb::Database, seal: &Seal) -> Result<State, Failure> {
    let transaction = redb.begin_read()?;
    let records = transaction.open_table(RECORDS)?;
    let unreadable = |error| match error {
        Unreadable::Damaged => Failure::damaged("the record of its naming key does not open"),
        foreign => foreign.into(),
    };
    let names = records.get(Names::at(Names::OWN).to_bytes())?;
    let names = names.ok_or(Unreadable::Damaged).and_then(|it| seal.open(Names::OWN, it.value()));
    let names = names.map_err(unreadable)?;
    let state = match records.get(State::at(Names::OWN).to_bytes())? {
        Some(sealed) => seal.open(Names::OWN, sealed.value()).map_err(unreadable)?,
        None => State::new(Names::clone(&names)),
    };
    // An earlier release may have written the sessions.
    let sessions = transaction.open_table(SESSIONS)?;
    let last = Timestamp::from_unix(sessions.last()?.map_or(0, |(key, _)| key.value().0));
    Ok(State {
        names,
        sessions: sessions.len()?,
        last_expiry: state.last_expiry.max(last),
        ..state
    })
}
