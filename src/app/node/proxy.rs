//! Runs the listeners of `[[proxy]]`, and those of Ub, which they may share.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use axum::BoxError;

use super::port::{Port, Ub};
use super::store::Opened;
use super::wiring::Wiring;
use crate::app::config::HttpListener;
use crate::app::config::proxy::{Cluster, Proxy};
use crate::base::net::http::Role;
use crate::bsf::Store;
use crate::edge::ua::{ReplayStore, proxy};
use crate::source::store::redis::RedisStore;
use crate::zn::service::Zn;

pub(super) async fn start(
    proxies: Vec<Proxy>,
    ub: Vec<(HttpListener, Ub)>,
    zn: &Arc<Zn>,
    bsf_store: Option<&Opened>,
    wiring: &mut Wiring,
) -> Result<()> {
    let metrics = proxy::Metrics::new(&mut wiring.registry);
    let own = |(listener, ub)| (listener, Port { ub: Some(ub), proxies: Vec::new() });
    let mut ports: Vec<(HttpListener, Port)> = ub.into_iter().map(own).collect();
    for Proxy { listener, settings, cluster } in proxies {
        let cluster = match cluster {
            Some(cluster) => Some(join(cluster, bsf_store, wiring).await?),
            None => None,
        };
        let proxy = proxy::Proxy::new(
            settings,
            zn.clone(),
            cluster,
            metrics.clone(),
            wiring.journal.clone(),
        )?;
        match ports.iter_mut().find(|(known, _)| known.is_at(listener.settings.address)) {
            Some((_, port)) => port.proxies.push(proxy),
            None => ports.push((listener, Port { ub: None, proxies: vec![proxy] })),
        }
    }
    for (listener, port) in ports {
        let role = if port.proxies.is_empty() { Role::Server } else { Role::Proxy };
        wiring.serve_http(listener, port.into_router(), role)?;
    }
    Ok(())
}

async fn join(
    cluster: Cluster,
    bsf_store: Option<&Opened>,
    wiring: &mut Wiring,
) -> Result<proxy::Cluster> {
    let store = match (cluster.store, bsf_store) {
        (Some(settings), _) => {
            // Its series would clash with those of the BSF's store. Its failures show in
            // `proxy_requests` and in readiness.
            let unpublished = &mut Default::default();
            let store = RedisStore::open(settings, wiring.clock.clone(), unpublished).await?;
            let store = Arc::new(store);
            let watched = store.clone();
            let probe = move || (!watched.is_ready()).then(|| "a proxy's store is away".into());
            wiring.probes.push(Box::new(probe));
            store
        }
        (None, Some(Opened::Redis(store))) => store.clone(),
        (None, _) => bail!("the proxy has no Redis store to share its nonces through"),
    };
    Ok((cluster.nonce_keys, store))
}

#[async_trait::async_trait]
impl ReplayStore for RedisStore {
    async fn first_use(&self, token: &[u8; 32], ttl: Duration) -> Result<bool, BoxError> {
        Ok(RedisStore::first_use(self, token, ttl).await?)
    }
}
