//! What the parts share while they are built.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use prometheus_client::registry::Registry;

use crate::app::config::HttpListener;
use crate::base::net::descriptors::Descriptors;
use crate::base::net::http::{self, Role};
use crate::base::net::listener::{Listener, ListenerMetrics, ListenerSettings};
use crate::base::net::shutdown::Shutdown;
use crate::base::time::Clock;
use crate::edge::admin::Probe;
use crate::zn::journal::Journal;

const READINESS_TICK: Duration = Duration::from_millis(500);

pub(super) struct Wiring {
    pub(super) registry: Registry,
    /// Stops the edges, which takes as long as their requests do.
    pub(super) edges: Shutdown,
    /// Stops what those requests depend on, and the admin listener.
    pub(super) sources: Shutdown,
    pub(super) clock: Clock,
    pub(super) journal: Journal,
    pub(super) probes: Vec<Probe>,
    pub(super) addresses: Vec<(&'static str, SocketAddr)>,
    listener_metrics: ListenerMetrics,
    descriptors: Descriptors,
}

impl Wiring {
    pub(super) fn new() -> Self {
        let mut registry = Registry::with_prefix("zn_gateway");
        let edges = Shutdown::default();
        let watched = edges.clone();
        Self {
            listener_metrics: ListenerMetrics::new(&mut registry),
            descriptors: Descriptors::of_process(),
            registry,
            edges,
            sources: Shutdown::default(),
            clock: Clock::default(),
            journal: Journal::default(),
            probes: vec![Box::new(move || watched.is_draining().then(|| "shutting down".into()))],
            addresses: Vec::new(),
        }
    }

    pub(super) fn bind(&mut self, settings: ListenerSettings) -> Result<Listener> {
        // Probes must get through when clients have taken all that they may.
        let descriptors = if settings.name == "admin" { 0 } else { 1 };
        self.bind_with(settings, descriptors)
    }

    /// Each connection takes `descriptors`.
    fn bind_with(&mut self, settings: ListenerSettings, descriptors: u64) -> Result<Listener> {
        let (name, descriptors) = (settings.name, self.descriptors.at(descriptors));
        let listener = Listener::bind(settings, descriptors, &self.listener_metrics)?;
        tracing::info!(listener = name, address = %listener.address(), "listening");
        self.addresses.push((name, listener.address()));
        Ok(listener)
    }

    /// Tells the edges whenever one of the probes, which must all be there by now, fails.
    pub(super) fn watch_readiness(&mut self) {
        let probes: Vec<Arc<Probe>> = self.probes.drain(..).map(Arc::new).collect();
        for probe in probes.iter().cloned() {
            self.probes.push(Box::new(move || probe()));
        }
        let edges = self.edges.clone();
        self.edges.spawn(async move {
            while tokio::time::timeout(READINESS_TICK, edges.stopping()).await.is_err() {
                edges.set_unready(probes.iter().any(|probe| probe().is_some()));
            }
        });
    }

    pub(super) fn serve_http(
        &mut self,
        listener: HttpListener,
        router: Router,
        role: Role,
    ) -> Result<()> {
        let socket = self.bind_with(listener.settings, 1 + u64::from(role == Role::Proxy))?;
        http::serve(socket, router, role, listener.timing, &self.edges);
        Ok(())
    }
}

/// A node that fails half way through its start leaves nothing running.
impl Drop for Wiring {
    fn drop(&mut self) {
        self.edges.begin_stop();
        self.sources.begin_stop();
    }
}
