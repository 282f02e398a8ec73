//! Builds the backends of `[[route]]`, and those that a program brings.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::diameter::Diameter;
use super::wiring::Wiring;
use crate::config::route::{self, Target};
use crate::net::names::Pattern;
use crate::zn::{Answer, Backend, Error, Request, Route};

const CUSTOM_TIMEOUT: Duration = Duration::from_secs(10);

/// A node that `stands_alone` has other backends, and stays ready with all of these down.
pub(super) fn remote(
    routes: Vec<route::Route>,
    node: &str,
    _diameter: Option<&Diameter>,
    _stands_alone: bool,
    _wiring: &mut Wiring,
) -> Result<Vec<Route>> {
    let build = |route: route::Route| match route.target {
        Target::Soap(client) => {
            Ok(Route::new(route.domain, "soap", Arc::new(client.forwarding_for(node.to_owned()))))
        }
    };
    routes.into_iter().map(build).collect()
}

pub(super) fn custom(domain: Pattern, backend: Arc<dyn Backend>) -> Route {
    Route::new(domain, "custom", Arc::new(WithDeadline(backend)))
}

/// Our own backends keep their deadlines themselves.
struct WithDeadline(Arc<dyn Backend>);

#[async_trait::async_trait]
impl Backend for WithDeadline {
    async fn bootstrapping_info(&self, request: &Request) -> Result<Answer, Error> {
        let late = |_| Error::Unavailable(format!("no answer within {CUSTOM_TIMEOUT:?}").into());
        tokio::time::timeout(CUSTOM_TIMEOUT, self.0.bootstrapping_info(request))
            .await
            .map_err(late)?
    }
}
