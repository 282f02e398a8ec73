//! Tells the log and the metrics how Redis is.

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::view::View;

pub(super) struct Health {
    up: Gauge,
    durable: Gauge,
    pub(super) rolled_back: Gauge,
    /// When Redis was last found to have evicted keys.
    pub(super) evicted: Gauge,
    /// The primaries in use, or what is wrong.
    logged: Mutex<Option<Result<String, String>>>,
}

impl Health {
    pub(super) fn register(up: Gauge, registry: &mut Registry) -> Self {
        let (durable, rolled_back, evicted): (Gauge, Gauge, Gauge) = Default::default();
        durable.set(1);
        let help = "0 if a Redis primary shows no append-only file";
        registry.register("store_durable", help, durable.clone());
        let help = "When Redis was last found to have forgotten a revocation";
        registry.register("store_rollback_timestamp_seconds", help, rolled_back.clone());
        let help = "When Redis was last found to have evicted keys";
        registry.register("store_eviction_timestamp_seconds", help, evicted.clone());
        Self { up, durable, rolled_back, evicted, logged: None.into() }
    }

    pub(super) fn report(&self, view: &View) {
        let mut logged = self.logged.lock();
        let states = Vec::from_iter(view.servers.iter().filter_map(|it| it.state.load_full()));
        let news = match view.trouble() {
            Some(trouble) => Err(trouble.0),
            None if states.is_empty() || states.len() < view.servers.len() => return,
            None => {
                Ok(Vec::from_iter(view.servers.iter().map(|it| it.endpoint.to_string())).join(", "))
            }
        };
        self.up.set(news.is_ok().into());
        self.durable.set(states.iter().all(|state| !state.survey.is_forgetful).into());
        if logged.as_ref() != Some(&news) {
            match &news {
                Ok(primaries) => tracing::info!(%primaries, "connected to Redis"),
                Err(cause) => tracing::warn!(%cause, "Redis cannot be used in full"),
            }
            *logged = Some(news);
        }
    }
}
