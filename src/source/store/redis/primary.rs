//! The connections to one primary, and the wait for its replicas.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{RedisResult, Value, cmd};
use tokio::time::timeout;

use super::discovery::Discovery;
use super::link::{Dialer, Link, info_field};
use super::memory::Memory;
use super::replicas::Replicas;
use super::{Endpoint, Layout, Settings};
use crate::bsf::StoreError;

pub(super) struct Primary {
    pub(super) endpoint: Endpoint,
    /// For Zn alone, since `WAIT` holds up everything behind it.
    pub(super) reads: Link,
    pub(super) writes: Link,
    replicas: Arc<Mutex<Replicas>>,
    tickets: AtomicU64,
    /// The last ticket that a `WAIT` has covered, and how that ended.
    waited: tokio::sync::Mutex<(u64, Result<(), StoreError>)>,
}

/// What a primary that serves reads says of itself.
pub(super) struct Probe {
    replication: String,
    pub(super) memory: Memory,
    /// Why it takes no writes.
    pub(super) refusal: Option<StoreError>,
}

/// How many replicas must confirm a write.
#[derive(Clone, Copy)]
pub(super) struct Quorum {
    pub(super) all: usize,
    /// Enough while no failover is under way.
    pub(super) least: usize,
    /// How many can be expected to answer at once.
    present: usize,
}

impl Primary {
    /// At least `listed` replicas are waited for at first.
    pub(super) async fn connect(
        endpoint: Endpoint,
        dialer: &Dialer,
        replicas: Arc<Mutex<Replicas>>,
        listed: usize,
    ) -> Result<Self, StoreError> {
        let (reads, writes) =
            tokio::try_join!(dialer.connect(&endpoint), dialer.connect(&endpoint))?;
        let (tickets, waited) = (AtomicU64::new(0), (0, Ok(())).into());
        let primary = Self { endpoint, reads, writes, replicas, tickets, waited };
        let probe = primary.probe().await?;
        primary.replicas.lock().presume(listed, &probe.replication, Instant::now());
        Ok(primary)
    }

    /// Fails unless the server has loaded its data and is a primary.
    pub(super) async fn probe(&self) -> Result<Probe, StoreError> {
        let failed = |error| self.endpoint.error(error);
        let mut commands = redis::pipe();
        commands.cmd("PING").ignore_errors();
        for section in ["replication", "memory", "stats"] {
            commands.cmd("INFO").arg(section);
        }
        type Info = RedisResult<String>;
        let (pong, info, memory, stats): (RedisResult<Value>, Info, Info, Info) =
            self.reads.query_all(&commands).await.map_err(failed)?;
        // An ACL or a hosted service may hide these two sections.
        let memory = Memory::read(&(memory.unwrap_or_default() + &stats.unwrap_or_default()));
        let refusal = match pong {
            Ok(_) => memory.is_full.then(|| self.endpoint.error("it has reached its maxmemory")),
            // After a failed save Redis refuses writes and PING, but not reads.
            Err(error) if error.code() == Some("MISCONF") => Some(failed(error)),
            Err(error) => return Err(failed(error)),
        };
        let replication = info.map_err(failed)?;
        match info_field(&replication, "role") {
            Some("master") => Ok(Probe { replication, memory, refusal }),
            Some(_) => Err(self.endpoint.error("it is a replica")),
            None => Err(self.endpoint.error("it holds no data; is it a Sentinel?")),
        }
    }

    pub(super) fn count_replicas(&self, probe: &Probe, is_settled: bool) {
        self.replicas.lock().observe(&probe.replication, is_settled, Instant::now());
    }

    pub(super) fn is_closed(&self) -> bool {
        self.reads.is_closed() || self.writes.is_closed()
    }

    /// The replication id, which is new after every restart and promotion.
    pub(super) async fn history(&self) -> Result<[u8; 20], StoreError> {
        let info = self.writes.query::<String>(cmd("INFO").arg("replication")).await;
        let info = info.map_err(|it| self.endpoint.error(it))?;
        let mut id = [0; 20];
        hex::decode_to_slice(info_field(&info, "master_replid").unwrap_or_default(), &mut id)
            .map_err(|_| self.endpoint.error("INFO shows no master_replid"))?;
        Ok(id)
    }

    pub(super) fn quorum(&self, settings: &Settings) -> Quorum {
        let replicas = self.replicas.lock();
        let (expected, present) = (replicas.expected(), replicas.present());
        let (least, all) = match (settings.replicas.map(usize::from), &settings.layout) {
            (Some(0), _) => (0, 0),
            (Some(least), Layout::Sentinel { .. }) => (least, expected.max(least)),
            (None, Layout::Sentinel { .. }) => (expected.min(1), expected),
            // Nobody else can tell that no failover is under way.
            (Some(count), _) => (count, count),
            (None, _) => (expected, expected),
        };
        Quorum { all, least, present }
    }

    /// Whether a replica that is missing may have taken over, and may be accepting writes.
    pub(super) fn may_be_replaced(&self, settings: &Settings) -> bool {
        let Quorum { all, present, .. } = self.quorum(settings);
        // A successor that needs as many replicas as there are needs this server among them.
        present < all && settings.replicas.is_none_or(|least| usize::from(least) < all)
    }

    /// Waits until enough replicas have every write that has returned. Callers share a `WAIT`.
    pub(super) async fn replicate(
        &self,
        settings: &Settings,
        discovery: &Discovery,
    ) -> Result<(), StoreError> {
        let quorum = self.quorum(settings);
        if quorum.all == 0 {
            return Ok(());
        }
        let ticket = self.tickets.fetch_add(1, Ordering::SeqCst) + 1;
        let mut waited = self.waited.lock().await;
        if waited.0 < ticket {
            let covered = self.tickets.load(Ordering::SeqCst);
            // A third of the deadline, since a write may wait out one `WAIT` before its own.
            *waited = (covered, self.gather(quorum, settings.timeout / 3, discovery).await);
        }
        waited.1.clone()
    }

    /// Fewer than all will do if no Sentinel has begun a failover once they have confirmed: one
    /// that begins later chooses the replica that is furthest on.
    async fn gather(
        &self,
        Quorum { all, least, present }: Quorum,
        patience: Duration,
        discovery: &Discovery,
    ) -> Result<(), StoreError> {
        let brief = patience / 8;
        let tries = match least < all {
            true => &[(present.clamp(least, all), brief), (all, patience - brief * 3)][..],
            false => &[(all, patience)],
        };
        let mut count = 0;
        for (wanted, patience) in tries {
            count = self.wait(*wanted, *patience).await?;
            let vouched = timeout(brief, discovery.vouches_for(&self.endpoint));
            if count >= all || count >= least && vouched.await == Ok(true) {
                return Ok(());
            }
        }
        Err(self.endpoint.error(format!("{count} of {all} replicas confirmed the write")))
    }

    async fn wait(&self, wanted: usize, patience: Duration) -> Result<usize, StoreError> {
        let milliseconds = patience.as_millis().max(1) as u64;
        let count = self.writes.query(cmd("WAIT").arg(wanted).arg(milliseconds)).await;
        count.map_err(|error| self.endpoint.error(error))
    }
}
