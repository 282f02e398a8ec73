//! Finds a subscriber by any name that an operator may have, and revokes what it finds.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::target::{Sieve, Target};
use super::{Fate, Mark, Picked, Session, Store, StoreError, VectorSource, spelling};
use crate::base::secret::random;
use crate::base::text::excerpt;
use crate::base::time::Clock;
use crate::gba::{Btid, Impi, Tmpi};

/// How much longer than a challenge a [`Mark`] lasts: for an HSS that was already being asked, and
/// for nodes with other settings or clocks.
const MARK_MARGIN: Duration = Duration::from_secs(600);

/// Calls of one revocation that wait for the store together.
const STEP: usize = 256;

pub(crate) struct Lookup {
    pub(super) store: Arc<dyn Store>,
    pub(super) hss: Arc<dyn VectorSource>,
    pub(super) clock: Clock,
    pub(super) domain: String,
    pub(super) challenge_lifetime: Duration,
}

/// What one name has led to.
#[derive(Debug, Default)]
pub(crate) struct Found {
    pub(crate) impis: Vec<Impi>,
    /// The valid ones, oldest first. After a revocation, those that no list had.
    pub(crate) sessions: Vec<Session>,
    /// How many valid sessions and open challenges a revocation has dropped.
    pub(crate) dropped_sessions: usize,
    pub(crate) dropped_challenges: usize,
    /// Why the subscriber may have more.
    pub(crate) doubt: Option<String>,
    /// Why every session of the store had to be read.
    pub(crate) full_pass: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum LookupError {
    #[error("{0} is not an IMPI or an IMSI, nor a phone number or a B-TID")]
    Malformed(String),
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The search has reached its end, and what it found is no longer served.
    #[error(transparent)]
    Unfinished(StoreError),
}

impl Lookup {
    pub(crate) fn domain(&self) -> &str {
        &self.domain
    }

    pub(crate) fn store(&self) -> &Arc<dyn Store> {
        &self.store
    }

    pub(crate) async fn find(&self, name: &str) -> Result<Found, LookupError> {
        Ok(self.seek(&[name], Fate::Keep).await?.pop().unwrap_or_default())
    }

    /// Gives one result for each name. After an error, some of the work may have been done.
    pub(crate) async fn revoke(&self, names: &[&str]) -> Result<Vec<Found>, LookupError> {
        self.seek(names, Fate::Drop).await
    }

    async fn seek(&self, names: &[&str], fate: Fate) -> Result<Vec<Found>, LookupError> {
        let mut targets = Vec::new();
        for name in names {
            targets.push(self.resolve(name.trim()).await?);
        }
        let results = names.iter().map(|_| Found::default()).collect();
        let (marked, dropped) = Default::default();
        let mut search =
            Search { lookup: self, fate, targets, results, marked, dropped, setback: None };
        // The lists go first, so that the usual sessions end even if the search is slow.
        search.drop_listed().await;
        // A USS leads to an IMPI, which may have further sessions that have no such USS.
        while search.search().await? {}
        search.finish().map_err(LookupError::Unfinished)
    }

    async fn resolve(&self, name: &str) -> Result<Target, LookupError> {
        let (owner, unknown) = if let Some(tmpi) = Tmpi::parse(name) {
            (self.store.impi_of(&tmpi).await?, "this TMPI is unknown or has been replaced")
        } else if let Some(rand) = Btid::rand(name) {
            if Btid::parse(name).is_some_and(|it| it.domain.eq_ignore_ascii_case(&self.domain)) {
                let owner = self.store.session(&rand).await?.map(|session| session.key.impi);
                (owner, "this B-TID is unknown or has expired, and its owner may have newer ones")
            } else {
                (None, "this B-TID is another BSF's")
            }
        } else {
            // A subscriber file may write an IMSI so, as 5G does (TS 29.571 5.3.2).
            let imsi = name.split_at_checked(5).filter(|(prefix, digits)| {
                prefix.eq_ignore_ascii_case("imsi-") && spelling::is_like_imsi(digits)
            });
            return Target::new(imsi.map_or(name, |(_, digits)| digits), &*self.hss)
                .ok_or_else(|| LookupError::Malformed(excerpt(name)));
        };
        let Some(owner) = owner else {
            return Ok(Target { unknown: Some(unknown), ..Target::default() });
        };
        let mut target = Target::default();
        target.add(&owner);
        self.hss.aliases(owner.as_str()).impis.iter().for_each(|impi| target.add(impi));
        Ok(target)
    }
}

/// One call's work: a result for each target.
struct Search<'a> {
    lookup: &'a Lookup,
    fate: Fate,
    targets: Vec<Target>,
    results: Vec<Found>,
    /// The terms that have their mark, and the subscribers whose lists have been dropped.
    marked: HashSet<String>,
    dropped: HashSet<String>,
    /// A failure that is no reason to leave the rest undone. A full Redis, say, still deletes.
    setback: Option<StoreError>,
}

