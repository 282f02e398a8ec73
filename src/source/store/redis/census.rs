//! Backups of Redis and into it, and what the nodes hold against a subscriber.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::sync::Notify;

use super::scan::Scan;
use super::search::Search;
use super::topology::Topology;
use super::{RedisStore, trust};
use crate::base::time::{Clock, Timestamp};
use crate::bsf::{Backup, Census, Fate, Guesses, Mark, Picked, Query, Session, StoreError, Watch};
use crate::gba::Impi;
use crate::source::store::backup::{self, Contents, KINDS, Row};
use crate::source::store::record::{Names, Record};
use crate::source::store::seal::INDEXED_FORMAT;
use crate::source::store::{EMPTY, GUESSES_LIFETIME, restore};

/// Steps of the scan after which the start has counted enough. Every node does it at every start.
const COUNTED_STEPS: usize = 100;

/// Between the start's attempts to count.
const RETRY: Duration = Duration::from_secs(1);

/// The time for every running node to read a new naming key, which it does four times a second.
const NAMES_SETTLE: Duration = Duration::from_secs(2);

/// Records of an import that are under way at once.
const IMPORT_STEP: usize = 256;

#[async_trait::async_trait]
impl Census for RedisStore {
    async fn search(&self, query: Query, fate: Fate) -> Result<Picked, StoreError> {
        Search::run(self, query, fate).await
    }

    async fn backup(&self) -> Result<Backup, StoreError> {
        let scan = Scan::begin(&self.topology, &KINDS).await?;
        let names = self.topology.with_names(Names::clone)?;
        Ok(backup::write(&self.topology.settings.seal, &names, self.clock.now(), scan.keys, scan))
    }
}

#[async_trait::async_trait]
impl Watch for RedisStore {
    async fn mark(&self, terms: &[String]) -> Result<Option<Mark>, StoreError> {
        self.within_deadline(self.call().mark(terms)).await
    }

    async fn set_mark(&self, term: &str, mark: Mark, until: Timestamp) -> Result<(), StoreError> {
        let (name, mut call) = (self.name(|names| names.term(term))?, self.call());
        self.within_deadline(async {
            call.put(name, until, &mark).await?;
            call.take(Guesses::at(name)).await?;
            call.replicate().await
        })
        .await
    }

    async fn guesses(&self, impi: &Impi) -> Result<Guesses, StoreError> {
        let name = self.name(|names| names.any_spelling(impi))?;
        self.within_deadline(async { Ok(self.call().get(name).await?.0.unwrap_or_default()) }).await
    }

    async fn swap_guesses(
        &self,
        impi: &Impi,
        old: &Guesses,
        new: &Guesses,
    ) -> Result<bool, StoreError> {
        let (name, mut call) = (self.name(|names| names.any_spelling(impi))?, self.call());
        self.within_deadline(async {
            // No replica is waited for: a failover forgives the last few guesses at most.
            let ((held, sealed), expires) =
                (call.get(name).await?, call.now.plus(GUESSES_LIFETIME));
            Ok(*old == held.unwrap_or_default() && call.swap(name, &sealed, expires, new).await?)
        })
        .await
    }
}

impl RedisStore {
    /// Gives Redis the backup's naming key, unless it holds records under another.
    pub(crate) async fn begin_import(&self, backup: &Contents) -> Result<(), StoreError> {
        let names = backup.names()?;
        if self.topology.with_names(|own| own == names)? {
            return Ok(());
        }
        let mut scan = Scan::begin(&self.topology, &KINDS).await?;
        while let Some(addresses) = scan.addresses().await? {
            if !addresses.is_empty() {
                return Err(StoreError(format!("Redis: {}", restore::another_store().0)));
            }
        }
        // Until a running node has the new key, it would begin a second counter for a subscriber.
        self.replace_names(self.topology.landmarks.format(), names).await?;
        // The old fingerprint was made with the old key. With no session, this takes a moment.
        let _ = trust::build(&self.topology, &self.clock).await;
        Ok(())
    }

