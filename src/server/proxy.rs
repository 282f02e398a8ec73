//! Runs the listeners of `[[proxy]]`.

use std::sync::Arc;

use anyhow::Result;

use super::store::Opened;
use super::wiring::Wiring;
use crate::config::proxy::Proxy;
use crate::zn::Zn;

pub(super) async fn start(
    _: Vec<Proxy>,
    _: &Arc<Zn>,
    _: Option<&Opened>,
    _: &mut Wiring,
) -> Result<()> {
    Ok(())
}