impl Search<'_> {
    /// The marks come first, so that a bootstrap which is under way cannot outlive the rest.
    async fn drop_listed(&mut self) {
        if self.fate == Fate::Keep {
            return;
        }
        let Lookup { store, clock, challenge_lifetime, .. } = self.lookup;
        let until = clock.now().plus(*challenge_lifetime).plus(MARK_MARGIN);
        let terms = self.targets.iter().flat_map(Target::terms);
        let terms = Vec::from_iter(terms.filter(|term| self.marked.insert(term.clone())));
        for step in terms.chunks(STEP) {
            let marks = step.iter().map(|term| store.set_mark(term, Mark(random()), until));
            let failure = join_all(marks).await.into_iter().find_map(Result::err);
            self.setback = self.setback.take().or(failure);
        }

        let owners = self.targets.iter().enumerate();
        let owners = owners.flat_map(|(at, target)| target.impis.iter().map(move |it| (at, it)));
        let owners = Vec::from_iter(owners.filter(|(_, it)| self.dropped.insert(it.subscriber())));
        for step in owners.chunks(STEP) {
            let counts = join_all(step.iter().map(|(_, impi)| store.revoke(impi))).await;
            for ((at, _), count) in step.iter().zip(counts) {
                match count {
                    Ok(count) => self.results[*at].dropped_sessions += count,
                    Err(error) => _ = self.setback.get_or_insert(error),
                }
            }
        }
    }

    /// Returns whether it has met a subscriber whom it did not seek by IMPI from its start.
    async fn search(&mut self) -> Result<bool, StoreError> {
        let sieve = Sieve::new(&self.targets, &self.lookup.hss);
        let mut picked = self.lookup.store.search(sieve.query(), self.fate).await?;
        self.setback = self.setback.take().or(picked.setback.take());
        let (opaque, mut is_wider) = (sieve.opaque.lock().take(), false);
        for at in 0..self.targets.len() {
            let owners = self.credit(at, &picked);
            is_wider |= owners.iter().any(|impi| !self.targets[at].has(impi));
            for impi in owners {
                self.targets[at].unknown = None;
                self.targets[at].add(impi);
            }
            self.targets[at].public = None;
            self.results[at].full_pass =
                self.results[at].full_pass.take().or(picked.full_pass.clone());
            self.results[at].doubt =
                opaque.as_ref().filter(|_| self.targets[at].is_open_imsi).map(|impi| {
                    format!("the card may also have an IMPI that shows no IMSI, such as {impi}")
                });
        }
        self.drop_listed().await;
        Ok(is_wider)
    }

    /// Adds a target's part of what was picked to its result, and returns the IMPIs in that part.
    fn credit<'p>(&mut self, at: usize, picked: &'p Picked) -> Vec<&'p Impi> {
        let (target, found, now) =
            (&self.targets[at], &mut self.results[at], self.lookup.clock.now());
        let each = usize::from(self.fate == Fate::Drop);
        let mut owners: Vec<_> = picked.challenges.values().filter(|it| target.has(it)).collect();
        found.dropped_challenges += each * owners.len();
        for session in &picked.sessions {
            if target.has(&session.key.impi) || target.is_named_in(&session.uss) {
                owners.push(&session.key.impi);
                if now < session.expires && !found.sessions.contains(session) {
                    found.sessions.push(session.clone());
                    found.dropped_sessions += each;
                }
            }
        }
        owners
    }

    fn finish(mut self) -> Result<Vec<Found>, StoreError> {
        for (target, found) in self.targets.into_iter().zip(&mut self.results) {
            let cause = target.unknown.map(str::to_owned).or(found.doubt.take());
            found.doubt = cause.map(|cause| format!("{cause}; name the subscriber by IMPI"));
            found.impis = if target.unknown.is_some() { Vec::new() } else { target.impis };
            found.sessions.sort_by_key(|session| session.created);
        }
        self.setback.map_or(Ok(self.results), Err)
    }
}
