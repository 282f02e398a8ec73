//! The store that the nodes of a cluster share: Redis or Valkey, alone, under Sentinel or sharded.

mod call;
mod census;
mod discovery;
mod health;
mod landmarks;
mod link;
pub(super) mod listing;
mod memory;
mod primary;
mod replicas;
mod reseal;
mod rounds;
mod scan;
mod search;
mod sequence;
mod server;
mod settings;
mod subscriber;
mod survey;
#[cfg(test)]
mod tests;
mod tombstone;
mod topology;
mod trust;
mod view;

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::sync::{Mutex, MutexGuard, Notify};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use self::call::Call;
use self::health::Health;
pub(crate) use self::settings::{Endpoint, Layout, Login, Settings};
use self::subscriber::Subscriber;
use self::topology::Topology;
use super::GUSS_LIFETIME;
use super::record::{Name, Names, Record};
use crate::base::time::Clock;
use crate::bsf::{Challenge, ChallengeId, Mark, Session, Store, StoreError};
use crate::gba::{Guss, Impi, Rand, Tmpi};

/// The kind of the keys that [`RedisStore::first_use`] sets. They hold no record.
const USED: u8 = b'u';

/// Locks that the subscribers are spread over.
const TURNS: usize = 4096;

pub(crate) struct RedisStore {
    topology: Arc<Topology>,
    clock: Clock,
    /// This node's calls for one subscriber take turns, since all but one would have to start again.
    turns: Box<[Mutex<()>]>,
    errors: Counter,
    index_wanted: Arc<Notify>,
    tasks: Vec<AbortOnDropHandle<()>>,
}

impl RedisStore {
    /// Succeeds even if Redis is away, but not if its data or its settings do not suit this node.
    pub(crate) async fn open(
        settings: Settings,
        clock: Clock,
        registry: &mut Registry,
    ) -> Result<Self, StoreError> {
        let mut store = Self::connect(settings, clock.clone(), registry, false).await?;
        let (topology, wanted) = (store.topology.clone(), store.index_wanted.clone());
        store.spawn(census::announce(topology.clone(), clock.clone(), wanted.clone()));
        store.spawn(trust::keep(topology.clone(), clock.clone(), wanted));
        if topology.settings.seal.is_rotating() {
            let begun = Gauge::default();
            let help = "When the last pass began that put every record under the first seal key";
            registry.register("store_resealed_timestamp_seconds", help, begun.clone());
            store.spawn(reseal::run(topology, clock, begun));
        }
        Ok(store)
    }

    /// A store that writes nothing by itself.
    pub(crate) async fn open_for_reading(settings: Settings) -> Result<Self, StoreError> {
        Self::connect(settings, Clock::default(), &mut Registry::default(), true).await
    }

    async fn connect(
        settings: Settings,
        clock: Clock,
        registry: &mut Registry,
        is_read_only: bool,
    ) -> Result<Self, StoreError> {
        let (up, errors) = super::register_health(registry);
        let health = Health::register(up, registry);
        let topology = Arc::new(Topology::new(settings, health, is_read_only));
        let tasks = vec![AbortOnDropHandle::new(tokio::spawn(topology.clone().supervise()))];
        let _ = timeout(topology.settings.timeout, topology.first_round()).await;
        if let Some(misfit) = topology.misfit() {
            return Err(misfit);
        }
        let turns = (0..TURNS).map(|_| Mutex::new(())).collect();
        Ok(Self { topology, clock, turns, errors, index_wanted: Arc::default(), tasks })
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.push(AbortOnDropHandle::new(tokio::spawn(task)));
    }

    /// Whether no node has shown this token within the last `ttl`.
    pub(crate) async fn first_use(
        &self,
        token: &[u8; 32],
        ttl: Duration,
    ) -> Result<bool, StoreError> {
        self.within_deadline(async {
            let (key, mut call) = (self.topology.key(USED, token), self.call());
            let mut set = redis::cmd("SET");
            set.arg(&key).arg(1).arg("NX").arg("PX").arg(ttl.as_millis().max(1) as u64);
            let is_first = call.write(&key, &set).await?;
            call.replicate().await.map(|()| is_first)
        })
        .await
    }

