//! `[diameter]`.

use anyhow::{Result, bail};
use serde::Deserialize;

use super::loader::Loader;

pub(crate) struct Diameter {}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {}

impl Section {
    pub(super) fn load(self, _: &mut Loader) -> Result<Diameter> {
        bail!("not supported")
    }
}
