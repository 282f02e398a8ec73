//! What the callers and the writer both use.

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::Settings;
use super::challenges::Challenges;
use super::horizon::Horizon;
use super::sessions::Sessions;
use super::tables::SessionKey;
use crate::base::time::Clock;
use crate::source::store::record::{Name, Names};

pub(super) struct Shared {
    pub(super) settings: Settings,
    pub(super) clock: Clock,
    pub(super) names: Names,
    /// The writer adds to them, after the disk. A revocation removes from them, before it.
    pub(super) sessions: Sessions,
    pub(super) challenges: Mutex<Challenges>,
    pub(super) horizon: Mutex<Horizon>,
    /// What the disk has yet to learn. Each commit begins with it, until one succeeds.
    pub(super) unsettled: Mutex<Vec<Unsettled>>,
    pub(super) metrics: Metrics,
}

#[derive(Clone, Copy)]
pub(super) enum Unsettled {
    /// It goes, unless both the disk and the memory have it.
    Session(SessionKey),
    RevokedTerm(Name),
}

pub(super) struct Metrics {
    pub(super) damaged: Counter,
    pub(super) up: Gauge,
    pub(super) errors: Counter,
    pub(super) sessions: Gauge,
    pub(super) challenges: Gauge,
    pub(super) commits: Histogram,
}

impl Metrics {
    pub(super) fn new(registry: &mut Registry) -> Self {
        let damaged = Counter::default();
        registry.register("store_damaged_records", "Records that did not open", damaged.clone());
        let (up, errors) = crate::source::store::register_health(registry);
        let (sessions, challenges) = (Gauge::default(), Gauge::default());
        let commits = Histogram::new(exponential_buckets(0.000_25, 4.0, 8));
        registry.register("store_sessions", "Sessions in memory", sessions.clone());
        registry.register("store_challenges", "Open challenges", challenges.clone());
        registry.register("store_commit_seconds", "Time to commit a batch", commits.clone());
        Self { damaged, up, errors, sessions, challenges, commits }
    }
}
