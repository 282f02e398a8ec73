//! One pass over the records of some kinds, on every primary.
//!
//! `SCAN` gives each key that stays on one server for the whole pass. A pass therefore fails if a
//! primary is replaced, or if keys move between the shards of a cluster.

use std::sync::Arc;

use futures_util::future::try_join_all;
use redis::cmd;
use tokio::time::timeout;

use super::Layout;
use super::call::Call;
use super::link::info_field;
use super::primary::Primary;
use super::tombstone::is_tombstone;
use super::topology::Topology;
use crate::base::time::Timestamp;
use crate::bsf::StoreError;
use crate::source::store::backup::{Pages, Row};
use crate::source::store::record::Address;

/// Keys that one `SCAN` looks at. Redis serves nobody else meanwhile.
const STEP: usize = 1000;

pub(super) struct Scan {
    topology: Arc<Topology>,
    pattern: String,
    /// Each with the number of its `MIGRATE`s when the pass began.
    primaries: Vec<(Arc<Primary>, u64)>,
    /// Which primary, and its cursor.
    position: (usize, u64),
    /// How many keys there are of any kind and prefix, if Redis says.
    pub(super) keys: u64,
}

impl Scan {
    pub(super) async fn begin(topology: &Arc<Topology>, kinds: &[u8]) -> Result<Self, StoreError> {
        let (mut primaries, mut keys) = (Vec::new(), 0);
        topology.with_names(|_| ())?;
        for primary in topology.view.load_full().all_primaries()? {
            keys += in_time(topology, statistic(&primary, "keyspace", "db0")).await?;
            let moves = in_time(topology, moves(topology, &primary)).await?;
            primaries.push((primary, moves));
        }
        let pattern = format!("{}[{}]:*", topology.settings.prefix, String::from_utf8_lossy(kinds));
        Ok(Self { topology: topology.clone(), pattern, primaries, position: (0, 0), keys })
    }

    /// Some more, or perhaps none, and now and then one again. `None` is the end.
    pub(super) async fn addresses(&mut self) -> Result<Option<Vec<Address>>, StoreError> {
        let (at, cursor) = self.position;
        let Some((primary, _)) = self.primaries.get(at) else {
            return self.confirm().await.map(|()| None);
        };
        let mut scan = cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(&self.pattern).arg("COUNT").arg(STEP);
        let page =
            async { primary.writes.query(&scan).await.map_err(|it| primary.endpoint.error(it)) };
        let (next, keys): (u64, Vec<Vec<u8>>) = in_time(&self.topology, page).await?;
        self.position = (at + usize::from(next == 0), next);
        Ok(Some(keys.iter().filter_map(|key| self.topology.address(key)).collect()))
    }

    pub(super) async fn rows(&mut self) -> Result<Option<Vec<Row>>, StoreError> {
        let Some(addresses) = self.addresses().await? else { return Ok(None) };
        let call = Call::new(&self.topology, Timestamp::now());
        let found =
            in_time(&self.topology, try_join_all(addresses.iter().map(|at| call.fetch(*at))))
                .await?;
        let rows = addresses.into_iter().zip(found);
        let rows = rows.filter_map(|(at, (sealed, _))| Some(Row { at, sealed: sealed? }));
        Ok(Some(rows.filter(|row| !is_tombstone(&row.sealed)).collect()))
    }

    async fn confirm(&self) -> Result<(), StoreError> {
        let topology = &self.topology;
        for (primary, before) in &self.primaries {
            in_time(topology, topology.confirm(primary)).await?;
            if in_time(topology, moves(topology, primary)).await? != *before {
                return Err(moving(primary));
            }
        }
        match topology.view.load().all_primaries()?.len() == self.primaries.len() {
            true => Ok(()),
            false => Err(StoreError("Redis has gained a shard; try again".into())),
        }
    }
}

#[async_trait::async_trait]
impl Pages for Scan {
    async fn next(&mut self) -> Result<Option<Vec<Row>>, StoreError> {
        self.rows().await
    }
}

/// How often a primary has handed keys to another. Fails if it is in the middle of a slot, whose
/// keys may be on a server that has no slot yet, and so is not scanned.
async fn moves(topology: &Topology, primary: &Primary) -> Result<u64, StoreError> {
    if !matches!(topology.settings.layout, Layout::Cluster(_)) {
        return Ok(0);
    }
    // An ACL or a hosted service may hide this.
    let nodes: String = primary.writes.query(cmd("CLUSTER").arg("NODES")).await.unwrap_or_default();
    if nodes.contains("->-") {
        return Err(moving(primary));
    }
    statistic(primary, "commandstats", "cmdstat_migrate").await
}

fn moving(primary: &Primary) -> StoreError {
    primary.endpoint.error("slots are being moved; try again when that has ended")
}

/// The first number of a line of `INFO` such as `db0:keys=2,expires=1`, or 0 if there is none.
pub(super) async fn statistic(
    primary: &Primary,
    section: &str,
    name: &str,
) -> Result<u64, StoreError> {
    let info: String = primary.writes.query(cmd("INFO").arg(section)).await.unwrap_or_default();
    let number = info_field(&info, name).and_then(|it| it.split(['=', ',']).nth(1)?.parse().ok());
    Ok(number.unwrap_or(0))
}

pub(super) async fn in_time<T>(
    topology: &Topology,
    step: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    let deadline = topology.settings.timeout;
    let late = |_| Err(StoreError(format!("Redis did not answer within {deadline:?}")));
    timeout(deadline, step).await.unwrap_or_else(late)
}
