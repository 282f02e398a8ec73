//! A running node: the order in which its parts start and stop.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwapOption;
use prometheus_client::metrics::info::Info;

use super::port::Ub;
use super::reload::{Reloadable, Reloaded, Reloader};
use super::wiring::Wiring;
use super::{Gateway, diameter, hss, proxy, routes, sbi, store};
use crate::app::config::bsf::Bsf;
use crate::app::config::{HttpListener, node};
use crate::base::net::http::{self, Role};
use crate::base::net::names::Pattern;
use crate::base::switch::Switch;
use crate::bsf::{Lookup, StoreError};
use crate::edge::admin::{Admin, Facts, Monitor, Reload, ReloadOutcome};
use crate::edge::soap;
use crate::edge::ub;
use crate::zn::journal::Journal;
use crate::zn::service::{self, Directory, Route, Zn};

/// For the last goodbyes to peers, after the requests have drained.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// For each interface, of what went well and again of what did not.
const JOURNAL_EVENTS: usize = 32_768;

pub(crate) struct Node {
    pub(crate) zn: Arc<Zn>,
    wiring: Wiring,
    diameter: Option<diameter::Diameter>,
    core: sbi::Core,
    store: Option<store::Opened>,
    reloader: Reloader,
    drain_timeout: Duration,
}

/// The in-process BSF.
struct Local {
    route: Route,
    store: store::Opened,
    sources: hss::Sources,
    ub: Vec<(HttpListener, Ub)>,
    lookup: Arc<Lookup>,
}

impl Node {
    pub(super) async fn start(gateway: Gateway) -> Result<Self> {
        let Gateway { path, config, custom } = gateway;
        let mut wiring = Wiring::new();
        if config.admin.is_some() {
            wiring.journal = Journal::new(JOURNAL_EVENTS);
        }
        let version = [("version", env!("CARGO_PKG_VERSION"))];
        wiring.registry.register("build", "The running version", Info::new(version));

        let to_hss = config.bsf.as_ref().and_then(hss::application);
        let diameter = config.diameter.map(|it| diameter::Diameter::new(it, to_hss, &mut wiring));
        let mut diameter = diameter.transpose()?;
        let name = match &diameter {
            Some(diameter) => diameter.host().to_owned(),
            None => format!("zn-gateway-{:016x}", fastrand::u64(..)),
        };

        let mut core = sbi::Core::new(config.sbi, &mut wiring)?;
        let stands_alone = config.bsf.is_some() || !custom.is_empty();
        let mut routes = routes::remote(
            config.routes,
            &name,
            diameter.as_ref(),
            &core,
            stands_alone,
            &mut wiring,
        )?;
        routes.extend(custom.into_iter().map(|(domain, backend)| routes::custom(domain, backend)));
        let (mut store, mut sources, mut ub) = (None, None, Vec::new());
        let mut lookup = None;
        if let Some(bsf) = config.bsf {
            let local =
                start_bsf(bsf, diameter.as_ref(), &core, &config.log.audit, &mut wiring).await?;
            routes.push(local.route);
            (store, sources, ub) = (Some(local.store), Some(local.sources), local.ub);
            lookup = Some(local.lookup);
        }
        let settings = service::Settings {
            node: name,
            journal: wiring.journal.clone(),
            audit: config.log.audit.clone(),
        };
        let zn =
            Arc::new(Zn::new(settings, Directory::new(config.nafs), routes, &mut wiring.registry));

        if let Some(soap) = config.soap {
            let router = soap::server::router(soap.settings, zn.clone());
            wiring.serve_http(
                soap.listener,
                router.fallback(soap::server::not_found),
                Role::Server,
            )?;
        }
        let access_tokens = core.start(&zn, &mut wiring)?;
        proxy::start(config.proxies, ub, &zn, store.as_ref(), &mut wiring).await?;
        if let Some(diameter) = &mut diameter {
            diameter.start(&zn, &mut wiring)?;
        }

        wiring.watch_readiness();

        let token = config.admin.as_ref().and_then(|admin| admin.token.clone());
        let token = Arc::new(ArcSwapOption::from_pointee(token));
        let reloadable = Reloadable {
            zn: zn.clone(),
            sources,
            token: token.clone(),
            audit: config.log.audit,
            access_tokens,
            certificates: config.certificates,
        };
        let reloader = Reloader::new(path, config.source, reloadable, &mut wiring.registry);
        if let Some(node::Admin { listener, .. }) = config.admin {
            let socket = wiring.bind(listener.settings)?;
            let facts = Facts {
                listeners: wiring.addresses.clone(),
                store_kind: store.as_ref().map(store::Opened::kind),
                link_cause: diameter.as_ref().map(diameter::Diameter::link_cause),
            };
            let admin = Admin {
                monitor: Monitor::new(facts),
                zn: zn.clone(),
                journal: wiring.journal.clone(),
                reload: reload_on_request(reloader.clone()),
                registry: std::mem::take(&mut wiring.registry),
                probes: std::mem::take(&mut wiring.probes),
                token,
                lookup,
            };
            let routes = admin.start(&wiring.sources);
            http::serve(socket, routes, Role::Server, listener.timing, &wiring.sources);
        }
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "started");
        Ok(Self {
            zn,
            wiring,
            diameter,
            core,
            store,
            reloader,
            drain_timeout: config.shutdown.timeout(),
        })
    }

    /// The address of the first listener of this name.
    pub(crate) fn address(&self, name: &str) -> Option<SocketAddr> {
        self.wiring.addresses.iter().find(|(known, _)| *known == name).map(|(_, address)| *address)
    }

    pub(super) async fn reload(&self) {
        // It logs its own outcome.
        let _ = self.reloader.reload().await;
    }

    /// Waits until a part has failed in a way that only a new start can mend.
    pub(super) async fn broken(&self) -> StoreError {
        match &self.store {
            Some(store) => store.store().broken().await,
            None => std::future::pending().await,
        }
    }

    /// Fails readiness, serves on for `delay`, lets the requests in flight finish, and closes.
    pub(crate) async fn stop(self, delay: Duration) {
        tracing::info!(?delay, "shutting down");
        self.wiring.edges.drain();
        self.core.leave();
        tokio::time::sleep(delay).await;
        if tokio::time::timeout(self.drain_timeout, self.wiring.edges.stop()).await.is_err() {
            tracing::warn!(timeout = ?self.drain_timeout, "requests were still in flight");
        }
        let links = async {
            if let Some(diameter) = &self.diameter {
                diameter.stop().await;
            }
            self.wiring.sources.stop().await;
        };
        if tokio::time::timeout(CLOSE_TIMEOUT, links).await.is_err() {
            tracing::warn!(timeout = ?CLOSE_TIMEOUT, "links were still open");
        }
        if let Some(store) = &self.store {
            store.store().close().await;
        }
        tracing::info!("stopped");
    }
}

