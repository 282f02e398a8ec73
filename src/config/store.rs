//! `[bsf.store]`.

use std::num::NonZeroU8;
use std::path::PathBuf;

use anyhow::Result;
use serde::Deserialize;

use super::loader::Loader;
use crate::store::{Seal, embedded};

/// So that a request in flight survives the handset's next bootstrap.
const SESSIONS_PER_SUBSCRIBER: NonZeroU8 = NonZeroU8::new(2).unwrap();

pub(crate) enum Store {
    Embedded(embedded::Settings),
}

#[derive(Deserialize)]
#[serde(
    tag = "kind",
    rename_all = "lowercase",
    rename_all_fields = "kebab-case",
    deny_unknown_fields
)]
pub(super) enum Section {
    Embedded { path: PathBuf, seal_key: PathBuf, sessions_per_subscriber: Option<NonZeroU8> },
}

impl Section {
    pub(super) fn load(self, loader: &mut Loader) -> Result<Store> {
        let Self::Embedded { path, seal_key, sessions_per_subscriber } = self;
        loader.describe("store", format_args!("embedded, in {}", path.display()));
        Ok(Store::Embedded(embedded::Settings {
            path: loader.path(&path),
            seal: Seal::read(&loader.path(&seal_key))?,
            sessions_per_subscriber: sessions_per_subscriber.unwrap_or(SESSIONS_PER_SUBSCRIBER),
        }))
    }
}
