//! Watches one server for as long as it is named as a primary.
//!
//! Each has its own rounds, so that a silent shard holds up no other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::Endpoint;
use super::discovery::Listed;
use super::memory::Memory;
use super::primary::Primary;
use super::replicas::Replicas;
use super::rounds::Rounds;
use super::survey::Survey;
use super::topology::Topology;
use crate::base::time::Timestamp;
use crate::bsf::StoreError;

const SURVEY_EVERY: Duration = Duration::from_secs(10);

/// Seconds without an eviction after which the next is logged.
const EVICTIONS_LOGGED_AFTER: i64 = 60;

pub(super) struct Server {
    pub(super) endpoint: Endpoint,
    pub(super) rounds: Rounds,
    /// What the last round found.
    pub(super) state: ArcSwapOption<State>,
    pub(super) listed: Mutex<Listed>,
    /// It was the primary when this node started, so the node has not seen how it became one.
    is_first: bool,
    replicas: Arc<Mutex<Replicas>>,
}

pub(super) struct State {
    pub(super) primary: Result<Arc<Primary>, StoreError>,
    /// What fails although sessions can be read.
    pub(super) complaint: Option<StoreError>,
    pub(super) misfit: Option<StoreError>,
    pub(super) survey: Survey,
    pub(super) memory: Memory,
}

/// A connection, and when it was last surveyed.
type Held = Option<(Arc<Primary>, Option<Instant>)>;

impl Server {
    pub(super) fn new(endpoint: Endpoint, is_first: bool) -> Self {
        let (rounds, state, listed, replicas) = Default::default();
        Self { endpoint, rounds, state, listed, is_first, replicas }
    }

    pub(super) fn primary(&self) -> Result<Arc<Primary>, StoreError> {
        match &*self.state.load() {
            Some(state) => state.primary.clone(),
            None => Err(self.endpoint.error("it has not been reached yet")),
        }
    }

    pub(super) fn memory(&self) -> Memory {
        self.state.load().as_ref().map(|state| state.memory.clone()).unwrap_or_default()
    }

    pub(super) async fn watch(self: Arc<Self>, topology: Arc<Topology>) {
        let (mut held, mut survey) = (None, Survey::default());
        loop {
            let round = async {
                let state = self.check(&topology, &mut held, &mut survey).await;
                let state = state.unwrap_or_else(|error| {
                    held = None;
                    let memory = self.memory();
                    State { primary: Err(error), complaint: None, misfit: None, survey, memory }
                });
                self.state.store(Some(Arc::new(state)));
                topology.report();
            };
            self.rounds.run(round).await;
        }
    }

    /// A node that has just started may have missed the start of a failover, and with it the loss
    /// of the replica that was chosen.
    async fn presumed(&self, topology: &Topology) -> usize {
        let Listed { eligible, all } = *self.listed.lock();
        let patience = topology.settings.timeout / 8;
        let vouched = timeout(patience, topology.discovery.vouches_for(&self.endpoint));
        if self.is_first && eligible < all && vouched.await != Ok(true) { all } else { eligible }
    }

    async fn check(
        &self,
        topology: &Topology,
        held: &mut Held,
        survey: &mut Survey,
    ) -> Result<State, StoreError> {
        let settings = &topology.settings;
        let (primary, surveyed) = match held.take().filter(|(primary, _)| !primary.is_closed()) {
            Some(connected) => held.insert(connected),
            None => {
                let (endpoint, replicas) = (self.endpoint.clone(), self.replicas.clone());
                let listed = self.presumed(topology).await;
                let primary =
                    Primary::connect(endpoint, &topology.dialer, replicas, listed).await?;
                held.insert((Arc::new(primary), None))
            }
        };
        if surveyed.is_none_or(|at| at.elapsed() >= SURVEY_EVERY) {
            let before = std::mem::replace(survey, Survey::of(primary, settings).await?);
            survey.warn(before, primary);
            *surveyed = Some(Instant::now());
        }
        let probe = primary.probe().await?;
        let view = topology.view.load_full();
        primary.count_replicas(&probe, view.is_settled);
        self.notice_evictions(&probe.memory, topology);

        let misfit = survey.misfit(primary, settings);
        // A primary that has been replaced would go on serving the keys that its successor revokes.
        let doubt = view.doubt.as_ref().filter(|_| primary.may_be_replaced(settings));
        let barred = misfit.as_ref().filter(|_| survey.is_one_shard).or(doubt).cloned();
        let unread = match barred {
            Some(_) => None,
            None => topology.landmarks.read(primary, &view, settings).await.err(),
        };
        Ok(State {
            primary: barred.map_or_else(|| Ok(primary.clone()), Err),
            complaint: misfit.clone().or(probe.refusal).or(unread),
            misfit,
            survey: *survey,
            memory: probe.memory,
        })
    }

    fn notice_evictions(&self, memory: &Memory, topology: &Topology) {
        let before = self.memory().evicted_keys;
        if before.is_some() && memory.evicted_keys > before {
            let now = Timestamp::now().unix();
            if now - topology.health.evicted.set(now) >= EVICTIONS_LOGGED_AFTER {
                tracing::warn!(redis = %self.endpoint, "Redis is evicting keys, so sessions are lost");
            }
        }
    }
}