fn reload_on_request(reloader: Reloader) -> Reload {
    Box::new(move || {
        let reloader = reloader.clone();
        Box::pin(async move {
            match reloader.reload().await {
                Ok(Reloaded { warnings, needs_restart }) => {
                    ReloadOutcome { reloaded: true, errors: Vec::new(), warnings, needs_restart }
                }
                Err(mistakes) => ReloadOutcome {
                    errors: mistakes.lines().map(str::to_owned).collect(),
                    ..ReloadOutcome::default()
                },
            }
        })
    })
}

async fn start_bsf(
    bsf: Bsf,
    diameter: Option<&diameter::Diameter>,
    core: &sbi::Core,
    audit: &Switch,
    wiring: &mut Wiring,
) -> Result<Local> {
    let opened = store::open(bsf.store, wiring).await?;
    let (store, watched) = (opened.store(), opened.store());
    wiring.probes.push(Box::new(move || (!watched.is_ready()).then(|| "the store is away".into())));

    let sources = hss::Sources::new(bsf.hss, &store, diameter, core, wiring)?;
    let domain = Pattern::Exact(bsf.settings.domain.clone());
    let names = [std::slice::from_ref(&bsf.settings.domain), &bsf.settings.aliases].concat();
    let (bootstrapper, backend) = sources.bsf(bsf.settings, store, wiring);
    let lookup = bootstrapper.lookup();
    let observer = ub::Observer::new(wiring.journal.clone(), audit.clone(), &mut wiring.registry);
    let edge = Arc::new(ub::Edge::new(bsf.ub, bootstrapper, observer));
    let ub = Ub { edge, names };
    let ub = bsf.listeners.into_iter().map(|listener| (listener, ub.clone())).collect();
    Ok(Local {
        route: Route::new(domain, "local", Arc::new(backend)),
        store: opened,
        sources,
        ub,
        lookup,
    })
}
