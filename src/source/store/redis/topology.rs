//! Keeps a connection to each current primary, through failovers, restarts and moved slots.
//!
//! The redis crate's own Sentinel and cluster clients reconnect unseen, after which a `WAIT` says
//! nothing of the write before it and an empty answer may be a demoted server's.

use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use tokio_util::task::AbortOnDropHandle;

use super::discovery::Discovery;
use super::health::Health;
use super::landmarks::Landmarks;
use super::link::Dialer;
use super::primary::Primary;
use super::rounds::Rounds;
use super::server::Server;
use super::view::{View, unreached};
use super::{Endpoint, Settings};
use crate::bsf::StoreError;
use crate::source::store::record::{Address, Names};

pub(super) struct Topology {
    pub(super) settings: Settings,
    pub(super) view: ArcSwap<View>,
    pub(super) dialer: Dialer,
    pub(super) landmarks: Landmarks,
    pub(super) discovery: Discovery,
    rounds: Rounds,
    pub(super) health: Health,
}

/// A server, and the task that watches it until this is dropped.
struct Watch {
    server: Arc<Server>,
    _task: AbortOnDropHandle<()>,
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.server.rounds.end();
    }
}

impl Topology {
    pub(super) fn new(settings: Settings, health: Health, is_read_only: bool) -> Self {
        let Settings { layout, tls, login, timeout, .. } = settings.clone();
        let dialer = Dialer { tls, login, timeout };
        Self {
            settings,
            view: ArcSwap::default(),
            discovery: Discovery::new(layout, dialer.clone()),
            dialer,
            landmarks: Landmarks::new(health.rolled_back.clone(), is_read_only),
            rounds: Rounds::default(),
            health,
        }
    }

    pub(super) fn key(&self, kind: u8, name: &[u8]) -> Vec<u8> {
        self.settings.key(kind, name)
    }

    /// The inverse of [`Self::key`], for the keys of records.
    pub(super) fn address(&self, key: &[u8]) -> Option<Address> {
        let [kind, b':', digits @ ..] = key.strip_prefix(self.settings.prefix.as_bytes())? else {
            return None;
        };
        Some(Address { kind: *kind, name: hex::FromHex::from_hex(digits).ok()? })
    }

    pub(super) fn with_names<T>(&self, work: impl FnOnce(&Names) -> T) -> Result<T, StoreError> {
        if let Some(foreign) = self.landmarks.foreign() {
            return Err(foreign.into());
        }
        let why_not = || self.view.load().trouble().unwrap_or_else(unreached);
        self.landmarks.with_names(work).ok_or_else(why_not)
    }

    pub(super) fn primary(&self, key: &[u8]) -> Result<Arc<Primary>, StoreError> {
        self.with_names(|_| ())?;
        self.view.load().holder(key)?.primary()
    }

    /// One shard is enough: a node that left the balancer could not serve the others either.
    pub(super) fn is_ready(&self) -> bool {
        let is_open = |server: &Arc<Server>| server.primary().is_ok_and(|it| !it.is_closed());
        self.with_names(|_| ()).is_ok() && self.view.load().servers.iter().any(is_open)
    }

    /// Waits until each primary has been tried once.
    pub(super) async fn first_round(&self) {
        self.rounds.first().await;
        let view = self.view.load_full();
        join_all(view.servers.iter().map(|server| server.rounds.first())).await;
    }

    /// Why this Redis will never do, as far as is known.
    pub(super) fn misfit(&self) -> Option<StoreError> {
        let foreign = self.landmarks.foreign().map(|it| StoreError(format!("Redis: {it}")));
        let of_server = |server: &Arc<Server>| server.state.load().as_ref()?.misfit.clone();
        foreign.or_else(|| self.view.load().servers.iter().find_map(of_server))
    }

    /// Asks anew who the primaries are.
    pub(super) async fn refresh(&self) {
        self.rounds.fresh().await;
    }

    /// Fails unless `primary` still is one, so that what it lacks is really absent.
    pub(super) async fn confirm(&self, primary: &Arc<Primary>) -> Result<(), StoreError> {
        let replaced = || primary.endpoint.error("it is no longer the primary");
        let server = self.view.load().server_at(&primary.endpoint).cloned().ok_or_else(replaced)?;
        tokio::join!(self.refresh(), server.rounds.fresh());
        let view = self.view.load();
        view.doubt.clone().map_or(Ok(()), Err)?;
        let current = view.server_at(&primary.endpoint).ok_or_else(replaced)?.primary()?;
        Arc::ptr_eq(&current, primary).then_some(()).ok_or_else(replaced)
    }

    /// The primary that a redirection names, even a new one that has no slot yet.
    pub(super) async fn primary_at(&self, endpoint: Endpoint) -> Result<Arc<Primary>, StoreError> {
        let Some(server) = self.view.load().server_at(&endpoint).cloned() else {
            return Primary::connect(endpoint, &self.dialer, Arc::default(), 0).await.map(Arc::new);
        };
        if !server.primary().is_ok_and(|primary| !primary.is_closed()) {
            server.rounds.fresh().await;
        }
        server.primary()
    }

    pub(super) async fn replicate(&self, primary: &Primary) -> Result<(), StoreError> {
        primary.replicate(&self.settings, &self.discovery).await
    }

    pub(super) fn report(&self) {
        self.health.report(&self.view.load());
    }

    pub(super) async fn supervise(self: Arc<Self>) {
        let mut watches = Vec::new();
        loop {
            self.rounds.run(self.discover(&mut watches)).await;
        }
    }

    async fn discover(self: &Arc<Self>, watches: &mut Vec<Watch>) {
        let old = self.view.load_full();
        let view = Arc::new(match self.discovery.ask().await {
            Ok(found) => {
                let view = old.with_shards(found.shards, found.is_settled);
                for server in &view.servers {
                    let listed = found.replicas.get(&server.endpoint).copied();
                    *server.listed.lock() = listed.unwrap_or_default();
                }
                view
            }
            Err(doubt) => old.with_doubt(doubt),
        });
        self.view.store(view.clone());
        watches.retain(|watch| view.servers.iter().any(|it| Arc::ptr_eq(it, &watch.server)));
        for server in view.servers.iter().filter(|it| old.server_at(&it.endpoint).is_none()) {
            let task = tokio::spawn(server.clone().watch(self.clone()));
            watches.push(Watch { server: server.clone(), _task: AbortOnDropHandle::new(task) });
        }
        self.report();
    }
}
