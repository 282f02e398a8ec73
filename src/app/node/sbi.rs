//! Builds this node's part in a 5G core: Nbsp, the links to other functions, and the NRF.

use std::sync::Arc;

use anyhow::{Context, Error, Result};
use arc_swap::ArcSwapOption;

use super::wiring::Wiring;
use crate::app::config::nbsp::Nbsp;
use crate::app::config::nhss::{Kind, Nhss};
use crate::app::config::sbi::Sbi;
use crate::app::config::sbi_link::Link;
use crate::base::net::http::Role;
use crate::base::net::shutdown::Shutdown;
use crate::bsf::VectorSource;
use crate::edge::nbsp::server::Edge;
use crate::edge::nbsp::{self, NbspClient};
use crate::protocol::sbi::client::{Metrics, Nrf, Pool, Service};
use crate::protocol::sbi::token::{Policy, Verifier};
use crate::protocol::sbi::{Api, Function, Offer};
use crate::source::hss::sbi::{NhssSource, NudmSource};
use crate::zn::service::Zn;

pub(super) struct Core {
    function: Function,
    nrf: Option<Arc<Nrf>>,
    metrics: Metrics,
    /// Until they are started.
    nbsp: Option<Nbsp>,
    offer: Option<Offer>,
    leaving: Shutdown,
}

/// The check of access tokens that is in force.
pub(super) struct TokenCheck {
    function: Function,
    verifier: Arc<ArcSwapOption<Verifier>>,
}

impl Core {
    pub(super) fn new(sbi: Sbi, wiring: &mut Wiring) -> Result<Self> {
        let Sbi { function, nbsp, nrf, offer } = sbi;
        let metrics = Metrics::default();
        metrics.register(&mut wiring.registry);
        let nrf = nrf.map(|Link { roots, tls, timeout, .. }| {
            let pool = Pool::new(tls, &function, metrics.clone());
            Nrf::new(function.clone(), pool, &roots, timeout, wiring.sources.clone())
        });
        let nrf = nrf.transpose().map_err(Error::msg)?;
        Ok(Self { function, nrf, metrics, nbsp, offer, leaving: Shutdown::default() })
    }

    /// The backend of a route, which forwards for the gateway `node`.
    pub(super) fn client(&self, link: &Link, node: &str) -> Result<NbspClient> {
        let service = self.service(nbsp::API, link, &self.pool(link))?;
        Ok(NbspClient { service, node: Some(node.to_owned()), authorization: None })
    }

    pub(super) fn source(&self, settings: Nhss) -> Result<Arc<dyn VectorSource>> {
        let Nhss { kind, link, hash, impi_domains, default_guss } = settings;
        let pool = self.pool(&link);
        let service = |api| self.service(api, &link, &pool);
        Ok(match kind {
            Kind::Hss => {
                let (vectors, data) = (service(NhssSource::VECTORS)?, service(NhssSource::DATA)?);
                Arc::new(NhssSource { vectors, data, hash, impi_domains })
            }
            Kind::Udm => {
                let vectors = service(NudmSource::VECTORS)?;
                Arc::new(NudmSource { vectors, hash, impi_domains, default_guss })
            }
        })
    }

    /// Serves Nbsp, and only then tells the NRF of it.
    pub(super) fn start(&mut self, zn: &Arc<Zn>, wiring: &mut Wiring) -> Result<TokenCheck> {
        let check = TokenCheck { function: self.function.clone(), verifier: Arc::default() };
        if let Some(Nbsp { listener, root, certificate_header, tokens }) = self.nbsp.take() {
            check.set(tokens);
            let (product, verifier) = (self.function.product(), check.verifier.clone());
            let edge = Edge { zn: zn.clone(), product, root, certificate_header, verifier };
            wiring.serve_http(listener, edge.into_router(), Role::Server)?;
        }
        if let (Some(nrf), Some(offer)) = (&self.nrf, self.offer.take()) {
            let leaving = self.leaving.clone();
            nrf.register(&offer, async move { leaving.stopping().await }, &mut wiring.registry);
        }
        Ok(check)
    }

    /// Has the NRF forget us, while we still serve those who have not heard of that.
    pub(super) fn leave(&self) {
        self.leaving.begin_stop();
    }

    fn pool(&self, link: &Link) -> Arc<Pool> {
        Pool::new(link.tls.clone(), &self.function, self.metrics.clone())
    }

    fn service(&self, api: Api, link: &Link, pool: &Arc<Pool>) -> Result<Service> {
        let nrf = || self.nrf.as_ref().context("[sbi.nrf] is missing");
        let service = match &link.roots[..] {
            [] => Service::discovered(api, pool.clone(), nrf()?, link.timeout),
            roots => Service::listed(api, pool.clone(), roots, link.timeout).map_err(Error::msg)?,
        };
        Ok(match link.scope {
            Some(scope) => service.with_tokens(nrf()?, scope),
            None => service,
        })
    }
}

/// A node that fails half way through its start leaves no profile behind.
impl Drop for Core {
    fn drop(&mut self) {
        self.leave();
    }
}

impl TokenCheck {
    /// Takes up new keys, and forgets the tokens that the old ones passed. Whether tokens are
    /// checked at all changes only with a restart.
    pub(super) fn adopt(&self, newer: Sbi) {
        let newer = newer.nbsp.and_then(|nbsp| nbsp.tokens);
        if newer.is_some() && self.verifier.load().is_some() {
            self.set(newer);
        }
    }

    fn set(&self, policy: Option<Policy>) {
        let verifier = policy.map(|it| Verifier::new(it, self.function.clone(), nbsp::API));
        self.verifier.store(verifier.map(Arc::new));
    }
}
