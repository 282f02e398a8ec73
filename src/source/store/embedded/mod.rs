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
use self::database::{Database, open_file};
use self::failure::Failure;
use self::file::CheckedFile;
use self::folder::{Access, DATABASE, Disk, Folder};
use self::horizon::Horizon;
use self::load::load;
pub(crate) use self::repair::repair;
use self::shared::{Metrics, Shared, Unsettled};
use self::transfer::Snapshot;
pub(crate) use self::transfer::{Import, export};
use self::witness::Testimony;
use self::writer::{CANNOT_WRITE, Job, Writer};
use super::record::{Name, Names};
use super::{GUESSES_LIFETIME, GUSS_LIFETIME, Seal};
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
    queue: RwLock<Option<SyncSender<Job>>>,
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
        let exists = disk.open(DATABASE, Access::Read)?.is_some();
        let database = match disk.check_room().map_err(|error| error.kind()) {
            Err(cause @ (StorageFull | QuotaExceeded | FileTooLarge)) if exists => {
                tracing::error!(%cause, "{CANNOT_WRITE}");
                Database::open(disk, &settings.seal, Access::Read)?
            }
            _ => Database::start(disk, &settings.seal, &Names::generate())?,
        };
        let metrics = Metrics::new(registry);
        let (sessions, latest) = load(&database, clock.now(), &metrics)?;
        let shared = Arc::new(Shared {
            // The clock may be ahead already, so only what the sessions show is believed.
            horizon: Horizon::new(latest.unwrap_or(clock.now()), Instant::now()).into(),
            names: database.state.names.clone(),
            challenges: Mutex::default(),
            unsettled: Mutex::default(),
            metrics,
            settings,
            clock,
            sessions,
        });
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
        let job: Job = Box::new(move |batch| match work(batch) {
            Ok(value) => Ok(Box::new(move || _ = reply.send(Ok(value)))),
            Err(Failure::Refused(error)) => Ok(Box::new(move || _ = reply.send(Err(error)))),
            Err(failure) => Err(failure),
        });
        self.queue.read().as_ref().ok_or_else(closed)?.try_send(job).map_err(|it| match it {
            TrySendError::Full(_) => StoreError(format!("{QUEUE} calls already wait for the disk")),
            TrySendError::Disconnected(_) => closed(),
        })?;
        let late = |_| StoreError(format!("the disk did not answer within {DEADLINE:?}"));
        let failed = |_| StoreError("cannot write to the disk; the log says why".into());
        tokio::time::timeout(DEADLINE, outcome).await.map_err(late)?.map_err(failed)?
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
        self.submit(move |batch| match guss {
            Some(guss) => batch.tables.put(subscriber, batch.now.plus(GUSS_LIFETIME), &guss),
            None => batch.tables.remove::<Guss>(subscriber),
        })
        .await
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
                let row = (session.expires.unix(), session.key.rand);
                shared.unsettled.lock().push(Unsettled::Session(row));
            }
            Picked { challenges, sessions, ..Picked::default() }
        })
        .await?;
        if fate == Fate::Drop {
            picked.setback = self.submit(|it| it.tables.database.require_writable()).await.err();
        }
        Ok(picked)
    }

    async fn verify(&self) -> Result<(), StoreError> {
        let look = |it: &Database| it.verify_witness().map(|()| (it.file.clone(), it.disk.clone()));
        let found = self.submit(move |batch| Ok(look(batch.tables.database))).await?;
        let scrub = |(file, disk): (CheckedFile, Arc<dyn Disk>)| {
            Ok(file.scrub(&*open_file(&*disk, Access::Read)?)?)
        };
        let scrubbed = blocking(move || found.and_then(scrub)).await?;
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
        self.shared.unsettled.lock().push(Unsettled::RevokedTerm(name));
        self.submit(move |batch| batch.tables.remove::<Guesses>(name)).await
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
        self.submit(move |batch| match batch.get::<Guesses>(name)?.unwrap_or_default() == old {
            true => batch.tables.put(name, batch.now.plus(GUESSES_LIFETIME), &new).map(|()| true),
            false => Ok(false),
        })
        .await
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
