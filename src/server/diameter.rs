//! Runs the node of `[diameter]`.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::wiring::Wiring;
use crate::config;
use crate::zn::Zn;

pub(super) struct Diameter {}

impl Diameter {
    pub(super) fn new(
        _: config::diameter::Diameter,
        _uses_zh: bool,
        _: &mut Wiring,
    ) -> Result<Self> {
        bail!("not supported")
    }
    pub(super) fn host(&self) -> &str {
        ""
    }
    pub(super) fn start(&mut self, _: &Arc<Zn>, _: &mut Wiring) -> Result<()> {
        Ok(())
    }
    pub(super) async fn stop(&self) {}
}
