//! Reads every session into memory.

use std::panic::resume_unwind;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::thread;

use parking_lot::Mutex;
use redb::{ReadableDatabase, ReadableTable, ReadableTableMetadata};

use super::database::Database;
use super::failure::Failure;
use super::sessions::{Packed, Sessions};
use super::shared::Metrics;
use super::tables::{RECORDS, SESSIONS};
use crate::base::time::Timestamp;
use crate::bsf::Session;
use crate::source::store::EMPTY;

/// Sessions that a thread takes at once.
const STEP: usize = 256;

/// Sessions between two reports of the progress.
const REPORT_EVERY: u64 = 250_000;

/// Every session, since the clock may be wrong. Opening them is slow, so all cores do it.
///
/// Also returns when the newest was made.
pub(super) fn load(
    database: &Database,
    now: Timestamp,
    metrics: &Metrics,
) -> Result<(Sessions, Option<Timestamp>), Failure> {
    let (transaction, total) = (database.redb.begin_read()?, database.state.sessions);
    let (table, seal) = (transaction.open_table(SESSIONS)?, &database.seal);
    let sessions = Sessions::with_capacity(usize::try_from(total).unwrap_or(0));
    let (read, valid) = (AtomicU64::new(0), AtomicU64::new(0));
    let (rows, latest) = (Mutex::new(table.iter()?.fuse()), AtomicI64::new(-1));
    let work = || loop {
        let some: Vec<_> = rows.lock().by_ref().take(STEP).collect::<Result<_, _>>()?;
        if some.is_empty() {
            return Ok::<_, Failure>(());
        }
        for (key, sealed) in some {
            let (_, rand) = key.value();
            let packed = if let Ok(session) = seal.open::<Session>(rand, sealed.value()) {
                valid.fetch_add(u64::from(now < session.expires), Relaxed);
                latest.fetch_max(session.created.unix(), Relaxed);
                Packed::new(&session)
            } else {
                metrics.damaged.inc();
                Packed::damaged(&rand)
            };
            sessions.set(&rand, Some(packed));
            let loaded = read.fetch_add(1, Relaxed) + 1;
            if loaded.is_multiple_of(REPORT_EVERY) {
                tracing::info!(loaded, total, "loading the sessions");
            }
        }
    };
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let helpers: Vec<_> = (1..cores).map(|_| scope.spawn(work)).collect();
        work()?;
        helpers.into_iter().try_for_each(|it| it.join().unwrap_or_else(|it| resume_unwind(it)))
    })?;
    if let damaged @ 1.. = metrics.damaged.get() {
        tracing::error!(damaged, "sessions are damaged and get 5012 until they expire");
    }
    // The naming key and the state are the store's own.
    match transaction
        .open_table(RECORDS)?
        .len()?
        .saturating_sub(1 + u64::from(database.state.commit > 0))
    {
        0 if total == 0 => tracing::info!("{EMPTY}"),
        other_records => {
            tracing::info!(sessions = valid.into_inner(), other_records, "the store is open")
        }
    }
    Ok((sessions, Some(latest.into_inner()).filter(|it| *it >= 0).map(Timestamp::from_unix)))
}
