//! The thread that owns the database: it commits calls in batches, sweeps, and mends failures.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::batch::{Batch, Changes};
use super::database::Database;
use super::failure::Failure;
use super::folder::{Access, Disk};
use super::shared::Shared;
use super::tables::Key;
use crate::base::time::Timestamp;
use crate::bsf::StoreError;

/// Calls that share one commit.
const BATCH: usize = 1024;

/// Between steps of the sweep, and between attempts to open a database that has failed.
const TICK: Duration = Duration::from_secs(1);

/// For how long no write may have failed before the store counts as up again.
const CALM: Duration = Duration::from_secs(5);

/// Between rounds of the sweep through the records other than sessions.
const ROUND: Duration = Duration::from_secs(3600);

/// A call on its way through a batch.
pub(super) trait Job: Send {
    /// Fails only if the disk does.
    fn run(&mut self, batch: &mut Batch<'_, '_>) -> Result<(), Failure>;

    fn finish(self: Box<Self>, commit: Result<(), StoreError>);
}

pub(super) fn job<T: Send + 'static>(
    work: impl FnOnce(&mut Batch<'_, '_>) -> Result<T, Failure> + Send + 'static,
    reply: oneshot::Sender<Result<T, StoreError>>,
) -> Box<dyn Job> {
    Box::new(Call { work: Some(work), outcome: None, reply })
}

pub(super) struct Writer {
    shared: Arc<Shared>,
    jobs: Receiver<Box<dyn Job>>,
    /// After a failure redb refuses everything until it is opened again.
    database: Result<Database, StoreError>,
    disk: Arc<dyn Disk>,
    /// When a write last failed, until the disk has shown that it has room.
    failed: Option<Instant>,
    /// Where the sweep's round goes on, and the earliest time for that.
    round: (Key, Timestamp),
}

impl Writer {
    pub(super) fn new(
        shared: Arc<Shared>,
        database: Database,
        jobs: Receiver<Box<dyn Job>>,
    ) -> Self {
        let writer = Self {
            shared,
            jobs,
            disk: database.disk.clone(),
            failed: (database.access == Access::Read).then(Instant::now),
            database: Ok(database),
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
                Ok(first) => {
                    self.serve(
                        [first].into_iter().chain(self.jobs.try_iter()).take(BATCH).collect(),
                    );
                }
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

    fn serve(&mut self, mut jobs: Vec<Box<dyn Job>>) {
        let commit = self.transact(|batch| jobs.iter_mut().try_for_each(|job| job.run(batch)));
        if commit.is_err() {
            self.shared.metrics.errors.inc_by(jobs.len() as u64);
        }
        jobs.into_iter().for_each(|job| job.finish(commit.clone()));
    }

    /// Returns whether expired sessions are left.
    fn sweep(&mut self) -> bool {
        let now = self.shared.horizon.lock().at(self.shared.clock.now(), Instant::now());
        self.shared.challenges.lock().sweep(now);
        let (from, due) = self.round;
        let swept = self.transact(|batch| {
            let next = if due <= now { batch.sweep_records(from, now)? } else { Some(from) };
            Ok((batch.sweep_sessions(now)?, next))
        });
        let Ok((is_behind, next)) = swept else { return false };
        self.round = next.map_or((Key::FIRST_RECORD, now.plus(ROUND)), |next| (next, due));
        if let (None, Ok(database)) = (next, &mut self.database) {
            // So the witness loses the revocations that have expired.
            database.witness = None;
        }
        is_behind
    }

    /// Commits what `work` does, and only then lets readers see it.
    fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Batch<'_, '_>) -> Result<T, Failure>,
    ) -> Result<T, StoreError> {
        let database = self.database.as_mut().map_err(|error| error.clone())?;
        let (shared, mut changes) = (&*self.shared, Changes::default());
        let (started, before) = (Instant::now(), database.state.commit);
        let unsettled = shared.unsettled.lock().clone();
        let outcome = database.write(|tables| {
            let mut batch =
                Batch { shared, now: shared.clock.now(), tables, changes: &mut changes };
            if batch.tables.database.access == Access::Write {
                batch.settle(&unsettled)?;
            }
            work(&mut batch)
        });
        let cause = match outcome {
            Ok(value) => {
                if database.state.commit > before {
                    shared.metrics.commits.observe(started.elapsed().as_secs_f64());
                }
                changes
                    .sessions
                    .into_iter()
                    .for_each(|(rand, new)| shared.sessions.set(&rand, new));
                if database.access == Access::Write {
                    shared.unsettled.lock().remove(&unsettled);
                }
                return Ok(value);
            }
            Err(cause) => cause,
        };
        let error = StoreError(format!("cannot write to the disk: {cause}"));
        if database.access == Access::Write || !matches!(cause, Failure::Refused(_)) {
            if self.failed.replace(Instant::now()).is_none() {
                tracing::error!(%cause, "the store cannot write; stored sessions are still served");
            }
            // The commit may have reached the disk all the same.
            shared.unsettled.lock().rows.extend(changes.rows);
            self.database = Err(error.clone());
            self.measure();
        }
        Err(error)
    }

    /// Opens the database again after a failure: to write if the disk has room, or else to read.
    fn recover(&mut self) -> Result<(), Failure> {
        let Some(failed) = self.failed else { return Ok(()) };
        let access = if self.disk.check_room().is_ok() { Access::Write } else { Access::Read };
        let held = self.database.as_ref().ok().map(|database| database.access);
        if held != Some(Access::Write) && held != Some(access) {
            self.database = Err(StoreError("its file cannot be opened yet".into()));
            match Database::open(&self.disk, &self.shared.settings.seal, access) {
                Ok(database) => self.database = Ok(database),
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

struct Call<F, T> {
    work: Option<F>,
    outcome: Option<Result<T, StoreError>>,
    reply: oneshot::Sender<Result<T, StoreError>>,
}

impl<F: FnOnce(&mut Batch<'_, '_>) -> Result<T, Failure> + Send, T: Send> Job for Call<F, T> {
    fn run(&mut self, batch: &mut Batch<'_, '_>) -> Result<(), Failure> {
        self.outcome = match self.work.take().map(|work| work(batch)) {
            Some(Err(Failure::Refused(error))) => Some(Err(error)),
            other => other.transpose()?.map(Ok),
        };
        Ok(())
    }

    fn finish(self: Box<Self>, commit: Result<(), StoreError>) {
        if let Some(outcome) = commit.err().map(Err).or(self.outcome) {
            // The caller may have gone.
            let _ = self.reply.send(outcome);
        }
    }
}
