//! Backups of a data folder, and into one. Neither loads the sessions.

use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata};

use super::database::Database;
use super::failure::Failure;
use super::folder::{Access, Folder};
use super::sequence::Epoch;
use super::tables::{Key, RECORDS, SESSIONS, SessionKey, Tables, read_step};
use super::{Settings, blocking};
use crate::base::time::{Clock, Timestamp};
use crate::bsf::{Backup, Session, StoreError};
use crate::source::store::backup::{self, Contents, Pages, Row};
use crate::source::store::record::{Names, Record, never};
use crate::source::store::{Seal, restore};

/// Rows that are read, and then sealed on a thread that also serves requests, at once.
const PAGE: usize = 256;

/// A backup of a folder on which no node runs. It changes no file.
///
/// With `verifies`, it fails even on damage that the store can start with.
pub(crate) fn export(settings: &Settings, verifies: bool) -> Result<Backup, StoreError> {
    let begin = || {
        let disk = Folder::lock_existing(&settings.path)?;
        let database = Database::open(&disk, &settings.seal, Access::Read)?;
        if verifies {
            database.verify_witness()?;
        }
        let (snapshot, names) = (Snapshot::new(&database)?, database.state.names.clone());
        let snapshot = Snapshot { _owner: Some(database), ..snapshot };
        Ok(snapshot.backup(&settings.seal, &names, Timestamp::now()))
    };
    begin().map_err(|cause| settings.error(&cause))
}

/// The tables as they were at one commit. While it lives, redb reuses none of their pages.
pub(super) struct Snapshot {
    sessions: ReadOnlyTable<SessionKey, &'static [u8]>,
    records: ReadOnlyTable<[u8; 17], &'static [u8]>,
    position: Option<Key>,
    length: u64,
    _owner: Option<Database>,
}

impl Snapshot {
    pub(super) fn new(database: &Database) -> Result<Self, Failure> {
        let transaction = database.redb.begin_read()?;
        let (sessions, records) =
            (transaction.open_table(SESSIONS)?, transaction.open_table(RECORDS)?);
        // The state is no part of a backup.
        let length = sessions.len()? + records.len()? - u64::from(database.state.commit > 0);
        Ok(Self { sessions, records, position: Some(Key::FIRST), length, _owner: None })
    }

    pub(super) fn backup(self, seal: &Seal, names: &Names, now: Timestamp) -> Backup {
        backup::write(seal, names, now, self.length, Some(self))
    }
}

/// `None` while a thread that may wait for the disk has it.
#[async_trait::async_trait]
impl Pages for Option<Snapshot> {
    async fn next(&mut self) -> Result<Option<Vec<Row>>, StoreError> {
        let Some(snapshot @ Snapshot { position: Some(from), .. }) = self.take() else {
            return Ok(None);
        };
        let read = move || (read_step(&snapshot.sessions, &snapshot.records, from, PAGE), snapshot);
        let (step, snapshot) = blocking(read).await?;
        let (rows, position) = step.map_err(|cause| StoreError(cause.to_string()))?;
        *self = Some(Snapshot { position, ..snapshot });
        Ok(Some(rows.into_iter().map(|(_, row)| row).collect()))
    }
}

/// A folder, on which no node runs, that takes the records of a backup.
pub(crate) struct Import {
    settings: Settings,
    clock: Clock,
    database: Database,
}

impl Import {
    pub(crate) fn begin(
        settings: Settings,
        clock: Clock,
        backup: &Contents,
    ) -> Result<Self, StoreError> {
        let names = backup.names()?;
        let open = || {
            let disk = Folder::lock(&settings.path)?;
            let mut database = Database::start(&disk, &settings.seal, names)?;
            database.write(|tables| {
                adopt(tables, names)?;
                tables.put(Epoch::OWN, never(), &Epoch::after_loss())
            })?;
            Ok(database)
        };
        let database = open().map_err(|cause| settings.error(&cause))?;
        Ok(Self { settings, clock, database })
    }

    /// Returns how many of them have changed the store. What the store has revoked stays out.
    pub(crate) fn add(&mut self, rows: &[Row]) -> Result<u64, StoreError> {
        let now = self.clock.now();
        let count = self.database.write(|tables| {
            rows.iter().try_fold(0, |count, row| Ok(count + u64::from(merge(tables, row, now)?)))
        });
        count.map_err(|cause| self.settings.error(&cause))
    }
}

fn merge(tables: &mut Tables<'_>, row: &Row, now: Timestamp) -> Result<bool, Failure> {
    let seal = &tables.database.seal;
    let key = match row.at.kind {
        Session::KIND => Key::Session((Seal::claimed_expiry(&row.sealed)?.unix(), row.at.name)),
        _ => Key::Record(row.at.to_bytes()),
    };
    // All that is sound here opens, so the rest is damage and makes way.
    let held = tables.get(key)?.filter(|held| seal.check(row.at, held).is_ok());
    match restore::merge(seal, row, held.as_deref(), now)? {
        Some((new, _)) if !tables.is_revoked(row)? => tables.insert(key, &new).map(|()| true),
        _ => Ok(false),
    }
}

/// Gives a store that holds nothing the naming key of the backup.
fn adopt(tables: &mut Tables<'_>, names: &Names) -> Result<(), Failure> {
    if tables.state.names == *names {
        return Ok(());
    }
    let is_data = |key: [u8; 17]| backup::KINDS.contains(&key[0]);
    let has_records = tables.records.iter()?.flatten().any(|(key, _)| is_data(key.value()));
    if has_records || !tables.sessions.is_empty()? {
        return Err(restore::another_store().into());
    }
    tables.state.names = names.clone();
    tables.put(Names::OWN, never(), names)
}
