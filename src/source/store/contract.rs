//! What every store must do, and the samples that the stores' tests share.

use std::collections::HashSet;
use std::num::NonZeroU8;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt};

use super::backup::{Contents, Parser, Row};
use super::{GUSS_LIFETIME, Seal, TMPI_LIFETIME};
use crate::base::secret::Secret;
use crate::base::time::{Clock, Timestamp};
use crate::bsf::guesses::{Known, Run};
use crate::bsf::{
    Challenge, ChallengeId, Fate, Filter, Guesses, Mark, Proof, Query, Session, Store, terms,
};
use crate::gba::aka::Res;
use crate::gba::kdf::{MasterKey, Mode};
use crate::gba::{Guss, Impi, Rand, Tmpi, Uss, UssList};

pub(super) const OLD_KEY: &str = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";
pub(super) const NEW_KEY: &str = "f0e1d2c3b4a5968778695a4b3c2d1e0ff0e1d2c3b4a5968778695a4b3c2d1e0f";
pub(super) const TWO: NonZeroU8 = NonZeroU8::new(2).unwrap();

const START: i64 = 1_800_000_000;
const HOUR: Duration = Duration::from_secs(3600);

pub(super) fn seal(keys: &[&str]) -> Seal {
    Seal::parse(&keys.join("\n")).unwrap()
}

pub(super) fn clock() -> Clock {
    Clock::stopped_at(Timestamp::from_unix(START))
}

pub(super) fn impi(text: &str) -> Impi {
    Impi::parse(text).unwrap()
}

pub(super) fn rand(number: u32) -> Rand {
    u128::from(number).to_be_bytes()
}

pub(super) fn guss() -> Guss {
    static GUSS: LazyLock<Guss> = LazyLock::new(|| {
        let text = r#"<guss xmlns="urn:example"><timestamp>2026-01-02T03:04:05Z</timestamp>
            <bsfInfo><uiccType>GBA_U</uiccType><lifeTime>600</lifeTime></bsfInfo><ussList>
            <uss id="1" type="1" nafGroup="A"><uids><uid>tel:1</uid></uids><flags/></uss>
            <uss id="2" type="2"><uids><uid>sip:é</uid></uids><flags/></uss></ussList></guss>"#;
        Guss::parse(text.as_bytes()).unwrap()
    });
    GUSS.clone()
}

