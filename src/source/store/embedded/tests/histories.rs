//! Seeded histories on a faulty disk, each checked against the store's three promises.
//!
//! A history has any number of crashes, and one bad write at most.

use std::collections::HashSet;
use std::num::NonZeroU32;

use fastrand::Rng;

use super::faulty_disk::FaultyDisk;
use super::*;
use crate::bsf::{self, Bootstrapper, HssAnswer, HssError, VectorRequest, VectorSource};

const CARDS: usize = 4;

/// What the callers have been told of one card.
#[derive(Default)]
struct Card {
    /// Its newest two bootstraps, each with whether it was acknowledged.
    newest: Vec<(u32, bool)>,
    tried: Vec<u32>,
    revoked: Vec<u32>,
    numbers: HashSet<u64>,
}

struct History {
    random: Rng,
    disk: FaultyDisk,
    clock: Clock,
    cards: [Card; CARDS],
    has_had_fault: bool,
    repairs: u64,
}

struct NoHss;

#[async_trait::async_trait]
impl VectorSource for NoHss {
    async fn fetch(&self, _: VectorRequest<'_>) -> Result<HssAnswer, HssError> {
        Err(HssError::UnknownSubscriber)
    }
}

impl History {
    /// Returns how often the store had to be repaired, or the promise that was broken.
    async fn run(seed: u64, mutes_witness: bool) -> Result<u64, String> {
        let (random, disk, cards) = (Rng::with_seed(seed), FaultyDisk::new(seed), <_>::default());
        let mut history =
            Self { random, disk, clock: clock(), cards, has_had_fault: false, repairs: 0 };
        history.disk.0.lock().mutes_witness = mutes_witness;
        let (faulty_life, is_at_rest) = (history.random.u8(..3), history.random.bool());
        for life in 0..3 {
            if life == faulty_life && !is_at_rest {
                history.disk.0.lock().good_writes = Some(history.random.u32(..120));
                history.has_had_fault = true;
            }
            let earlier = history.live().await?;
            if life == faulty_life && is_at_rest {
                history.spoil(earlier);
            }
            history.disk.0.lock().restart();
        }
        // The bad write may still be to come.
        history.disk.0.lock().good_writes = None;
        let store = history.start().await?.ok_or("the last start failed")?;
        for card in 0..CARDS {
            history.issue_number(&store, card, 0).await?;
        }
        Ok(history.repairs)
    }

    /// From a start to a stop or a crash. Returns what a file held at some time in between.
    async fn live(&mut self) -> Result<Option<(&'static str, Vec<u8>)>, String> {
        let (disk, mut earlier) = (self.disk.0.clone(), None);
        disk.lock().power_for = self.random.bool().then(|| self.random.u32(..200));
        let Some(store) = self.start().await? else { return Ok(None) };
        for _ in 0..self.random.u8(..10) {
            if earlier.is_none() || self.random.u8(..4) == 0 {
                let name = [DATABASE, DATABASE, DATABASE, WITNESS][self.random.usize(..4)];
                earlier = disk.lock().stored(name).map(|bytes| (name, bytes.clone()));
            }
            disk.lock().is_full |= self.random.u8(..40) == 0;
            let is_acknowledged = self.call(&store).await?;
            self.check(&store, 0).await?;
            if !is_acknowledged {
                break;
            }
        }
        if self.random.bool() {
            disk.lock().power_for = Some(0);
        }
        Ok(earlier)
    }

    /// Starts the store, after a repair if it asks for one. `None` if the power fails first.
    async fn start(&mut self) -> Result<Option<Arc<EmbeddedStore>>, String> {
        let (disk, settings) =
            (Arc::new(self.disk.clone()) as _, settings(Path::new(""), &[OLD_KEY]));
        let (mut lost, mut has_room) = (0, self.random.bool());
        for _ in 0..3 {
            self.disk.0.lock().is_full &= !std::mem::replace(&mut has_room, true);
            let registry = &mut Registry::default();
            let failure =
                match EmbeddedStore::open_on(&disk, settings.clone(), self.clock.clone(), registry)
                {
                    Ok(store) => {
                        return self.check(&store, lost).await.map(|()| Some(store.into()));
                    }
                    Err(Failure::Damaged(cause)) if !self.has_had_fault => return Err(cause),
                    Err(Failure::Damaged(_)) => {
                        (self.repairs, self.disk.0.lock().is_full) = (self.repairs + 1, false);
                        // A repair that is cut off has no chance to say what it has lost.
                        let done = repair::run(&disk, &settings.seal);
                        lost += done.as_ref().map_or(1000, |done| done.lost.unwrap_or(0));
                        done.err()
                    }
                    Err(failure) => Some(failure),
                };
            if failure.is_some() && self.disk.0.lock().power_for == Some(0) {
                self.cards.iter_mut().filter(|_| lost > 0).for_each(|card| card.newest.clear());
                return Ok(None);
            }
        }
        Err("the store does not start".into())
    }

