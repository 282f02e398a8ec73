//! The thread that owns the database: it commits calls in batches, sweeps, and mends failures.

use std::mem::take;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::batch::{Batch, Changes};
use super::database::Database;
use super::failure::Failure;
use super::folder::{Access, Disk};
use super::shared::{Shared, Unsettled};
use super::tables::Key;
use crate::base::time::Timestamp;

pub(super) const CANNOT_WRITE: &str = "the store cannot write; stored sessions are still served";

/// Calls that share one commit.
const BATCH: usize = 1024;

/// Between steps of the sweep, and between attempts to open a database that has failed.
const TICK: Duration = Duration::from_secs(1);

/// For how long no write may have failed before the store counts as up again.
const CALM: Duration = Duration::from_secs(5);

/// Between rounds of the sweep through the records other than sessions.
const ROUND: Duration = Duration::from_secs(3600);

/// A call. It fails only if the disk does, and what it returns answers its caller after the commit.
pub(super) type Job = Box<dyn FnOnce(&mut Batch<'_, '_>) -> Result<Reply, Failure> + Send>;
pub(super) type Reply = Box<dyn FnOnce()>;

pub(super) struct Writer {
    shared: Arc<Shared>,
    jobs: Receiver<Job>,
    /// After a failure redb refuses everything until it is opened again.
    database: Option<Database>,
    disk: Arc<dyn Disk>,
    /// When a write last failed, until the disk has shown that it has room.
    failed: Option<Instant>,
    /// Where the sweep's round goes on, and the earliest time for that.
    round: (Key, Timestamp),
}

impl Writer {
    pub(super) fn new(shared: Arc<Shared>, database: Database, jobs: Receiver<Job>) -> Self {
        let writer = Self {
            shared,
            jobs,
            disk: database.disk.clone(),
            failed: (database.access == Access::Read).then(Instant::now),
            database: Some(database),
            round: (Key::FIRST_RECORD, Timestamp::from_unix(0)),
        };
        writer.measure();
        writer
    }

    /// Fails only if the file turns out to be damaged.
    pub(super) fn run(mut self) -> Result<(), Failure> {
        let mut next_tick = Instant::now() + TICK;
        loop {
            match self.jobs.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
                Ok(first) => self.serve(first),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            if next_tick <= Instant::now() {
                self.recover()?;
                let behind = self.sweep();
                next_tick = Instant::now() + if behind { Duration::ZERO } else { TICK };
                self.measure();
            }
        }
    }

    fn serve(&mut self, first: Job) {
        let jobs = Vec::from_iter([first].into_iter().chain(self.jobs.try_iter()).take(BATCH));
        let count = jobs.len() as u64;
        match self.transact(|batch| jobs.into_iter().map(|job| job(batch)).collect()) {
            Some::<Vec<Reply>>(replies) => replies.into_iter().for_each(|reply| reply()),
            None => _ = self.shared.metrics.errors.inc_by(count),
        }
    }

    /// Returns whether expired sessions are left.
    fn sweep(&mut self) -> bool {
        let now = self.shared.horizon.lock().at(self.shared.clock.now(), Instant::now());
        self.shared.challenges.lock().sweep(now);
        let (from, due) = self.round;
        let swept = self.transact(|batch| {
            let next = if due <= now { batch.tables.sweep(from, now)? } else { Some(from) };
            Ok((batch.sweep_sessions(now)?, next))
        });
        let Some((is_behind, next)) = swept else { return false };
        self.round = next.map_or((Key::FIRST_RECORD, now.plus(ROUND)), |next| (next, due));
        if let (None, Some(database)) = (next, &mut self.database) {
            // So the witness loses the revocations that have expired.
            database.witness = None;
        }
        is_behind
    }

    /// Commits what `work` does, and only then lets readers see it.
    fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Batch<'_, '_>) -> Result<T, Failure>,
    ) -> Option<T> {
        let (shared, database) = (&*self.shared, self.database.as_mut()?);
        let (is_writable, before) = (database.access == Access::Write, database.state.commit);
        let (started, mut changes) = (Instant::now(), Changes::default());
        let unsettled = if is_writable { take(&mut *shared.unsettled.lock()) } else { Vec::new() };
        let outcome = database.write(|tables| {
            let batch =
                &mut Batch { shared, now: shared.clock.now(), tables, changes: &mut changes };
            unsettled.iter().try_for_each(|change| batch.settle(*change))?;
            work(batch)
        });
        match &outcome {
            Ok(_) if database.state.commit == before => {}
            Ok(_) => shared.metrics.commits.observe(started.elapsed().as_secs_f64()),
            Err(Failure::Refused(_)) if !is_writable => return None,
            Err(cause) => {
                if self.failed.replace(Instant::now()).is_none() {
                    tracing::error!(%cause, "{CANNOT_WRITE}");
                }
                // The commit may have reached the disk all the same.
                let rows = changes.rows.into_iter().map(Unsettled::Session);
                shared.unsettled.lock().extend(unsettled.into_iter().chain(rows));
                self.database = None;
                self.measure();
                return None;
            }
        }
        changes.sessions.into_iter().for_each(|(rand, new)| shared.sessions.set(&rand, new));
        outcome.ok()
    }

    /// Opens the database again after a failure: to write if the disk has room, or else to read.
    fn recover(&mut self) -> Result<(), Failure> {
        let Some(failed) = self.failed else { return Ok(()) };
        let access = if self.disk.check_room().is_ok() { Access::Write } else { Access::Read };
        let held = self.database.as_ref().map(|database| database.access);
        if held != Some(Access::Write) && held != Some(access) {
            self.database = None;
            let opened = Database::open(&self.disk, &self.shared.settings.seal, access);
            match if access == Access::Write { opened.and_then(Database::resealed) } else { opened }
            {
                Ok(database) => self.database = Some(database),
                Err(damage @ Failure::Damaged(_)) => return Err(damage),
                Err(cause) => tracing::debug!(%cause, "the store cannot open its file yet"),
            }
        } else if access == Access::Write && failed.elapsed() >= CALM {
            tracing::info!("the store can write again");
            self.failed = None;
        }
        Ok(())
    }

    fn measure(&self) {
        let Shared { metrics, sessions, challenges, .. } = &*self.shared;
        metrics.up.set(self.failed.is_none().into());
        metrics.sessions.set(sessions.len() as i64);
        metrics.challenges.set(challenges.lock().len() as i64);
    }
}