pub(super) fn settings_with(identities: &[&str]) -> UssList {
    let uids: String = identities.iter().map(|uri| format!("<uid>{uri}</uid>")).collect();
    let xml = format!(r#"<uss id="1" type="1"><uids>{uids}</uids></uss>"#);
    UssList::from_parts("", vec![Uss::from_parts("1", None, &xml)])
}

/// Picks all that the index has under a term.
pub(super) fn under(term: &str) -> Query {
    Query { terms: vec![term.to_owned()], filter: Arc::new(|_, _, _| true) }
}

/// Valid for an hour from the start of [`clock`].
pub(super) fn session(name: &str, number: u32) -> Session {
    let ks = Secret::new([number as u8; 32]);
    let key = MasterKey { ks, rand: rand(number), impi: impi(name), mode: Mode::GbaU };
    let created = Timestamp::from_unix(START);
    Session { key, created, expires: created.plus(HOUR), uss: guss().uss }
}

pub(super) fn challenge(number: u32) -> Challenge {
    let Session { key, expires, .. } = session("challenged@example.net", number);
    let proof = Proof::Card { mode: key.mode, password: Res::new(&[3; 8]), ks: key.ks };
    let realm = "bsf.example.net".into();
    Challenge { impi: key.impi, rand: key.rand, realm, proof, guss: guss(), round: 2, expires }
}

pub(super) fn guesses(wrong: u64) -> Guesses {
    let run = Run { wrong, last: Some(Timestamp::from_unix(START)) };
    Guesses { elsewhere: run, known: vec![Known { network: [7; 16], run }] }
}

pub(super) async fn backup_of(store: &dyn Store) -> Vec<u8> {
    store.backup().await.unwrap().concat().await
}

pub(super) fn read_backup(bytes: &[u8]) -> (Contents, Vec<Row>) {
    let mut parser = Parser::new(Some(seal(&[OLD_KEY])));
    let rows = parser.push(bytes).unwrap();
    (parser.finish().unwrap(), rows)
}

pub(super) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds().await {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Which of these sessions the store has.
pub(super) async fn held(store: &dyn Store, numbers: impl IntoIterator<Item = u32>) -> Vec<u32> {
    let mut held = Vec::new();
    for number in numbers {
        held.extend(store.session(&rand(number)).await.unwrap().map(|_| number));
    }
    held
}

pub(super) const KEPT: &str = "001010000000042@ims.mnc001.mcc001.3gppnetwork.org";

/// Saves one record of each lasting kind. Returns the sequence number.
pub(super) async fn save_one_of_each(store: &dyn Store) -> u64 {
    store.put_session(session(KEPT, 42), Some(Tmpi([42; 24])), None).await.unwrap();
    store.set_guss(&impi(KEPT), Some(&guss())).await.unwrap();
    store.next_sequence(&impi(KEPT), 1000).await.unwrap()
}

pub(super) async fn find_one_of_each(store: &dyn Store, sequence: u64) {
    assert_eq!(store.session(&rand(42)).await.unwrap().unwrap(), session(KEPT, 42));
    assert_eq!(store.impi_of(&Tmpi([42; 24])).await.unwrap(), Some(impi(KEPT)));
    assert_eq!(store.guss(&impi(KEPT)).await.unwrap(), Some(guss()));
    assert_eq!(store.next_sequence(&impi(KEPT), 0).await.unwrap(), sequence + 1);
    assert_eq!(store.revoke(&impi(KEPT)).await.unwrap(), 1);
    assert!(held(store, [42]).await.is_empty());
}

/// Checks that raw stored bytes show nothing of [`save_one_of_each`].
pub(super) fn assert_opaque(bytes: &[u8]) {
    for clear in [&b"001010000000042"[..], &[42; 16], &b"2a".repeat(16), b"tel:1"] {
        assert!(memchr::memmem::find(bytes, clear).is_none(), "{clear:?} is stored in clear");
    }
}

/// `a` and `b` are two nodes on one empty store that keeps [`TWO`] sessions and runs on `clock`.
pub(super) async fn check(a: &dyn Store, b: &dyn Store, clock: &Clock) {
    let sequence = save_one_of_each(a).await;
    let backup = backup_of(b).await;
    assert_opaque(&backup);
    let (contents, _) = read_backup(&backup);
    assert_eq!((contents.records, contents.sessions, contents.counters), (5, 1, 1));
    find_one_of_each(b, sequence).await;
    a_search_finds_and_drops_what_its_filter_picks(a, b).await;
    the_index_has_each_spelling_and_identity(a, b).await;
    marks_and_guesses_go_by_any_spelling(a, b, clock).await;
    a_bootstrap_cannot_slip_past_a_revocation(a, b, clock).await;
    the_newest_sessions_and_tmpi_stay(a, b).await;
    revocation_spares_the_counter_and_others(a, b).await;
    a_repeated_rand_harms_nobody(a, b).await;
    a_challenge_is_taken_once(a, b).await;
    sequence_numbers_only_rise(a, b).await;
    racing_and_abandoned_writes_leave_nothing_unlisted(a, b).await;
    things_expire(a, b, clock).await;
}

async fn a_search_finds_and_drops_what_its_filter_picks(a: &dyn Store, b: &dyn Store) {
    let sought = session("sought@example.net", 50);
    a.put_session(sought.clone(), None, None).await.unwrap();
    a.put_session(session("bystander@example.net", 51), None, None).await.unwrap();
    let filter: Filter = Arc::new(|impi, _, _| impi.as_str().starts_with("sought"));
    for (fate, left) in [(Fate::Keep, &[50, 51][..]), (Fate::Drop, &[51])] {
        let query = Query { terms: terms::of_session(&sought), filter: filter.clone() };
        assert_eq!(b.search(query, fate).await.unwrap().sessions, std::slice::from_ref(&sought));
        assert_eq!(held(a, 50..=51).await, left);
    }
    assert_eq!(a.revoke(&sought.key.impi).await.unwrap(), 0);
}

async fn the_index_has_each_spelling_and_identity(a: &dyn Store, b: &dyn Store) {
    eventually("the index is trusted", async || {
        b.search(under("any"), Fate::Keep).await.unwrap().full_pass.is_none()
    })
    .await;
    let many = Vec::from_iter((0..17).map(|number| format!("tel:+4{number}")));
    let owners = [
        (60, "MARÜ@example.net", vec!["tel:+1-555-01", "sip:m@Example.net;transport=tcp"]),
        (61, "mary@example.net", vec!["sip:+155501@example.net;user=phone"]),
        (62, "001010000000062", many.iter().map(String::as_str).collect()),
    ];
    for (number, name, identities) in owners {
        let session = Session { uss: settings_with(&identities), ..session(name, number) };
        a.put_session(session, None, None).await.unwrap();
    }
    for (term, expected) in [
        ("mary@example.net", &[60, 61][..]),
        ("maru@example.net", &[60]),
        ("number +155501", &[60, 61]),
        ("sip m@example.net", &[60]),
        ("many identities", &[62]),
        ("number +155502", &[]),
    ] {
        let picked = b.search(under(term), Fate::Keep).await.unwrap();
        let mut found = Vec::from_iter(picked.sessions.iter().map(|session| session.key.rand));
        found.sort_unstable();
        assert_eq!(
            (found, picked.full_pass),
            (expected.iter().map(|it| rand(*it)).collect(), None)
        );
    }
}

async fn a_bootstrap_cannot_slip_past_a_revocation(a: &dyn Store, b: &dyn Store, clock: &Clock) {
    for (number, term) in [(70, "late@example.org"), (71, "number +77")] {
        let late =
            Session { uss: settings_with(&["tel:+77"]), ..session("late@example.org", number) };
        let terms = terms::of_owner(&late.key.impi, &late.uss);
        let before = a.mark(&terms).await.unwrap();
        b.set_mark(term, Mark([number as u8; 16]), clock.now().plus(HOUR)).await.unwrap();
        assert!(!a.put_session(late.clone(), None, before).await.unwrap());
        assert!(held(b, [number]).await.is_empty());
        assert!(a.put_session(late, None, a.mark(&terms).await.unwrap()).await.unwrap());
        assert_eq!(held(b, [number]).await, [number]);
    }
}

async fn marks_and_guesses_go_by_any_spelling(a: &dyn Store, b: &dyn Store, clock: &Clock) {
    let (one, other, none) = (impi("zoe@example.net"), impi("ZOË@example.net"), Guesses::default());
    let (first, second) = (guesses(1), guesses(2));
    let swaps =
        tokio::join!(a.swap_guesses(&one, &none, &first), b.swap_guesses(&other, &none, &second));
    let (is_first, is_second) = (swaps.0.unwrap(), swaps.1.unwrap());
    assert_ne!(is_first, is_second);
    assert_eq!(b.guesses(&one).await.unwrap(), if is_first { first } else { second });

    assert_eq!(b.mark(&terms::of_impi(&other)).await.unwrap(), None);
    a.set_mark(one.as_str(), Mark([1; 16]), clock.now().plus(HOUR)).await.unwrap();
    assert_eq!(b.mark(&terms::of_impi(&other)).await.unwrap(), Some(Mark([1; 16])));
    assert_eq!(b.mark(&["zoey@example.net".into()]).await.unwrap(), None);
    assert_eq!(b.guesses(&other).await.unwrap(), none);
}

async fn the_newest_sessions_and_tmpi_stay(a: &dyn Store, b: &dyn Store) {
    let spellings = [
        "001010000000001@ims.mnc001.mcc001.3gppnetwork.org",
        "001010000000001@IMS.mnc001.mcc001.3gppnetwork.org",
        "001010000000001",
    ];
    a.put_session(session(spellings[0], 1), Some(Tmpi([1; 24])), None).await.unwrap();
    b.put_session(session(spellings[1], 2), Some(Tmpi([2; 24])), None).await.unwrap();
    a.put_session(session(spellings[2], 3), None, None).await.unwrap();
    assert_eq!(held(b, 1..=4).await, [2, 3]);
    assert_eq!(a.impi_of(&Tmpi([1; 24])).await.unwrap(), None);
    assert_eq!(a.impi_of(&Tmpi([2; 24])).await.unwrap(), Some(impi(spellings[1])));
}

async fn revocation_spares_the_counter_and_others(a: &dyn Store, b: &dyn Store) {
    let lost = impi("lost@example.net");
    a.put_session(session("lost@example.net", 10), None, None).await.unwrap();
    a.put_session(session("lost@example.net", 11), Some(Tmpi([11; 24])), None).await.unwrap();
    a.put_session(session("other@example.net", 12), None, None).await.unwrap();
    a.set_guss(&lost, Some(&guss())).await.unwrap();
    let sequence = a.next_sequence(&lost, 0).await.unwrap();

    assert_eq!(b.revoke(&impi("lost@EXAMPLE.net")).await.unwrap(), 2);
    assert_eq!(held(a, 10..=12).await, [12]);
    assert_eq!(a.impi_of(&Tmpi([11; 24])).await.unwrap(), None);
    assert_eq!(a.guss(&lost).await.unwrap(), None);
    assert_eq!(a.next_sequence(&lost, 0).await.unwrap(), sequence + 1);
    assert_eq!(a.revoke(&lost).await.unwrap(), 0);

    a.set_guss(&lost, Some(&guss())).await.unwrap();
    b.set_guss(&lost, None).await.unwrap();
    assert_eq!(a.guss(&lost).await.unwrap(), None);
}

async fn a_repeated_rand_harms_nobody(a: &dyn Store, b: &dyn Store) {
    let tmpi = Tmpi([21; 24]);
    a.put_session(session("first@example.net", 20), None, None).await.unwrap();
    let mut again = session("first@example.net", 21);
    for _ in 0..3 {
        again.expires = again.expires.plus(Duration::from_secs(1));
        a.put_session(again.clone(), Some(tmpi), None).await.unwrap();
    }
    let error = b.put_session(session("second@example.net", 21), None, None).await.unwrap_err();
    assert!(error.0.contains("another subscriber"), "{error}");
    assert_eq!(b.revoke(&impi("second@example.net")).await.unwrap(), 0);
    assert_eq!(b.session(&rand(21)).await.unwrap().unwrap(), again);
    assert_eq!(b.impi_of(&tmpi).await.unwrap(), Some(again.key.impi.clone()));
    assert_eq!(b.revoke(&again.key.impi).await.unwrap(), 2);

    let rivals = [(a, "third@example.net"), (b, "fourth@example.net")];
    let puts =
        join_all(rivals.map(|(node, name)| node.put_session(session(name, 22), None, None))).await;
    assert_ne!(puts[0].is_ok(), puts[1].is_ok());
    let (_, loser) = rivals[usize::from(puts[0].is_ok())];
    assert_eq!(a.revoke(&impi(loser)).await.unwrap(), 0);
    assert_eq!(held(a, 20..=22).await, [22]);
}

async fn a_challenge_is_taken_once(a: &dyn Store, b: &dyn Store) {
    let id = ChallengeId::new("user", "nonce");
    a.put_challenge(id, challenge(1)).await.unwrap();
    assert_eq!(b.take_challenge(&ChallengeId::new("other", "nonce")).await.unwrap(), None);
    let takes = join_all([b, a].repeat(8).into_iter().map(|node| node.take_challenge(&id))).await;
    assert_eq!(takes.into_iter().filter_map(Result::unwrap).collect::<Vec<_>>(), [challenge(1)]);
}

async fn sequence_numbers_only_rise(a: &dyn Store, b: &dyn Store) {
    let impi = impi("counted@example.net");
    let calls = [a, b].repeat(10).into_iter().map(|node| node.next_sequence(&impi, 7));
    let numbers: HashSet<u64> = join_all(calls).await.into_iter().map(Result::unwrap).collect();
    assert_eq!(numbers.len(), 20);
    assert!(numbers.iter().all(|number| (8..1 << 28).contains(number)));

    let resynchronised = a.next_sequence(&impi, 1 << 40).await.unwrap();
    assert!((1..1 << 28).contains(&(resynchronised - (1 << 40))));
    assert!(a.next_sequence(&impi, u64::MAX).await.is_err());
    assert_eq!(b.next_sequence(&impi, 7).await.unwrap(), resynchronised + 1);
}

async fn racing_and_abandoned_writes_leave_nothing_unlisted(a: &dyn Store, b: &dyn Store) {
    let name = "busy@example.net";
    let put =
        |number: u32| [a, b][number as usize % 2].put_session(session(name, number), None, None);
    join_all((100..110).map(put)).await.into_iter().for_each(|put| assert!(put.unwrap()));
    assert_eq!(held(a, 100..110).await.len(), 2);

    for number in 110..130 {
        let mut abandoned = put(number);
        for _ in 110..number {
            if (&mut abandoned).now_or_never().is_some() {
                break;
            }
            tokio::time::sleep(Duration::from_micros(100)).await;
        }
    }
    // Each node's calls reach the store in order, so these come after what was abandoned.
    join_all([put(130), put(131)]).await.into_iter().for_each(|put| assert!(put.unwrap()));
    a.revoke(&impi(name)).await.unwrap();
    assert!(held(b, 100..=131).await.is_empty());
}

async fn things_expire(a: &dyn Store, b: &dyn Store, clock: &Clock) {
    let (early, tmpi) = (impi("early@example.net"), Tmpi([30; 24]));
    a.put_session(session("early@example.net", 30), None, None).await.unwrap();
    a.put_session(session("idle@example.net", 31), Some(tmpi), None).await.unwrap();
    a.set_guss(&impi("idle@example.net"), Some(&guss())).await.unwrap();
    let sequence = a.next_sequence(&early, 0).await.unwrap();
    a.put_session(session("early@example.net", 32), Some(Tmpi([32; 24])), None).await.unwrap();

    // The RAND of an expired session is free, and its new owner is safe from the old.
    clock.advance(3600);
    let late = Session { expires: clock.now().plus(HOUR), ..session("late@example.net", 30) };
    b.put_session(late.clone(), None, None).await.unwrap();
    assert_eq!(a.revoke(&early).await.unwrap(), 0);
    assert_eq!(a.session(&rand(30)).await.unwrap().unwrap(), late);

    assert!(b.guss(&impi("idle@example.net")).await.unwrap().is_some());
    clock.advance(GUSS_LIFETIME.as_secs() as i64);
    assert_eq!(b.guss(&impi("idle@example.net")).await.unwrap(), None);
    assert!(b.impi_of(&tmpi).await.unwrap().is_some());
    clock.advance(TMPI_LIFETIME.as_secs() as i64);
    assert_eq!(b.impi_of(&tmpi).await.unwrap(), None);
    assert_eq!(b.next_sequence(&early, 0).await.unwrap(), sequence + 1);
}
