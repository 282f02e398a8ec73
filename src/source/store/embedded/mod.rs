//! The store of a single node: a file that one thread writes, and the sessions again in memory.

mod batch;
mod challenges;
mod database;
mod failure;
mod file;
mod folder;
mod horizon;
mod load;
mod repair;
mod sequence;
mod sessions;
mod shared;
mod tables;
#[cfg(test)]
mod tests;
mod transfer;
mod witness;
mod writer;

use std::io::ErrorKind;
use std::num::NonZeroU8;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use prometheus_client::registry::Registry;
use tokio::sync::{SetOnce, oneshot};

use self::batch::Batch;
use self::database::Database;
use self::failure::Failure;
use self::folder::{Access, DATABASE, Disk, Folder};
use self::horizon::Horizon;
use self::load::{Loaded, load};
pub(crate) use self::repair::repair;
use self::shared::{Metrics, Shared};
use self::transfer::Snapshot;
pub(crate) use self::transfer::{Import, export};
use self::witness::Testimony;
use self::writer::{Job, Writer};
use super::record::{Name, Names};
use super::{EMPTY, Seal};
use crate::base::time::{Clock, Timestamp};
use crate::bsf::{
    Backup, Census, Challenge, ChallengeId, Fate, Guesses, Mark, Picked, Query, Session, Store,
    StoreError, Watch, terms,
};
use crate::gba::{Guss, Impi, Rand, Tmpi};

/// Calls that may wait for the disk. One more is refused at once.
const QUEUE: usize = 8192;

/// How long a call waits for the disk.
const DEADLINE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// The data folder, which is made if it is absent.
    pub(crate) path: PathBuf,
    pub(crate) seal: Seal,
    pub(crate) sessions_per_subscriber: NonZeroU8,
}

impl Settings {
    fn error(&self, cause: &Failure) -> StoreError {
        StoreError(format!("data folder {}: {cause}", self.path.display()))
    }
}

/// Whether the folder holds a store, whose witness must then suit the seal keys. A node may run.
pub(crate) fn inspect(settings: &Settings) -> Result<bool, StoreError> {
    // Whoever checks a configuration may have no right to the data.
    if let Ok(folder) = Folder::unlocked(&settings.path)
        && let Err(cause @ Failure::Refused(_)) = Testimony::read(&folder, &settings.seal)
    {
        return Err(settings.error(&cause));
    }
    Ok(Folder::holds_store(&settings.path).unwrap_or(true))
}

