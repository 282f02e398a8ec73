//! Builds the vector source of `kind = "zh"`.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::wiring::Wiring;
use crate::bsf::VectorSource;
use crate::config::zh::Zh;

pub(super) fn source(
    _: Zh,
    _: Option<&super::diameter::Diameter>,
    _: &mut Wiring,
) -> Result<Arc<dyn VectorSource>> {
    bail!("not supported")
}
