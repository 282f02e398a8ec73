//! `[[proxy]]`.

use anyhow::{Result, bail};
use serde::Deserialize;

use super::loader::Loader;

pub(crate) struct Proxy {}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {}

pub(super) fn load(
    sections: Vec<Section>,
    _: &[crate::zn::Naf],
    _: Option<&super::bsf::Bsf>,
    _: &mut Loader,
) -> Result<Vec<Proxy>> {
    anyhow::ensure!(sections.is_empty(), "not supported");
    Ok(Vec::new())
}