    fn call(&self) -> Call<'_> {
        Call::new(&self.topology, self.clock.now())
    }

    fn name(&self, pick: impl FnOnce(&Names) -> Name) -> Result<Name, StoreError> {
        self.topology.with_names(pick)
    }

    async fn turn_of(&self, impi: &Impi) -> Result<(Name, MutexGuard<'_, ()>), StoreError> {
        let name @ [high, low, ..] = self.name(|names| names.subscriber(impi))?;
        Ok((name, self.turns[usize::from(u16::from_be_bytes([high, low])) % TURNS].lock().await))
    }

    async fn within_deadline<T>(
        &self,
        work: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        scan::in_time(&self.topology, work).await.inspect_err(|_| _ = self.errors.inc())
    }
}

#[async_trait::async_trait]
impl Store for RedisStore {
    async fn session(&self, rand: &Rand) -> Result<Option<Session>, StoreError> {
        self.within_deadline(self.call().session(rand)).await
    }

    async fn put_session(
        &self,
        session: Session,
        tmpi: Option<Tmpi>,
        mark: Option<Mark>,
    ) -> Result<bool, StoreError> {
        self.within_deadline(async {
            let tmpi = tmpi.map(|tmpi| self.name(|names| names.tmpi(&tmpi))).transpose()?;
            let impi = &session.key.impi;
            let (name, _turn) = self.turn_of(impi).await?;
            Subscriber { call: self.call(), impi, name }.put_session(&session, tmpi, mark).await
        })
        .await
    }

    async fn revoke(&self, impi: &Impi) -> Result<usize, StoreError> {
        self.within_deadline(async {
            let (name, _turn) = self.turn_of(impi).await?;
            Subscriber { call: self.call(), impi, name }.revoke().await
        })
        .await
    }

    async fn impi_of(&self, tmpi: &Tmpi) -> Result<Option<Impi>, StoreError> {
        self.within_deadline(async {
            Ok(self.call().get(self.name(|names| names.tmpi(tmpi))?).await?.0)
        })
        .await
    }

    async fn put_challenge(&self, id: ChallengeId, challenge: Challenge) -> Result<(), StoreError> {
        self.within_deadline(async {
            // No replica is waited for: a handset whose challenge is lost gets another.
            let name = self.name(|names| names.challenge(&id))?;
            self.call().put(name, challenge.expires, &challenge).await
        })
        .await
    }

    async fn take_challenge(&self, id: &ChallengeId) -> Result<Option<Challenge>, StoreError> {
        self.within_deadline(async {
            let (name, mut call) = (self.name(|names| names.challenge(id))?, self.call());
            let sealed = call.take(Challenge::at(name)).await?;
            if sealed.is_some() {
                // Or a failover could bring it back for a second use.
                call.replicate().await?;
            }
            call.open(name, &sealed)
        })
        .await
    }

    async fn guss(&self, impi: &Impi) -> Result<Option<Guss>, StoreError> {
        self.within_deadline(async {
            Ok(self.call().get(self.name(|names| names.subscriber(impi))?).await?.0)
        })
        .await
    }

    async fn set_guss(&self, impi: &Impi, guss: Option<&Guss>) -> Result<(), StoreError> {
        self.within_deadline(async {
            let (name, mut call) = (self.name(|names| names.subscriber(impi))?, self.call());
            match guss {
                Some(guss) => call.put(name, call.now.plus(GUSS_LIFETIME), guss).await?,
                None => _ = call.take(Guss::at(name)).await?,
            }
            call.replicate().await
        })
        .await
    }

    async fn next_sequence(&self, impi: &Impi, floor: u64) -> Result<u64, StoreError> {
        self.within_deadline(async {
            let (name, _turn) = self.turn_of(impi).await?;
            sequence::next(self.call(), name, floor).await
        })
        .await
    }

    fn is_ready(&self) -> bool {
        self.topology.is_ready()
    }

    /// Nothing is buffered here: a write is in Redis before it returns.
    async fn close(&self) {
        self.tasks.iter().for_each(AbortOnDropHandle::abort);
        self.topology.view.store(Arc::default());
    }
}