    /// Shuts out the releases that keep no index, and builds it. Returns the number of sessions.
    pub(crate) async fn build_index(&self) -> Result<u64, StoreError> {
        if self.topology.with_names(|_| self.topology.landmarks.format())? != INDEXED_FORMAT {
            self.within_deadline(trust::withdraw(&self.topology, &self.clock)).await?;
            self.replace_names(INDEXED_FORMAT, &self.topology.with_names(Names::clone)?).await?;
            // A call that an old node had begun may still write a session.
            tokio::time::sleep(self.topology.settings.timeout).await;
        }
        trust::build(&self.topology, &self.clock).await
    }

    /// Returns once every running node has seen the change.
    async fn replace_names(&self, format: u8, names: &Names) -> Result<(), StoreError> {
        let (key, mut call) = (self.topology.key(Names::KIND, &Names::OWN), self.call());
        let sealed = call.settings.seal.seal_names(format, names);
        self.within_deadline(async {
            call.write::<()>(&key, redis::cmd("SET").arg(&key).arg(sealed)).await?;
            call.replicate().await
        })
        .await?;
        tokio::time::sleep(NAMES_SETTLE).await;
        Ok(())
    }

    /// Returns how many of them have changed the store.
    pub(crate) async fn import(&self, rows: &[Row]) -> Result<u64, StoreError> {
        let mut count = 0;
        for step in rows.chunks(IMPORT_STEP) {
            let changed =
                self.within_deadline(try_join_all(step.iter().map(|it| self.restore(it))));
            count += changed.await?.into_iter().map(u64::from).sum::<u64>();
        }
        Ok(count)
    }

    async fn restore(&self, row: &Row) -> Result<bool, StoreError> {
        let (mut call, mut held) = (self.call(), None);
        if row.at.kind == Session::KIND
            && let Some(session) =
                call.settings.seal.open_valid(row.at.name, &row.sealed, call.now)?
        {
            trust::list(&self.topology, &self.clock, &session).await?;
        }
        while let Some((new, expires)) =
            restore::merge(&call.settings.seal, row, held.as_deref(), call.now)?
        {
            if call.swap_bytes(row.at, &held, &new, call.ttl(expires)).await? {
                return call.replicate().await.map(|()| true);
            }
            (held, _) = call.fetch(row.at).await?;
        }
        Ok(false)
    }
}

/// Logs what Redis holds, as soon as it can be read. A small store gets its index at once.
pub(super) async fn announce(topology: Arc<Topology>, clock: Clock, index_wanted: Arc<Notify>) {
    let (sessions, other_records, is_all, keys) = loop {
        match count(&topology).await {
            Ok(counted) => break counted,
            Err(_) => tokio::time::sleep(RETRY).await,
        }
    };
    match sessions + other_records {
        _ if !is_all => tracing::info!(keys, "the store is open"),
        0 => tracing::info!(prefix = topology.settings.prefix, "{EMPTY}"),
        _ => tracing::info!(sessions, other_records, "the store is open"),
    }
    if is_all
        && trust::obstacle(&topology).is_none()
        && let Ok(saved) = trust::saved(&topology, &clock).await
        && let Ok(Some(_)) = trust::doubt(&topology, saved).await
    {
        index_wanted.notify_one();
    }
}

async fn count(topology: &Arc<Topology>) -> Result<(usize, usize, bool, u64), StoreError> {
    let (mut scan, mut sessions, mut others) = (Scan::begin(topology, &KINDS).await?, 0, 0);
    for _ in 0..COUNTED_STEPS {
        let Some(found) = scan.addresses().await? else {
            return Ok((sessions, others, true, scan.keys));
        };
        let count = found.iter().filter(|at| at.kind == Session::KIND).count();
        (sessions, others) = (sessions + count, others + found.len() - count);
    }
    Ok((sessions, others, false, scan.keys))
}