pub(crate) struct EmbeddedStore {
    shared: Arc<Shared>,
    /// Why the writer has ended before its time.
    broken: Arc<SetOnce<StoreError>>,
    /// `None` once the store is closed, which ends the writer.
    queue: RwLock<Option<SyncSender<Box<dyn Job>>>>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl EmbeddedStore {
    /// Blocks until the files are checked and every session is in memory.
    pub(crate) fn open(
        settings: Settings,
        clock: Clock,
        registry: &mut Registry,
    ) -> Result<Self, StoreError> {
        let opened = Folder::lock(&settings.path)
            .and_then(|disk| Self::open_on(&disk, settings.clone(), clock, registry));
        opened.map_err(|cause| settings.error(&cause))
    }

    fn open_on(
        disk: &Arc<dyn Disk>,
        settings: Settings,
        clock: Clock,
        registry: &mut Registry,
    ) -> Result<Self, Failure> {
        use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let is_new = disk.open(DATABASE, Access::Read)?.is_none();
        let database = match disk.check_room() {
            Err(full)
                if !is_new && matches!(full.kind(), StorageFull | QuotaExceeded | FileTooLarge) =>
            {
                tracing::error!(cause = %full, "the store cannot write; stored sessions are still served");
                Database::open(disk, &settings.seal, Access::Read)?
            }
            _ => Database::start(disk, &settings.seal, &Names::generate())?,
        };
        let Loaded { sessions, valid, damaged, other_records, latest } =
            load(&database, clock.now())?;
        let path = settings.path.display();
        match is_new {
            true => tracing::info!(%path, "{EMPTY}"),
            false => tracing::info!(%path, sessions = valid, other_records, "the store is open"),
        }
        if damaged > 0 {
            tracing::error!(damaged, "sessions are damaged and get 5012 until they expire");
        }
        let shared = Arc::new(Shared {
            // The clock may be ahead already, so only what the sessions show is believed.
            horizon: Horizon::new(latest.unwrap_or(clock.now()), Instant::now()).into(),
            names: database.state.names.clone(),
            challenges: Mutex::default(),
            unsettled: Mutex::default(),
            metrics: Metrics::new(registry),
            settings,
            clock,
            sessions,
        });
        shared.metrics.damaged.inc_by(damaged);
        Self::run(shared, database)
    }

    /// Starts the store's thread.
    fn run(shared: Arc<Shared>, database: Database) -> Result<Self, Failure> {
        let ((queue, jobs), broken) = (mpsc::sync_channel(QUEUE), Arc::new(SetOnce::new()));
        let writer = Writer::new(shared.clone(), database, jobs);
        let (settings, report) = (shared.settings.clone(), broken.clone());
        let thread = thread::Builder::new().name("store".into()).spawn(move || {
            let died = |_| Err(StoreError("the thread that writes it has died".into()).into());
            if let Err(cause) = catch_unwind(AssertUnwindSafe(|| writer.run())).unwrap_or_else(died)
            {
                let _ = report.set(settings.error(&cause));
            }
        })?;
        Ok(Self { shared, broken, queue: Some(queue).into(), writer: Some(thread).into() })
    }

    fn names_of(&self, terms: &[String]) -> Vec<Name> {
        terms.iter().map(|term| self.shared.names.term(term)).collect()
    }

    /// Has the writer do `work`, and returns once its effects are on the disk.
    async fn submit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Batch<'_, '_>) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, outcome) = oneshot::channel();
        let job = writer::job(work, reply);
        self.queue.read().as_ref().ok_or_else(closed)?.try_send(job).map_err(|it| match it {
            TrySendError::Full(_) => StoreError(format!("{QUEUE} calls already wait for the disk")),
            TrySendError::Disconnected(_) => closed(),
        })?;
        let late = |_| StoreError(format!("the disk did not answer within {DEADLINE:?}"));
        tokio::time::timeout(DEADLINE, outcome).await.map_err(late)?.map_err(|_| closed())?
    }

    /// Lets the writer finish what is queued.
    fn stop(&self) -> Option<JoinHandle<()>> {
        self.queue.write().take();
        self.writer.lock().take()
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, StoreError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| StoreError(error.to_string()))
}

fn closed() -> StoreError {
    StoreError("it is closed".into())
}

#[async_trait::async_trait]
impl Store for EmbeddedStore {
    async fn session(&self, rand: &Rand) -> Result<Option<Session>, StoreError> {
        Ok(self.shared.sessions.get(rand)?)
    }

    fn session_at_hand(&self, rand: &Rand, gsids: &[String]) -> Option<Session> {
        self.shared.sessions.get_for(rand, gsids)
    }

    async fn put_session(
        &self,
        session: Session,
        tmpi: Option<Tmpi>,
        mark: Option<Mark>,
    ) -> Result<bool, StoreError> {
        // What needs no disk is done here, to spare the one writer.
        let Shared { settings, names, .. } = &*self.shared;
        let sealed = settings.seal.seal(session.key.rand, session.expires, &session);
        let subscriber = names.subscriber(&session.key.impi);
        let tmpi = tmpi.map(|tmpi| names.tmpi(&tmpi));
        let terms = self.names_of(&terms::of_owner(&session.key.impi, &session.uss));
        // Boxed, or the queue would keep a copy of Ks that nothing wipes.
        let session = Box::new(session);
        self.submit(move |batch| {
            if Mark::is_news(batch.shared.challenges.lock().mark(&terms), mark) {
                return Ok(false);
            }
            batch.put_session(subscriber, &session, &sealed, tmpi).map(|()| true)
        })
        .await
    }

    async fn revoke(&self, impi: &Impi) -> Result<usize, StoreError> {
        let subscriber = self.shared.names.subscriber(impi);
        self.submit(move |batch| batch.revoke(subscriber)).await
    }

    async fn impi_of(&self, tmpi: &Tmpi) -> Result<Option<Impi>, StoreError> {
        let name = self.shared.names.tmpi(tmpi);
        self.submit(move |batch| batch.get(name)).await
    }

    async fn put_challenge(&self, id: ChallengeId, challenge: Challenge) -> Result<(), StoreError> {
        self.shared.challenges.lock().put(id, challenge);
        Ok(())
    }

    async fn take_challenge(&self, id: &ChallengeId) -> Result<Option<Challenge>, StoreError> {
        Ok(self.shared.challenges.lock().take(id))
    }

    async fn guss(&self, impi: &Impi) -> Result<Option<Guss>, StoreError> {
        let subscriber = self.shared.names.subscriber(impi);
        self.submit(move |batch| batch.get(subscriber)).await
    }

