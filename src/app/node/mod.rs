//! Builds the parts from the configuration, runs them, reloads them and stops them.

mod diameter;
mod hss;
pub(crate) mod log;
mod port;
mod proxy;
mod reload;
mod routes;
mod running;
mod sbi;
mod service;
mod store;
mod wiring;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

pub(crate) use running::Node;
pub use service::GbaService;

use crate::app::config::Config;
use crate::base::net::names::Pattern;
use crate::zn::Backend;

/// The whole gateway, for a program that brings a [`Backend`] of its own.
///
/// It logs through `tracing`; the program installs the subscriber.
///
/// ```no_run
/// # async fn example(backend: impl zn_gateway::Backend) -> Result<(), zn_gateway::GatewayError> {
/// zn_gateway::Gateway::load("zn-gateway.toml")?.route("bsf.example.org", backend)?.run().await
/// # }
/// ```
pub struct Gateway {
    path: PathBuf,
    pub(crate) config: Config,
    custom: Vec<(Pattern, Arc<dyn Backend>)>,
}

/// The gateway cannot be set up or run. The text says why.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct GatewayError(String);

impl GatewayError {
    fn new(error: impl fmt::Display) -> Self {
        Self(format!("{error:#}"))
    }
}

impl Gateway {
    /// Reads and checks a configuration file and every file that it names.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, GatewayError> {
        let path = path.as_ref().to_owned();
        Ok(Self {
            config: Config::load(&path).map_err(GatewayError::new)?,
            path,
            custom: Vec::new(),
        })
    }

    /// Sends the B-TIDs of `domain` to `backend`, which has 10 seconds for each answer.
    ///
    /// As in `[[route]]`, the domain is a name, `*.name` or `*`, and the most specific one wins.
    pub fn route(mut self, domain: &str, backend: impl Backend) -> Result<Self, GatewayError> {
        let domain: Pattern = domain.parse().map_err(GatewayError)?;
        if self.domains().any(|known| known == domain) {
            return Err(GatewayError(format!("the domain {domain} has a backend already")));
        }
        self.custom.push((domain, Arc::new(backend)));
        Ok(self)
    }

    /// Serves until SIGTERM or SIGINT, and reloads on SIGHUP.
    pub async fn run(self) -> Result<(), GatewayError> {
        self.run_with_signals().await.map_err(GatewayError::new)
    }

    /// What only the finished set of routes can show.
    pub(crate) fn check(&self) -> Result<()> {
        let path = self.path.display();
        ensure!(
            self.domains().next().is_some(),
            "{path}: there is no backend; add [bsf] or a [[route]]"
        );
        Ok(())
    }

    pub(crate) async fn start(self) -> Result<Node> {
        self.check()?;
        Node::start(self).await
    }

    async fn run_with_signals(self) -> Result<()> {
        // Before anything listens, so that an early SIGHUP does not kill the process.
        let handle = |kind| signal(kind).context("cannot handle signals");
        let mut hangup = handle(SignalKind::hangup())?;
        let mut interrupt = handle(SignalKind::interrupt())?;
        let mut terminate = handle(SignalKind::terminate())?;
        // logrotate's habit. There is no file to open again, and unhandled they would kill.
        let _ignored = (handle(SignalKind::user_defined1())?, handle(SignalKind::user_defined2())?);
        let delay = self.config.shutdown.delay();
        // A large store takes long to load, and loses nothing if that is cut off.
        let node = tokio::select! {
            biased;
            node = self.start() => node?,
            _ = terminate.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
        };
        notify(&[NotifyState::Ready]);

        let reloads = async {
            while hangup.recv().await.is_some() {
                if let Ok(now) = NotifyState::monotonic_usec_now() {
                    notify(&[NotifyState::Reloading, now]);
                }
                node.reload().await;
                notify(&[NotifyState::Ready]);
            }
        };
        let mut outcome = Ok(());
        let delay = tokio::select! {
            error = node.broken() => {
                outcome = Err(error.into());
                Duration::ZERO
            }
            () = reloads => delay,
            _ = terminate.recv() => delay,
            // Somebody at a terminal has no balancer to wait for.
            _ = interrupt.recv() => Duration::ZERO,
        };
        notify(&[NotifyState::Stopping]);
        node.stop(delay).await;
        outcome
    }

    fn domains(&self) -> impl Iterator<Item = Pattern> {
        let own = self.config.bsf.iter().map(|bsf| Pattern::Exact(bsf.settings.domain.clone()));
        let routed = self.config.routes.iter().map(|route| route.domain.clone());
        own.chain(routed).chain(self.custom.iter().map(|(domain, _)| domain.clone()))
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("path", &self.path).finish_non_exhaustive()
    }
}

/// Does nothing unless systemd has started us.
fn notify(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!(%error, "cannot notify systemd");
    }
}
