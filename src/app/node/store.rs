//! Opens the store of `[bsf.store]`.

use std::sync::Arc;

use anyhow::Result;

use super::wiring::Wiring;
use crate::app::config;
use crate::bsf::Store;
use crate::source::store::embedded::EmbeddedStore;
use crate::source::store::redis::RedisStore;

pub(super) enum Opened {
    Embedded(Arc<EmbeddedStore>),
    Redis(Arc<RedisStore>),
}

impl Opened {
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::Embedded(_) => "embedded",
            Self::Redis(_) => "redis",
        }
    }

    pub(super) fn store(&self) -> Arc<dyn Store> {
        match self {
            Self::Embedded(store) => store.clone(),
            Self::Redis(store) => store.clone(),
        }
    }
}

pub(super) async fn open(store: config::store::Store, wiring: &mut Wiring) -> Result<Opened> {
    let (clock, registry) = (wiring.clock.clone(), &mut wiring.registry);
    Ok(match store {
        config::store::Store::Embedded(settings) => {
            // On a thread of its own, so that a signal can end a long load.
            let mut lent = std::mem::take(registry);
            let open = move || (EmbeddedStore::open(settings, clock, &mut lent), lent);
            let store;
            (store, *registry) = tokio::task::spawn_blocking(open).await?;
            Opened::Embedded(store?.into())
        }
        config::store::Store::Redis(settings) => {
            Opened::Redis(RedisStore::open(*settings, clock, registry).await?.into())
        }
    })
}