    /// Returns whether the store has acknowledged the call.
    async fn call(&mut self, store: &Arc<EmbeddedStore>) -> Result<bool, String> {
        let (at, number) = (self.random.usize(..CARDS), self.random.u32(..));
        let name = [format!("card{at}@example.net"), format!("+1555{at}")];
        let card = &mut self.cards[at];
        self.clock.advance(1);
        match self.random.u8(..10) {
            0..5 => {
                let (created, uss) =
                    (self.clock.now(), settings_with(&[&format!("tel:{}", name[1])]));
                let expires = created.plus(Duration::from_secs(3600));
                let session = Session { created, expires, uss, ..session(&name[0], number) };
                let mark = store.mark(&terms::of_owner(&session.key.impi, &session.uss)).await;
                let is_stored =
                    matches!(store.put_session(session, None, mark.unwrap()).await, Ok(true));
                card.tried.push(number);
                card.newest.push((number, is_stored));
                card.newest.drain(..card.newest.len().saturating_sub(2));
                Ok(is_stored)
            }
            5..7 => {
                card.newest.clear();
                let lookup = bootstrapper(store.clone(), self.clock.clone()).lookup();
                let is_done = lookup.revoke(&[&name[self.random.usize(..2)]]).await.is_ok();
                card.revoked.extend(card.tried.iter().filter(|_| is_done));
                Ok(is_done)
            }
            kind => {
                self.issue_number(store, at, if kind == 9 { u64::from(number) >> 6 } else { 0 })
                    .await
            }
        }
    }

    async fn issue_number(
        &mut self,
        store: &EmbeddedStore,
        at: usize,
        floor: u64,
    ) -> Result<bool, String> {
        match store.next_sequence(&impi(&format!("card{at}@example.net")), floor).await {
            Ok(number) if !self.cards[at].numbers.insert(number) => Err("promise 2".into()),
            issued => Ok(issued.is_ok()),
        }
    }

    /// A repair has just said that `lost` sessions are gone.
    async fn check(&mut self, store: &EmbeddedStore, mut lost: u64) -> Result<(), String> {
        let is_unknown =
            |number: &u32| matches!(store.shared.sessions.get(&rand(*number)), Ok(None));
        for Card { newest, revoked, .. } in &mut self.cards {
            if !revoked.iter().all(is_unknown) {
                return Err("promise 1".into());
            }
            for (_, is_due) in newest.iter_mut().filter(|(it, is_due)| *is_due && is_unknown(it)) {
                (lost, *is_due) = (lost.checked_sub(1).ok_or("promise 3")?, false);
            }
        }
        Ok(())
    }

    /// Puts back a page or a whole file as it was earlier, or flips a bit in the file.
    fn spoil(&mut self, earlier: Option<(&str, Vec<u8>)>) {
        let (Some((name, old)), mut device) = (earlier, self.disk.0.lock()) else { return };
        let bytes = device.stored(name).unwrap();
        let pages = bytes.chunks(4096).zip(old.chunks(4096)).enumerate();
        let changed = Vec::from_iter(pages.filter(|(_, (new, old))| new != old).map(|(at, _)| at));
        let Some(at) = self.random.choice(changed).map(|page| page * 4096) else { return };
        let end = bytes.len().min(old.len()).min(at + 4096);
        match self.random.u8(..4) {
            0 => *bytes = old,
            1 => bytes[self.random.usize(at..end.min(at + 400))] ^= 1 << self.random.u8(..8),
            _ => bytes[at..end].copy_from_slice(&old[at..end]),
        }
        self.has_had_fault = true;
    }
}

fn bootstrapper(store: Arc<EmbeddedStore>, clock: Clock) -> Bootstrapper {
    let settings = bsf::Settings {
        domain: "bsf.example.net".into(),
        aliases: Vec::new(),
        key_lifetime: Duration::ZERO,
        challenge_lifetime: Duration::from_secs(60),
        gba_types: Vec::new(),
        subscriber_rate_limit: NonZeroU32::MIN,
    };
    Bootstrapper::new(settings, store, Arc::new(NoHss), clock)
}

/// `HISTORIES=0..100000` names other seeds.
#[tokio::test]
async fn the_promises_hold_after_crashes_and_a_bad_write() {
    let seeds = std::env::var("HISTORIES").unwrap_or("0..40".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut repaired = 0;
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let repairs = History::run(seed, false).await;
        repaired += repairs.unwrap_or_else(|broken| panic!("seed {seed}: {broken}")).min(1);
    }
    println!("{repaired} of the histories {seeds} needed a repair");
    assert!(repaired > 0);
}

#[tokio::test]
async fn without_the_witness_each_promise_is_broken() {
    let mut unbroken = HashSet::from(["promise 1", "promise 2", "promise 3"]);
    for seed in 0..2000 {
        let broken = History::run(seed, true).await.err().unwrap_or_default();
        if unbroken.remove(&*broken) && unbroken.is_empty() {
            return println!("the last was broken by seed {seed}");
        }
    }
    panic!("the histories do not test {unbroken:?}");
}
