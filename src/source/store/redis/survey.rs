//! Finds the settings of a Redis server under which this store would fail or forget.

use futures_util::future::join_all;
use redis::{Cmd, RedisError, cmd};

use super::link::info_field;
use super::primary::Primary;
use super::{Layout, Settings};
use crate::bsf::StoreError;

/// Keys that are tried to see whether a server holds every slot.
const SAMPLES: usize = 32;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Survey {
    /// It is one of several primaries of a cluster, and is used as if it were alone.
    pub(super) is_one_shard: bool,
    pub(super) is_forgetful: bool,
    may_evict: bool,
    lacks_wait: bool,
    lacks_others: bool,
}

impl Survey {
    pub(super) async fn of(primary: &Primary, settings: &Settings) -> Result<Self, StoreError> {
        // An ACL or a hosted service may hide a section.
        let info = async |section| {
            primary.reads.query::<String>(cmd("INFO").arg(section)).await.unwrap_or_default()
        };
        let (persistence, cluster) = tokio::join!(info("persistence"), info("cluster"));
        let key = |number| format!("{}probe:{number}", settings.prefix);
        let is_clustered = info_field(&cluster, "cluster_enabled") == Some("1");
        let is_one_shard = is_clustered && !matches!(settings.layout, Layout::Cluster(_)) && {
            let gets =
                Vec::from_iter((0..SAMPLES).map(|number| cmd("GET").arg(key(number)).take()));
            let errors = join_all(gets.iter().map(|get| error_of(primary, get))).await;
            errors.iter().flatten().any(|error| error.code() == Some("MOVED"))
        };
        Ok(Self {
            is_one_shard,
            is_forgetful: info_field(&persistence, "aof_enabled") != Some("1"),
            lacks_wait: settings.replicas != Some(0)
                && lacks(primary, cmd("WAIT").arg(0).arg(1)).await,
            lacks_others: lacks(primary, cmd("GETDEL").arg(key(0))).await
                || lacks(primary, cmd("EVAL").arg("return 1").arg(1).arg(key(0))).await,
            // Asked last, or a lost connection would pass for hidden sections.
            may_evict: primary.probe().await?.memory.may_evict,
        })
    }

    /// Why no bootstrap can succeed with these settings.
    pub(super) fn misfit(self, primary: &Primary, settings: &Settings) -> Option<StoreError> {
        let cause = if self.is_one_shard {
            "it is one node of a cluster; set mode = \"cluster\""
        } else if self.lacks_wait && primary.quorum(settings).all > 0 {
            "it refuses WAIT, so no replica can confirm a write; allow the command, or set \
             wait-for-replicas = 0 and accept that a failover loses the last writes"
        } else {
            return None;
        };
        Some(primary.endpoint.error(cause))
    }

    /// Logs what was not so at the survey `before`.
    pub(super) fn warn(self, before: Self, primary: &Primary) {
        let redis = &primary.endpoint;
        if self.may_evict && !before.may_evict {
            tracing::warn!(%redis, "Redis may evict valid sessions; set maxmemory-policy noeviction");
        }
        if self.is_forgetful && !before.is_forgetful {
            tracing::warn!(
                %redis,
                "Redis shows no append-only file, so a crash can lose sessions and bring revoked \
                 keys back; set appendonly yes"
            );
        }
        if self.lacks_others && !before.lacks_others {
            tracing::warn!(
                %redis,
                "Redis refuses GETDEL or EVAL, which every bootstrap needs; allow them, on Redis \
                 6.2 or later"
            );
        }
    }
}

async fn error_of(primary: &Primary, command: &Cmd) -> Option<RedisError> {
    primary.reads.query::<()>(command).await.err()
}

/// Unknown, disabled or forbidden. A passing refusal, such as `MISCONF`, has a code of its own.
async fn lacks(primary: &Primary, command: &Cmd) -> bool {
    error_of(primary, command).await.is_some_and(|it| matches!(it.code(), Some("ERR" | "NOPERM")))
}
