//! Builds the vector source of `kind = "map"`.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::wiring::Wiring;
use crate::bsf::VectorSource;
use crate::config::map::Map;

pub(super) fn source(_: Map, _: &mut Wiring) -> Result<Arc<dyn VectorSource>> {
    bail!("not supported")
}
