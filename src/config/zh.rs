//! `[bsf.hss] kind = "zh"`.

use anyhow::{Result, bail};
use serde::Deserialize;

use super::loader::Loader;

pub(crate) struct Zh {}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {}

impl Section {
    pub(super) fn load(self, _: Option<&super::diameter::Diameter>, _: &mut Loader) -> Result<Zh> {
        bail!("not supported")
    }
}
