//! `store repair`: makes a store that will start, with no revocation undone and no number reused.

use std::path::PathBuf;
use std::sync::Arc;

use super::Settings;
use super::database::Database;
use super::failure::Failure;
use super::folder::{Access, DATABASE, Disk, Folder};
use super::sequence::Epoch;
use super::tables::{Key, Tables};
use super::witness::{State, Testimony, Witness};
use crate::base::secret::random;
use crate::bsf::{Session, StoreError};
use crate::source::store::Seal;
use crate::source::store::backup::{KINDS, Row};
use crate::source::store::record::{Names, Record, never};

/// What a repair has found.
#[derive(Debug, Default)]
pub(crate) struct Repair {
    /// Why the store could not start.
    pub(crate) cause: Option<String>,
    pub(crate) sound: u64,
    /// Records that do not open.
    pub(crate) damaged: u64,
    /// Sessions that are gone. `None` if no witness can tell.
    pub(crate) lost: Option<u64>,
    /// Revoked sessions that had come back.
    pub(crate) revoked_again: u64,
    /// The database that could not be used, under its new name.
    pub(crate) old_file: Option<PathBuf>,
}

/// No node may be running.
pub(crate) fn repair(settings: &Settings) -> Result<Repair, StoreError> {
    let done = Folder::lock_existing(&settings.path).and_then(|disk| run(&disk, &settings.seal));
    let done = done.map_err(|cause| settings.error(&cause))?;
    Ok(Repair { old_file: done.old_file.as_ref().map(|name| settings.path.join(name)), ..done })
}

/// Until its one commit, the store stays one that does not start. So a crash does no harm.
pub(super) fn run(disk: &Arc<dyn Disk>, seal: &Seal) -> Result<Repair, Failure> {
    disk.check_room()?;
    let (mut repair, testimony) = (Repair::default(), Testimony::read(&**disk, seal)?);
    let seen = testimony.as_ref().map(|testimony| &testimony.state);
    let opened = Database::open_alone(disk, seal, Access::Write).and_then(|database| {
        // Otherwise its sessions cannot be told from the revoked ones.
        let can_follow = testimony.as_ref().is_none_or(|it| it.has_all_revocations);
        match database.compare() {
            Err(Failure::Damaged(cause)) if can_follow => repair.cause = Some(cause),
            outcome => _ = outcome?,
        }
        Ok(database)
    });
    let mut database = match opened {
        Err(Failure::Damaged(cause)) => {
            (repair.cause, repair.lost) = (Some(cause), seen.map(|seen| seen.sessions));
            repair.old_file = replace_database(disk, seal, seen)?;
            Database::open_alone(disk, seal, Access::Write)?
        }
        opened => opened.inspect(|Database { state, .. }| {
            repair.lost = seen.map(|seen| seen.sessions_ever.saturating_sub(state.sessions_ever));
            repair.lost = repair.lost.or(repair.cause.is_none().then_some(0));
        })?,
    };

    let mut missed = Vec::new();
    if let Some(Testimony { state, revocations, .. }) = Testimony::read(&**disk, seal)?
        && database.state.commit < state.commit
    {
        database.witness = Some(Witness::create(&**disk, seal, &state, &revocations)?);
        (database.state, missed) = (state, revocations);
    } else if repair.cause.is_some() {
        // The commit writes the witness first, and so puts it ahead of the database.
        database.state.commit += 1;
    }
    database.write(|tables| mend(tables, &missed, &mut repair))?;
    database.new_witness()?;
    Ok(repair)
}

/// Puts an empty database in the place of the damaged one, and returns that one's new name.
fn replace_database(
    disk: &Arc<dyn Disk>,
    seal: &Seal,
    seen: Option<&State>,
) -> Result<Option<PathBuf>, Failure> {
    let state = seen.cloned().unwrap_or_else(|| State::new(Names::generate()));
    if state.commit == 0 {
        // Or the empty database would pass for a new store.
        Witness::create(&**disk, seal, &State { commit: 1, ..state.clone() }, &[])?;
    }
    let name = format!("store.damaged-{}", hex::encode(random::<4>()));
    let name = disk.open(DATABASE, Access::Read)?.map(|_| name);
    name.iter().try_for_each(|name| disk.rename(DATABASE, name))?;
    Database::create(&**disk, seal, &state.names)?;
    Ok(name.map(PathBuf::from))
}

fn mend(tables: &mut Tables<'_>, missed: &[Row], repair: &mut Repair) -> Result<(), Failure> {
    let (seal, mut position) = (&tables.database.seal, Some(Key::FIRST));
    for Row { at, sealed } in missed {
        tables.insert(Key::Record(at.to_bytes()), sealed)?;
    }
    while let Some(from) = position {
        let rows;
        (rows, position) = tables.step(from)?;
        for (key, row) in rows {
            let is_session = row.at.kind == Session::KIND;
            if seal.check(row.at, &row.sealed).is_err() {
                repair.damaged += 1;
                // A session stays, so that it gets 5012.
                if !is_session {
                    tables.delete(key)?;
                }
            } else if !missed.is_empty() && tables.is_revoked(&row)? {
                repair.revoked_again += u64::from(is_session);
                tables.delete(key)?;
            } else {
                repair.sound += u64::from(KINDS.contains(&row.at.kind));
                seal.reseal(row.at, &row.sealed)?.map_or(Ok(()), |new| tables.insert(key, &new))?;
            }
        }
    }
    if repair.cause.is_some() || repair.damaged > 0 {
        // This also ends a rotation that a damaged record holds up.
        tables.set_resealing(false)?;
        tables.state.spent = tables.state.issued.clone();
        tables.put(Epoch::OWN, never(), &Epoch::after_loss())?;
    }
    Ok(())
}
