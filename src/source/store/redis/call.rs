//! The commands of one call. Each names one key, so that all work in a cluster too.
//!
//! Whatever fails over, a call's writes are lost only from the last backwards: before it writes to
//! another primary, it waits for the replicas of the one before.

use std::sync::Arc;

use futures_util::future::try_join_all;
use redis::{Cmd, FromRedisValue, RedisResult, Value, cmd};

use super::link::Link;
use super::primary::Primary;
use super::tombstone::is_tombstone;
use super::topology::Topology;
use super::{Layout, Settings};
use crate::base::time::Timestamp;
use crate::bsf::{Mark, Session, StoreError};
use crate::gba::Rand;
use crate::source::store::record::{Address, Name, Record, never};

/// Redirections that one command follows while its slot moves.
const MAX_REDIRECTIONS: usize = 4;

/// Replaces the value `ARGV[1]` by `ARGV[2]`, with the options that follow. Empty means absent.
///
/// To delete nothing it still writes. Since Redis 7.2 a `WAIT` covers only the connection's own
/// writes, and the key may be absent by another's, which no replica has yet.
///
/// No node sends `DEL`, so that Redis's count of those shows what somebody else has deleted.
const SWAP: &str = "\
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
if ARGV[2] ~= '' then redis.call('SET', KEYS[1], unpack(ARGV, 2))
elseif not redis.call('GETDEL', KEYS[1]) then redis.call('SET', KEYS[1], '') redis.call('GETDEL', KEYS[1]) end
return 1";

/// A record as Redis holds it, or its absence.
pub(super) type Sealed = Option<Vec<u8>>;

#[derive(Clone, Copy, PartialEq)]
enum Lane {
    Zn,
    /// In order with the writes.
    Read,
    Write,
}

pub(super) struct Call<'a> {
    topology: &'a Topology,
    pub(super) settings: &'a Settings,
    pub(super) now: Timestamp,
    /// The primary with writes that no replica is known to have.
    written: Option<Arc<Primary>>,
}

impl<'a> Call<'a> {
    pub(super) fn new(topology: &'a Topology, now: Timestamp) -> Self {
        Self { topology, settings: &topology.settings, now, written: None }
    }

    /// One `GET`, unless the session is absent.
    pub(super) async fn session(&self, rand: &Rand) -> Result<Option<Session>, StoreError> {
        let key = self.key(Session::at(*rand));
        let mut get = Cmd::with_capacity(2, 3 + key.len());
        get.arg("GET").arg(&key);
        match self.send::<Sealed>(&key, &get, Lane::Zn).await? {
            (Some(sealed), _) if !is_tombstone(&sealed) => {
                Ok(Some(self.settings.seal.open(*rand, &sealed)?))
            }
            (_, primary) => Box::pin(self.topology.confirm(&primary)).await.map(|()| None),
        }
    }

    /// What is at an address, and the primary that says so.
    pub(super) async fn fetch(&self, at: Address) -> Result<(Sealed, Arc<Primary>), StoreError> {
        let key = self.key(at);
        self.send(&key, cmd("GET").arg(&key), Lane::Read).await
    }

    pub(super) async fn read<T: FromRedisValue>(
        &self,
        key: &[u8],
        command: &Cmd,
    ) -> Result<T, StoreError> {
        Ok(self.send(key, command, Lane::Read).await?.0)
    }

    pub(super) fn name_of(&self, term: &str) -> Result<Name, StoreError> {
        self.topology.with_names(|names| names.term(term))
    }

    pub(super) async fn mark(&self, terms: &[String]) -> Result<Option<Mark>, StoreError> {
        let names = terms.iter().map(|term| self.name_of(term)).collect::<Result<Vec<_>, _>>()?;
        let marks = try_join_all(names.into_iter().map(|name| self.get(name))).await?;
        Ok(Mark::sum(marks.into_iter().map(|(mark, _)| mark)))
    }

    /// A record that has not expired, and its bytes for a later swap.
    pub(super) async fn get<R: Record>(
        &self,
        name: Name,
    ) -> Result<(Option<R>, Sealed), StoreError> {
        let (sealed, _) = self.fetch(R::at(name)).await?;
        Ok((self.open(name, &sealed)?, sealed))
    }

    pub(super) fn open<R: Record>(
        &self,
        name: Name,
        sealed: &Sealed,
    ) -> Result<Option<R>, StoreError> {
        let Some(sealed) = sealed else { return Ok(None) };
        Ok(self.settings.seal.open_valid(name, sealed, self.now)?)
    }

    pub(super) async fn put<R: Record>(
        &mut self,
        name: Name,
        expires: Timestamp,
        record: &R,
    ) -> Result<(), StoreError> {
        let key = self.key(R::at(name));
        let mut set = cmd("SET");
        set.arg(&key).arg(self.settings.seal.seal(name, expires, record)).arg(self.ttl(expires));
        self.write(&key, &set).await
    }

    /// Writes a record if Redis still holds `old`. Returns whether it did.
    pub(super) async fn swap<R: Record>(
        &mut self,
        name: Name,
        old: &Sealed,
        expires: Timestamp,
        record: &R,
    ) -> Result<bool, StoreError> {
        let new = self.settings.seal.seal(name, expires, record);
        self.swap_bytes(R::at(name), old, &new, self.ttl(expires)).await
    }

