//! Finds sessions by the index, and by a pass over all of them where it cannot be trusted.

use futures_util::future::try_join_all;

use super::listing::{Listing, MAX_SUBSCRIBERS};
use super::scan::Scan;
use super::tombstone::is_tombstone;
use super::{RedisStore, subscriber, trust};
use crate::bsf::{Challenge, Fate, Filter, Picked, Query, Session, StoreError};
use crate::source::store::backup::Row;
use crate::source::store::index::Index;
use crate::source::store::record::{Address, Record, Unreadable};

/// Terms that are looked up at once.
const STEP: usize = 64;

pub(super) struct Search<'a> {
    store: &'a RedisStore,
    filter: Filter,
    fate: Fate,
    picked: Picked,
    /// Records that the filter could not see, although another node may open them.
    foreign: usize,
}

/// What the index has under one term.
#[derive(Default)]
struct Listed {
    rows: Vec<Row>,
    /// Why there may be more.
    gap: Option<String>,
    setback: Option<StoreError>,
}

impl<'a> Search<'a> {
    pub(super) async fn run(
        store: &'a RedisStore,
        Query { terms, filter }: Query,
        fate: Fate,
    ) -> Result<Picked, StoreError> {
        let mut search = Self { store, filter, fate, picked: Picked::default(), foreign: 0 };
        let (topology, mut gap) = (&store.topology, None);
        let saved = store.within_deadline(trust::saved(topology, &store.clock)).await?;
        for step in terms.chunks(STEP) {
            let listed = try_join_all(step.iter().map(|term| search.listed(term)));
            for listed in store.within_deadline(listed).await? {
                gap = gap.or(listed.gap);
                search.picked.setback = search.picked.setback.take().or(listed.setback);
                search.pick(listed.rows).await?;
            }
        }
        // Asked last, so that it covers the time in which the index was read.
        let doubt = store.within_deadline(trust::doubt(topology, saved)).await?;
        let needs_building = doubt.is_some();
        search.picked.full_pass = doubt.or(gap).filter(|_| !terms.is_empty());
        if search.picked.full_pass.is_some() {
            search.foreign = 0;
            let mut scan = Scan::begin(topology, &[Challenge::KIND, Session::KIND]).await?;
            while let Some(rows) = scan.rows().await? {
                search.pick(rows).await?;
            }
        }
        if needs_building && trust::obstacle(topology).is_none() {
            store.index_wanted.notify_one();
        }
        search.finish().await
    }

    async fn listed(&self, term: &str) -> Result<Listed, StoreError> {
        let (mut call, mut listed) = (self.store.call(), Listed::default());
        let missing = || Some("a key of the index is missing or does not open".to_owned());
        let name = call.name_of(term)?;
        let Ok(listing) = call.open::<Listing>(name, &call.fetch(Listing::at(name)).await?.0)
        else {
            return Ok(Listed { gap: missing(), ..listed });
        };
        let Listing { subscribers, overflow } = listing.unwrap_or_default();
        if overflow.is_some_and(|until| call.now < until) {
            listed.gap = Some(format!("more than {MAX_SUBSCRIBERS} subscribers may fit the name"));
        }
        for owner in subscribers {
            let (sealed, _) = call.fetch(Index::at(owner.name)).await?;
            let Ok(Some(index)) = call.open::<Index>(owner.name, &sealed) else {
                listed.gap = listed.gap.or(missing().filter(|_| call.now < owner.expires));
                continue;
            };
            for entry in index.sessions {
                let at = Session::at(entry.name);
                let sealed = match self.fate {
                    Fate::Keep => Ok(call.fetch(at).await?.0),
                    Fate::Drop => subscriber::fetch_or_block(&mut call, entry).await,
                };
                match sealed {
                    Ok(sealed) => listed.rows.extend(sealed.map(|sealed| Row { at, sealed })),
                    Err(error) => listed.setback = Some(error),
                }
            }
        }
        call.replicate().await.map(|()| listed)
    }

    async fn pick(&mut self, rows: Vec<Row>) -> Result<(), StoreError> {
        for row in rows.iter().filter(|row| !is_tombstone(&row.sealed)) {
            match self.pick_one(row) {
                Ok(true) if self.fate == Fate::Drop => self.delete(row.at).await?,
                Ok(_) | Err(Unreadable::Damaged) => {}
                Err(_) => self.foreign += 1,
            }
        }
        Ok(())
    }

    fn pick_one(&mut self, Row { at, sealed }: &Row) -> Result<bool, Unreadable> {
        let seal = &self.store.topology.settings.seal;
        if at.kind == Challenge::KIND {
            let Challenge { impi, rand, proof, guss, .. } = seal.open(at.name, sealed)?;
            let is_picked = (self.filter)(&impi, proof.mode(), &guss.uss);
            self.picked.challenges.extend(is_picked.then_some((rand, impi)));
            return Ok(is_picked);
        }
        let session: Session = seal.open(at.name, sealed)?;
        let is_picked = (self.filter)(&session.key.impi, session.key.mode, &session.uss);
        self.picked.sessions.extend(is_picked.then_some(session));
        Ok(is_picked)
    }

    async fn delete(&self, at: Address) -> Result<(), StoreError> {
        let mut call = self.store.call();
        let deleted = async {
            if call.take(at).await?.is_none() {
                // The replicas may not have heard yet that another node has deleted it.
                call.remove_if(at, &None).await?;
            }
            call.replicate().await
        };
        self.store.within_deadline(deleted).await
    }

    async fn finish(self) -> Result<Picked, StoreError> {
        let Self { store, fate, mut picked, foreign, .. } = self;
        if fate == Fate::Drop && !picked.sessions.is_empty() {
            let marked = async {
                store.call().mark_revocation().await;
                Ok(())
            };
            store.within_deadline(marked).await?;
        }
        if foreign > 0 {
            picked.setback = Some(StoreError(format!(
                "{foreign} sessions or challenges may be the subscriber's, but need a seal key or \
                 a version that this node lacks; ask a node that has it"
            )));
        }
        // A session may stand under several terms.
        picked.sessions.sort_by_key(|session| session.key.rand);
        picked.sessions.dedup();
        Ok(picked)
    }
}
