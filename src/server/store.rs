//! Opens the store of `[bsf.store]`.

use std::sync::Arc;

use anyhow::Result;

use super::wiring::Wiring;
use crate::bsf::Store;
use crate::config;
use crate::store::embedded::EmbeddedStore;

pub(super) enum Opened {
    Embedded(Arc<EmbeddedStore>),
}

impl Opened {
    pub(super) fn store(&self) -> Arc<dyn Store> {
        match self {
            Self::Embedded(store) => store.clone(),
        }
    }
}

pub(super) async fn open(store: config::store::Store, wiring: &mut Wiring) -> Result<Opened> {
    let config::store::Store::Embedded(settings) = store;
    Ok(Opened::Embedded(Arc::new(EmbeddedStore::open(
        settings,
        wiring.clock.clone(),
        &mut wiring.registry,
    )?)))
}