    /// Changes a record's seal and not its TTL, unless it has been rewritten since.
    pub(super) async fn reseal(
        &mut self,
        at: Address,
        old: &Sealed,
        new: &[u8],
    ) -> Result<bool, StoreError> {
        self.swap_bytes(at, old, new, vec!["KEEPTTL".into()]).await
    }

    /// Deletes a record if Redis still holds `old`. Returns whether it did.
    pub(super) async fn remove_if(
        &mut self,
        at: Address,
        old: &Sealed,
    ) -> Result<bool, StoreError> {
        self.swap_bytes(at, old, &[], Vec::new()).await
    }

    /// Deletes a record, and returns it to one caller only.
    pub(super) async fn take(&mut self, at: Address) -> Result<Sealed, StoreError> {
        let key = self.key(at);
        self.write(&key, cmd("GETDEL").arg(&key)).await
    }

    pub(super) async fn write<T: FromRedisValue>(
        &mut self,
        key: &[u8],
        command: &Cmd,
    ) -> Result<T, StoreError> {
        let (reply, primary) = self.send(key, command, Lane::Write).await?;
        self.written = Some(primary);
        Ok(reply)
    }

    /// Whether the last write went to this primary.
    pub(super) fn wrote_last_to(&self, primary: &Arc<Primary>) -> bool {
        self.written.as_ref().is_some_and(|written| Arc::ptr_eq(written, primary))
    }

    /// Waits until replicas have what this call has written.
    pub(super) async fn replicate(&mut self) -> Result<(), StoreError> {
        match self.written.take() {
            Some(primary) => self.topology.replicate(&primary).await,
            None => Ok(()),
        }
    }

    /// Ends a revocation. It counts even without its mark, which a full Redis refuses.
    pub(super) async fn mark_revocation(&mut self) {
        let topology = self.topology;
        let _ = topology.landmarks.mark_revocation(self).await;
    }

    pub(super) async fn swap_bytes(
        &mut self,
        at: Address,
        old: &Sealed,
        new: &[u8],
        options: Vec<String>,
    ) -> Result<bool, StoreError> {
        let (key, old) = (self.key(at), old.as_deref().unwrap_or_default());
        self.write(&key, cmd("EVAL").arg(SWAP).arg(1).arg(&key).arg(old).arg(new).arg(options))
            .await
    }

    fn key(&self, at: Address) -> Vec<u8> {
        self.topology.key(at.kind, &at.name)
    }

    /// The options of `SET`. A TTL does not depend on Redis's clock, as a time would.
    pub(super) fn ttl(&self, expires: Timestamp) -> Vec<String> {
        match expires == never() {
            true => Vec::new(),
            false => vec!["EX".into(), expires.since(self.now).as_secs().max(1).to_string()],
        }
    }

    /// The link to use, once what was written elsewhere is safe.
    async fn link<'p>(
        &self,
        primary: &'p Arc<Primary>,
        lane: Lane,
    ) -> Result<&'p Link, StoreError> {
        if let (Lane::Write, Some(before)) = (lane, &self.written)
            && !Arc::ptr_eq(before, primary)
        {
            Box::pin(self.topology.replicate(before)).await?;
        }
        Ok(if lane == Lane::Zn { &primary.reads } else { &primary.writes })
    }

    async fn send<T: FromRedisValue>(
        &self,
        key: &[u8],
        command: &Cmd,
        lane: Lane,
    ) -> Result<(T, Arc<Primary>), StoreError> {
        let primary = self.topology.primary(key)?;
        match self.link(&primary, lane).await?.query(command).await {
            Ok(reply) => Ok((reply, primary)),
            // Boxed, so that the usual path has a small future.
            Err(error) => Box::pin(self.redirect(primary, Err(error), command, lane)).await,
        }
    }

    /// Follows a cluster's `MOVED` and `ASK`, which both mean that nothing was done.
    async fn redirect<T: FromRedisValue>(
        &self,
        mut primary: Arc<Primary>,
        mut reply: RedisResult<T>,
        command: &Cmd,
        lane: Lane,
    ) -> Result<(T, Arc<Primary>), StoreError> {
        for _ in 0..MAX_REDIRECTIONS {
            let (Err(error), Layout::Cluster(_)) = (&reply, &self.settings.layout) else { break };
            let target = error.redirect_node().and_then(|(address, _)| address.rsplit_once(':'));
            let Some((host, Ok(port))) = target.map(|(host, port)| (host, port.parse())) else {
                break;
            };
            let mut commands = redis::pipe();
            match error.code() {
                Some("ASK") => _ = commands.cmd("ASKING"),
                _ => self.topology.refresh().await,
            }
            commands.add_command(command.clone()).ignore_errors();
            primary = self.topology.primary_at(primary.endpoint.neighbour(host, port)).await?;
            let replies = self.link(&primary, lane).await?.query_all(&commands).await;
            reply = replies.and_then(|mut replies: Vec<Value>| {
                Ok(T::from_redis_value(replies.pop().unwrap_or_default().extract_error()?)?)
            });
        }
        let reply = reply.map_err(|error| primary.endpoint.error(error))?;
        Ok((reply, primary))
    }
}
