//! Whether the index lists every session, and the pass that makes it so.
//!
//! The pass leaves a fingerprint of the primaries in Redis. An eviction, a restart, a failover or
//! somebody's `DEL` may lose part of the index, and each of them changes the fingerprint.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use redis::cmd;
use tokio::sync::Notify;

use super::call::Call;
use super::scan::{Scan, in_time, statistic};
use super::subscriber::Subscriber;
use super::topology::Topology;
use crate::base::time::Clock;
use crate::bsf::{Session, StoreError};
use crate::source::store::record::{Name, Record, Unreadable};
use crate::source::store::seal::INDEXED_FORMAT;

/// The kind of the key that holds the fingerprint. It has no name.
const FINGERPRINT: u8 = b'x';

/// Sessions that are listed at once.
const STEP: usize = 64;

/// The least time between two of a node's passes.
const PAUSE: Duration = Duration::from_secs(1);

/// The fingerprint that the last pass left.
pub(super) async fn saved(topology: &Topology, clock: &Clock) -> Result<Option<Name>, StoreError> {
    let (key, call) = (topology.key(FINGERPRINT, &[]), Call::new(topology, clock.now()));
    let saved: Option<Vec<u8>> = call.read(&key, cmd("GET").arg(&key)).await?;
    Ok(saved.and_then(|bytes| bytes.try_into().ok()))
}

/// Why the index may have lacked something since `saved` was read.
pub(super) async fn doubt(
    topology: &Topology,
    saved: Option<Name>,
) -> Result<Option<String>, StoreError> {
    Ok(match (fingerprint(topology).await?, saved) {
        (Err(obstacle), _) => Some(obstacle.to_owned()),
        (Ok(_), None) => Some("the index has not been built yet".to_owned()),
        (Ok(present), Some(saved)) => (present != saved).then(|| {
            "since the index was built, Redis has restarted, failed over, or evicted or deleted keys".to_owned()
        }),
    })
}

pub(super) async fn withdraw(topology: &Topology, clock: &Clock) -> Result<(), StoreError> {
    let (key, mut call) = (topology.key(FINGERPRINT, &[]), Call::new(topology, clock.now()));
    call.write::<()>(&key, cmd("GETDEL").arg(&key)).await?;
    call.replicate().await
}

/// Builds the index each time that it is wanted.
pub(super) async fn keep(topology: Arc<Topology>, clock: Clock, wanted: Arc<Notify>) {
    loop {
        wanted.notified().await;
        match build(&topology, &clock).await {
            Ok(sessions) => tracing::info!(sessions, "the index of the sessions is built"),
            Err(cause) => tracing::warn!(%cause, "the index of the sessions cannot be built"),
        }
        tokio::time::sleep(PAUSE).await;
    }
}

/// Lists every session, and returns their number.
pub(super) async fn build(topology: &Arc<Topology>, clock: &Clock) -> Result<u64, StoreError> {
    let before = in_time(topology, fingerprint(topology)).await?;
    let before = before.map_err(|obstacle| StoreError(obstacle.into()))?;
    let (mut scan, mut count) = (Scan::begin(topology, &[Session::KIND]).await?, 0);
    while let Some(rows) = scan.rows().await? {
        let mut sessions = Vec::new();
        for row in rows {
            match topology.settings.seal.open_valid(row.at.name, &row.sealed, clock.now()) {
                // No node serves a damaged session.
                Err(Unreadable::Damaged) => {}
                session => sessions.extend(session?),
            }
        }
        count += sessions.len() as u64;
        for step in sessions.chunks(STEP) {
            let listed = step.iter().map(|session| list(topology, clock, session));
            in_time(topology, try_join_all(listed)).await?;
        }
    }
    let (key, mut call) = (topology.key(FINGERPRINT, &[]), Call::new(topology, clock.now()));
    in_time(topology, call.write::<()>(&key, cmd("SET").arg(&key).arg(&before[..]))).await?;
    Ok(count)
}

/// Lists a session that did not come from a bootstrap at this node.
pub(super) async fn list(
    topology: &Topology,
    clock: &Clock,
    session: &Session,
) -> Result<(), StoreError> {
    let impi = &session.key.impi;
    let name = topology.with_names(|names| names.subscriber(impi))?;
    Subscriber { call: Call::new(topology, clock.now()), impi, name }.relist(session).await
}

/// Why no index can be trusted in this Redis, however new it is.
pub(super) fn obstacle(topology: &Topology) -> Option<&'static str> {
    let servers = &topology.view.load_full().servers;
    if topology.landmarks.format() != INDEXED_FORMAT {
        Some(
            "nodes of an earlier release, which keep no index, may use this Redis; when all nodes \
             are upgraded, run `zn-gateway store index`",
        )
    } else if servers.iter().any(|server| server.memory().may_evict) {
        Some("Redis may evict keys of the index; set maxmemory-policy noeviction")
    } else if servers.iter().any(|server| server.memory().evicted_keys.is_none()) {
        Some("Redis does not show evicted_keys in INFO")
    } else {
        None
    }
}

/// The fingerprint as of now, or the [`obstacle`].
async fn fingerprint(topology: &Topology) -> Result<Result<Name, &'static str>, StoreError> {
    let primaries = topology.view.load().all_primaries()?;
    try_join_all(primaries.iter().map(|primary| topology.confirm(primary))).await?;
    if let Some(obstacle) = obstacle(topology) {
        return Ok(Err(obstacle));
    }
    let mut state = String::new();
    for server in &topology.view.load_full().servers {
        let evicted = server.memory().evicted_keys.unwrap_or_default();
        let primary = server.primary()?;
        state += &format!("{} {evicted} ", hex::encode(primary.history().await?));
        for command in ["cmdstat_del", "cmdstat_unlink"] {
            state += &format!("{} ", statistic(&primary, "commandstats", command).await?);
        }
    }
    topology.with_names(|names| Ok(names.fingerprint(&state)))
}
