//! The two keys by which a node knows the data in Redis: the naming key, and the last revocation.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU8, Ordering};

use arc_swap::ArcSwapOption;
use prometheus_client::metrics::gauge::Gauge;
use redis::cmd;

use super::Settings;
use super::call::Call;
use super::primary::Primary;
use super::view::View;
use crate::base::time::Timestamp;
use crate::bsf::StoreError;
use crate::source::store::record::{Names, Record, Unreadable};
use crate::source::store::seal::INDEXED_FORMAT;

/// The kind of the key that holds the milliseconds of the last revocation. It has no name.
const REVOKED: u8 = b'm';

/// Sets the key to `ARGV[1]`, or further if the nodes' clocks differ, so that it always rises.
const RAISE: &str = "\
local mark = math.max((tonumber(redis.call('GET', KEYS[1])) or 0) + 1, tonumber(ARGV[1]))
redis.call('SET', KEYS[1], string.format('%.0f', mark))
return mark";

pub(super) struct Landmarks {
    /// Kept while Redis is away, to be put back if it returns empty.
    names: ArcSwapOption<Names>,
    /// That of the naming key. A store that this release has made has had an index all along.
    format: AtomicU8,
    /// An empty Redis is not given a naming key.
    is_read_only: bool,
    /// Why the data in Redis is not for this node to use.
    foreign: ArcSwapOption<Unreadable>,
    revoked: AtomicI64,
    /// When Redis was last found to have forgotten a revocation.
    rolled_back: Gauge,
}

impl Landmarks {
    pub(super) fn new(rolled_back: Gauge, is_read_only: bool) -> Self {
        let (names, foreign, revoked) = Default::default();
        Self { names, format: INDEXED_FORMAT.into(), is_read_only, foreign, revoked, rolled_back }
    }

    pub(super) fn format(&self) -> u8 {
        self.format.load(Ordering::SeqCst)
    }

    pub(super) fn foreign(&self) -> Option<Unreadable> {
        self.foreign.load().as_deref().copied()
    }

    pub(super) fn with_names<T>(&self, work: impl FnOnce(&Names) -> T) -> Option<T> {
        self.names.load().as_deref().map(work)
    }

    /// Reads those that this primary holds, before any call is sent to it.
    pub(super) async fn read(
        &self,
        primary: &Primary,
        view: &View,
        settings: &Settings,
    ) -> Result<(), StoreError> {
        let holds = |key| view.holder(key).is_ok_and(|it| it.endpoint == primary.endpoint);
        let (names, revoked) = (settings.key(Names::KIND, &Names::OWN), settings.key(REVOKED, &[]));
        if holds(&names) {
            self.agree_on_names(primary, &names, settings).await?;
        }
        if holds(&revoked) {
            self.notice_rollback(primary, &revoked).await;
        }
        Ok(())
    }

    /// Leaves a mark whose loss shows that Redis has gone back to before a revocation.
    pub(super) async fn mark_revocation(&self, call: &mut Call<'_>) -> Result<(), StoreError> {
        let key = call.settings.key(REVOKED, &[]);
        let milliseconds = call.now.unix().saturating_mul(1000);
        let mark =
            call.write(&key, cmd("EVAL").arg(RAISE).arg(1).arg(&key).arg(milliseconds)).await?;
        self.revoked.fetch_max(mark, Ordering::SeqCst);
        Ok(())
    }

    /// Takes the naming key from Redis, after offering ours or a new one if it has none.
    async fn agree_on_names(
        &self,
        primary: &Primary,
        key: &[u8],
        settings: &Settings,
    ) -> Result<(), StoreError> {
        let failed = |error| primary.endpoint.error(error);
        let sealed = loop {
            let sealed: Option<Vec<u8>> =
                primary.reads.query(cmd("GET").arg(key)).await.map_err(failed)?;
            if let Some(sealed) = sealed {
                break sealed;
            }
            let ours = self.with_names(Names::clone).unwrap_or_else(Names::generate);
            let ours = settings.seal.seal_names(self.format(), &ours);
            if self.is_read_only {
                break ours;
            }
            primary
                .reads
                .query::<()>(cmd("SET").arg(key).arg(ours).arg("NX"))
                .await
                .map_err(failed)?;
        };
        let names = settings.seal.open(Names::OWN, &sealed);
        self.foreign.store(names.as_ref().err().copied().map(Arc::new));
        self.names.store(Some(Arc::new(names?)));
        self.format.store(sealed.first().copied().unwrap_or_default(), Ordering::SeqCst);
        Ok(())
    }

    async fn notice_rollback(&self, primary: &Primary, key: &[u8]) {
        let known = self.revoked.load(Ordering::SeqCst);
        // The next round tries again, as it must while the key's slot moves.
        let Ok(found) = primary.reads.query::<Option<i64>>(cmd("GET").arg(key)).await else {
            return;
        };
        let found = found.unwrap_or(0);
        if found >= known {
            self.revoked.fetch_max(found, Ordering::SeqCst);
            return;
        }
        self.revoked.store(found, Ordering::SeqCst);
        self.rolled_back.set(Timestamp::now().unix());
        tracing::warn!(
            redis = %primary.endpoint,
            since = %Timestamp::from_unix(found / 1000),
            "Redis has gone back to older data, and may serve revoked keys; repeat the revocations"
        );
    }
}