    async fn set_guss(&self, impi: &Impi, guss: Option<&Guss>) -> Result<(), StoreError> {
        let (subscriber, guss) = (self.shared.names.subscriber(impi), guss.cloned());
        self.submit(move |batch| batch.set_guss(subscriber, guss.as_ref())).await
    }

    async fn next_sequence(&self, impi: &Impi, floor: u64) -> Result<u64, StoreError> {
        let subscriber = self.shared.names.subscriber(impi);
        self.submit(move |batch| batch.next_sequence(subscriber, floor)).await
    }

    fn is_ready(&self) -> bool {
        self.writer.lock().as_ref().is_some_and(|writer| !writer.is_finished())
    }

    async fn broken(&self) -> StoreError {
        self.broken.wait().await.clone()
    }

    async fn close(&self) {
        let Some(writer) = self.stop() else { return };
        let ended = tokio::task::spawn_blocking(move || writer.join());
        if tokio::time::timeout(DEADLINE, ended).await.is_err() {
            tracing::warn!("the store did not close within {DEADLINE:?}");
        }
    }
}

#[async_trait::async_trait]
impl Census for EmbeddedStore {
    async fn search(&self, query: Query, fate: Fate) -> Result<Picked, StoreError> {
        let shared = self.shared.clone();
        let mut picked = blocking(move || {
            let challenges = shared.challenges.lock().pick(&query.filter, fate);
            let sessions = shared.sessions.search(&query);
            // Memory goes first, so that a disk which fails cannot keep a key in service.
            for session in sessions.iter().filter(|_| fate == Fate::Drop) {
                shared.sessions.set(&session.key.rand, None);
                shared.unsettled.lock().rows.push((session.expires.unix(), session.key.rand));
            }
            Picked { challenges, sessions, ..Picked::default() }
        })
        .await?;
        if fate == Fate::Drop {
            picked.setback = self
                .submit(|batch| batch.tables.database.require_writable())
                .await
                .err()
                .map(|StoreError(cause)| {
                    StoreError(format!(
                        "the sessions are no longer served, but that is not yet durable: {cause}"
                    ))
                });
        }
        Ok(picked)
    }

    async fn verify(&self) -> Result<(), StoreError> {
        let look = |database: &Database| database.verify_witness().map(|()| database.file.clone());
        let file = self.submit(move |batch| Ok(look(batch.tables.database))).await?;
        let scrubbed = blocking(move || Ok(file?.scrub()?)).await?;
        scrubbed.map_err(|cause| self.shared.settings.error(&cause))
    }

    async fn backup(&self) -> Result<Backup, StoreError> {
        let Shared { settings, names, clock, .. } = &*self.shared;
        let snapshot = self.submit(|batch| Snapshot::new(batch.tables.database)).await?;
        Ok(snapshot.backup(&settings.seal, names, clock.now()))
    }
}

/// A mark need not outlive the process, since no challenge does.
#[async_trait::async_trait]
impl Watch for EmbeddedStore {
    async fn mark(&self, terms: &[String]) -> Result<Option<Mark>, StoreError> {
        let names = self.names_of(terms);
        Ok(self.shared.challenges.lock().mark(&names))
    }

    /// Once this has passed the writer, each session from before the mark is in memory.
    async fn set_mark(&self, term: &str, mark: Mark, until: Timestamp) -> Result<(), StoreError> {
        let name = self.shared.names.term(term);
        self.shared.challenges.lock().marks.insert(name, (mark, until));
        self.shared.unsettled.lock().revoked_terms.push(name);
        self.submit(move |batch| {
            batch.tables.database.require_writable().and_then(|()| batch.remove::<Guesses>(name))
        })
        .await
    }

    async fn guesses(&self, impi: &Impi) -> Result<Guesses, StoreError> {
        let name = self.shared.names.any_spelling(impi);
        self.submit(move |batch| batch.get(name)).await.map(Option::unwrap_or_default)
    }

    async fn swap_guesses(
        &self,
        impi: &Impi,
        old: &Guesses,
        new: &Guesses,
    ) -> Result<bool, StoreError> {
        let (name, old, new) = (self.shared.names.any_spelling(impi), old.clone(), new.clone());
        self.submit(move |batch| batch.swap_guesses(name, &old, &new)).await
    }
}

impl Drop for EmbeddedStore {
    /// Frees the folder for whoever opens it next.
    fn drop(&mut self) {
        if let Some(writer) = self.stop() {
            let _ = writer.join();
        }
    }
}
