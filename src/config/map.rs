//! `[bsf.hss] kind = "map"`.

use anyhow::{Result, bail};
use serde::Deserialize;

use super::loader::Loader;

pub(crate) struct Map {}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {}

impl Section {
    pub(super) fn load(self, _: &mut Loader) -> Result<Map> {
        bail!("not supported")
    }
}
