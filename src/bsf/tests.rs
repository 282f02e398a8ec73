//! Bootstrapping and key release on test set 1 of TS 35.207, with a clock that the tests move.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use parking_lot::Mutex;

use super::*;
use crate::base::secret::{Secret, random};
use crate::base::time::{Clock, Timestamp};
use crate::gba::aka::{Res, UiccHash};
use crate::gba::vectors::{
    AMF, BTID, DOMAIN, IMPI, KS_INT_NAF, KS_NAF, RAND, SQN, TMPI, hex, milenage, naf_id,
};
use crate::gba::{GbaType, Guss, Impi, Rand, Tmpi, kdf};
use crate::protocol::digest::{self, Algorithm, Credentials};
use crate::zn::{Answer, Backend, Error, Request};

const NONCE: &str = "I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M=";
const RESPONSE: &str = "26d91881d4f34c67c3c171426686ad62";
const AUTS: &str = "RR6L7KQb+O5YnUbYNck=";

/// An hour before 2030.
const START: i64 = 1_893_452_400;

#[tokio::test]
async fn gba_me_from_the_challenge_to_the_key() {
    let bsf = Bsf::new();
    assert_eq!(
        String::from_utf8(bsf.challenge(IMPI).await.to_header()).unwrap(),
        format!(r#"Digest realm="{DOMAIN}", nonce="{NONCE}", algorithm=AKAv1-MD5, qop="auth-int""#)
    );
    let done = done(bsf.step(&answer(NONCE, RESPONSE)).await);
    assert_eq!((&*done.btid, &*done.expires.to_string()), (BTID, "2030-01-01T00:00:00Z"));
    let body = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?><BootstrappingInfo xmlns=\"uri:3gpp-gba\">\
         <btid>{BTID}</btid><lifetime>2030-01-01T00:00:00Z</lifetime></BootstrappingInfo>"
    );
    assert_eq!(
        String::from_utf8(done.authenticated.info_header(body.as_bytes())).unwrap(),
        r#"qop=auth-int, rspauth="2e733f17163f599671c46e0499461627", cnonce="0a4f113b", nc=00000001"#
    );
    let released = bsf.release(BTID).await.unwrap();
    assert_eq!((released.me_key, released.uicc_key), (hex(KS_NAF).into(), None));
}

#[tokio::test]
async fn a_tmpi_stands_for_the_impi_in_everything_but_the_response() {
    let bsf = Bsf::new();
    assert!(matches!(bsf.step(&first(TMPI)).await, Err(BootstrapError::UnknownTmpi)));
    bsf.bootstrap().await;
    bsf.world.0.lock().sessions.clear();
    let challenge = bsf.challenge(TMPI).await;
    done(bsf.step(&signed(&challenge, TMPI, &hex::<8>("a54211d5e3ba50bf"))).await);
    assert_eq!(bsf.release(BTID).await.unwrap().me_key, hex(KS_NAF).into());
}

#[tokio::test]
async fn gba_u_masks_the_mac_flips_the_password_and_adds_a_key() {
    for (hash, autn) in [
        (UiccHash::Sha1, "55f328b43577b9b98c7f3f0d723fb244"),
        (UiccHash::Sha256, "55f328b43577b9b92d83035ab7c3bbf1"),
    ] {
        let bsf = Bsf::new();
        bsf.hss_says(aka(hash), GussUpdate::New(Guss { gba_u: true, ..Guss::default() }));
        let challenge = bsf.challenge(IMPI).await;
        assert_eq!(BASE64_STANDARD.decode(&challenge.nonce).unwrap()[16..], hex::<16>(autn));
        let unflipped = signed(&challenge, IMPI, &hex::<8>("a54211d5e3ba50bf"));
        assert_eq!(reason(bsf.step(&unflipped).await), "wrong_response");
        done(bsf.step(&signed(&challenge, IMPI, &hex::<8>("a54211d5e3ba50be"))).await);
        let released = bsf.release(BTID).await.unwrap();
        assert_eq!(released.me_key, hex(KS_NAF).into());
        assert_eq!(released.uicc_key, Some(hex(KS_INT_NAF).into()));
    }
}

#[tokio::test]
async fn two_g_works_inside_tls_only() {
    let mut bsf = Bsf::new();
    let triplet = milenage().triplet(hex(RAND));
    bsf.hss_says(Vector::TwoG(triplet.clone()), GussUpdate::Absent);
    assert!(matches!(bsf.step(&first(IMPI)).await, Err(BootstrapError::NeedsTls(_))));

    for answers_inside_tls in [false, true] {
        bsf.tls = Some(Secret::new([0; 48]));
        let challenge = bsf.challenge(IMPI).await;
        assert!(challenge.nonce.starts_with("I1U8vpY3qJ0hiuZNrke/NQAAAAAAAAAAAAAAAAAAAA"));
        let credentials = signed(&challenge, IMPI, &hex::<16>("91a40904556e5b5427543b008b1fc21e"));
        bsf.tls.take_if(|_| !answers_inside_tls);
        assert_eq!(matches!(bsf.step(&credentials).await, Ok(Step::Done(_))), answers_inside_tls);
        if answers_inside_tls {
            let ks_input = *BASE64_STANDARD.decode(&challenge.nonce).unwrap().last_chunk().unwrap();
            let session = bsf.world.session(&hex(RAND)).await.unwrap().unwrap();
            assert_eq!(session.key.ks, kdf::two_g(&triplet, &ks_input).1);
        }
    }
    assert_eq!(bsf.release(BTID).await.unwrap().gba_type, GbaType::TwoG);
}

#[tokio::test]
async fn gba_digest_is_bound_to_its_tls_connection() {
    const NONCE: &str = "AAECAwQFBgcICQoLDA0ODw==";
    let mut bsf = Bsf::new();
    let (algorithm, ha1) =
        (Algorithm::Md5, Res::new(&hex::<16>("5a51fbb0263bacd03a72238b6b074955")));
    let realm = "ims.mnc001.mcc001.3gppnetwork.org".to_owned();
    bsf.hss_says(Vector::Digest { realm, algorithm, ha1 }, GussUpdate::Absent);
    bsf.tls = Some(Secret::new([0; 48]));
    assert!(matches!(bsf.step(&first(IMPI)).await, Err(BootstrapError::WrongMode(_))));

    bsf.wants_digest = true;
    let id = ChallengeId::new(IMPI, &bsf.challenge(IMPI).await.nonce);
    // The nonce is random, so the challenge is filed again under a known one.
    let open = bsf.world.take_challenge(&id).await.unwrap().unwrap();
    let open = Challenge { rand: std::array::from_fn(|i| i as u8), ..open };
    for (exported, is_done) in [([0; 48], false), (std::array::from_fn(|i| i as u8), true)] {
        bsf.world.put_challenge(ChallengeId::new(IMPI, NONCE), open.clone()).await.unwrap();
        bsf.tls = Some(Secret::new(exported));
        let step = bsf.step(&answer(NONCE, "1cfaff6afe3a160b4b96b50196cf6d5c")).await;
        assert_eq!(matches!(step, Ok(Step::Done(_))), is_done);
    }
    let released = bsf.release(&format!("{NONCE}@{DOMAIN}")).await.unwrap();
    let key = hex("1ef9c9c764d11acc96d4bfe2aee706e2506f5208b66bac33d3a69514bd4758ea");
    assert_eq!((released.me_key, released.gba_type), (key.into(), GbaType::Digest));
}

#[tokio::test]
async fn an_auts_reaches_the_hss_only_with_a_nonce_of_that_user() {
    let bsf = Bsf::new();
    let resync = Credentials {
        auts: Some(AUTS.into()),
        ..answer(NONCE, "9a8bad61a1e6d2b158374c79d9e198ed")
    };
    assert_eq!(reason(bsf.step(&resync).await), "stale");
    let stranger = Credentials { username: "eve@example.net".into(), ..resync.clone() };
    assert_eq!(reason(bsf.step(&stranger).await), "stale");
    assert_eq!(reason(bsf.step(&resync).await), "resync");
    let sent = Resync { rand: hex(RAND), auts: hex("451e8beca41bf8ee589d46d835c9") };
    assert_eq!(bsf.world.0.lock().resyncs, [None, None, Some(sent)]);

    // An AUTS never leads to a session, whatever the response beside it.
    let with_response = Credentials { auts: Some(AUTS.into()), ..answer(NONCE, RESPONSE) };
    assert_eq!(reason(bsf.step(&with_response).await), "resync");
}

#[tokio::test]
async fn a_challenge_is_good_once_and_briefly() {
    let bsf = Bsf::new();
    bsf.challenge(IMPI).await;
    bsf.clock.advance(30);
    assert_eq!(reason(bsf.step(&answer(NONCE, RESPONSE)).await), "stale");
    bsf.clock.advance(29);
    done(bsf.step(&answer(NONCE, RESPONSE)).await);
    assert_eq!(reason(bsf.step(&answer(NONCE, RESPONSE)).await), "stale");
}

#[tokio::test]
async fn the_third_wrong_response_ends_the_bootstrap() {
    let bsf = Bsf::new();
    bsf.challenge(IMPI).await;
    for response in ["", "26d91881d4f34c67c3c171426686ad63"] {
        assert_eq!(reason(bsf.step(&answer(NONCE, response)).await), "wrong_response");
    }
    let last = bsf.step(&answer(NONCE, &RESPONSE[..31])).await;
    assert!(matches!(last, Err(BootstrapError::TooManyFailures)));
    assert!(matches!(bsf.release(BTID).await, Err(Error::UnknownBtid(_))));
}

#[tokio::test]
async fn a_key_lasts_as_long_as_the_guss_or_else_the_setting_says() {
    for (lifetime, seconds) in [(None, 3600), (Some(Duration::from_secs(86_400)), 86_400)] {
        let bsf = Bsf::new();
        bsf.hss_says(aka(UiccHash::Sha1), GussUpdate::New(Guss { lifetime, ..Guss::default() }));
        let expires = bsf.bootstrap().await.expires;
        assert_eq!(expires.unix(), START + seconds);
        bsf.clock.advance(seconds - 1);
        assert_eq!(Timestamp::from(bsf.release(BTID).await.unwrap().expires), expires);
        bsf.clock.advance(1);
        assert!(matches!(bsf.release(BTID).await, Err(Error::UnknownBtid(_))));
    }
}

#[tokio::test]
async fn the_guss_copy_is_kept_replaced_and_deleted() {
    let bsf = Bsf::new();
    let guss = |stamp: Option<i64>, seconds| {
        let lifetime = Some(Duration::from_secs(seconds));
        GussUpdate::New(Guss {
            timestamp: stamp.map(Timestamp::from_unix),
            lifetime,
            ..Guss::default()
        })
    };
    // What the HSS says, the timestamp that it had been sent, and the lifetime that follows.
    for (update, sent, lifetime) in [
        (guss(Some(1), 10), None, 10),
        (GussUpdate::Unchanged, Some(1), 10),
        (guss(Some(2), 20), Some(1), 20),
        (GussUpdate::Absent, Some(2), 3600),
        (guss(Some(3), 30), None, 30),
        (guss(None, 40), Some(3), 40),
    ] {
        bsf.hss_says(aka(UiccHash::Sha1), update);
        assert_eq!(bsf.bootstrap().await.expires.unix(), START + lifetime);
        assert_eq!(bsf.world.0.lock().sent_timestamp.map(Timestamp::unix), sent);
    }
    bsf.hss_says(aka(UiccHash::Sha1), GussUpdate::Unchanged);
    let step = bsf.step(&first(IMPI)).await;
    assert!(matches!(step, Err(BootstrapError::Hss(HssError::Failed { reason: "bad_guss", .. }))));
}

#[tokio::test]
async fn a_failing_store_gives_no_success_and_no_unknown_btid() {
    let bsf = Bsf::new();
    bsf.challenge(IMPI).await;
    bsf.world.0.lock().sessions_fail = true;
    assert!(matches!(bsf.step(&answer(NONCE, RESPONSE)).await, Err(BootstrapError::Store(_))));
    assert!(matches!(bsf.release(BTID).await, Err(Error::Unavailable(_))));
}

#[tokio::test]
async fn a_revocation_voids_a_bootstrap_that_is_under_way_but_not_the_next() {
    let bsf = Bsf::new();
    for call in ["fetch", "put_session", "fetch"] {
        bsf.world.0.lock().revoked_during = call;
        bsf.challenge(IMPI).await;
        assert_eq!(reason(bsf.step(&answer(NONCE, RESPONSE)).await), "revoked");
        assert!(matches!(bsf.release(BTID).await, Err(Error::UnknownBtid(_))));
        done(bsf.step(&answer(NONCE, RESPONSE)).await);
        bsf.world.0.lock().sessions.clear();
    }
}

struct Bsf {
    bootstrapper: Bootstrapper,
    world: Arc<World>,
    clock: Clock,
    tls: Option<Secret<48>>,
    wants_digest: bool,
}

impl Bsf {
    fn new() -> Self {
        let settings = Settings {
            domain: DOMAIN.into(),
            aliases: Vec::new(),
            key_lifetime: Duration::from_secs(3600),
            challenge_lifetime: Duration::from_secs(30),
            gba_types: vec![GbaType::ThreeG, GbaType::TwoG, GbaType::Digest],
            subscriber_rate_limit: NonZeroU32::new(1000).unwrap(),
        };
        let (world, clock) =
            (Arc::<World>::default(), Clock::stopped_at(Timestamp::from_unix(START)));
        let bootstrapper = Bootstrapper::new(settings, world.clone(), world.clone(), clock.clone());
        let bsf = Self { bootstrapper, world, clock, tls: None, wants_digest: false };
        bsf.hss_says(aka(UiccHash::Sha1), GussUpdate::Absent);
        bsf
    }

    fn hss_says(&self, vector: Vector, guss: GussUpdate) {
        self.world.0.lock().answer = Some(HssAnswer { vector, guss });
    }

    async fn step(&self, credentials: &Credentials) -> Result<Step, BootstrapError> {
        let attempt = Attempt {
            credentials,
            peer: [192, 0, 2, 1].into(),
            method: "GET",
            body: b"",
            host: None,
            supports_tmpi: true,
            wants_digest: self.wants_digest,
            tls: self.tls.as_ref(),
        };
        self.bootstrapper.step(attempt).await
    }

    async fn challenge(&self, username: &str) -> digest::Challenge {
        let Step::Challenge { challenge, .. } = self.step(&first(username)).await.unwrap() else {
            panic!("no challenge");
        };
        challenge
    }

    async fn bootstrap(&self) -> Bootstrapped {
        self.challenge(IMPI).await;
        done(self.step(&answer(NONCE, RESPONSE)).await)
    }

    async fn release(&self, btid: &str) -> Result<Answer, Error> {
        let backend =
            LocalBackend { store: self.world.clone(), clock: self.clock.clone(), mnc_digits: None };
        let request = Request { gba_u_aware: true, ..Request::new(btid, naf_id()) };
        backend.bootstrapping_info(&request).await
    }
}

fn aka(hash: UiccHash) -> Vector {
    Vector::Aka(milenage().quintuplet(hex(RAND), SQN, AMF), hash)
}

fn first(username: &str) -> Credentials {
    Credentials { username: username.into(), ..Credentials::default() }
}

fn answer(nonce: &str, response: &str) -> Credentials {
    let header = format!(
        r#"Digest username="{IMPI}", nonce="{nonce}", uri="/", qop=auth-int, nc=00000001,
           cnonce="0a4f113b", response="{response}""#
    );
    Credentials::parse(header.as_bytes()).unwrap()
}

fn signed(challenge: &digest::Challenge, username: &str, password: &[u8]) -> Credentials {
    let unsigned = challenge.credentials(username, "/", "auth-int");
    unsigned.sign(password, "GET", b"").credentials().clone()
}

fn done(step: Result<Step, BootstrapError>) -> Bootstrapped {
    match step.unwrap() {
        Step::Done(done) => *done,
        Step::Challenge { reason, .. } => panic!("challenged: {reason}"),
    }
}

fn reason(step: Result<Step, BootstrapError>) -> &'static str {
    match step.unwrap() {
        Step::Challenge { reason, .. } => reason,
        Step::Done(_) => "done",
    }
}

/// The store and the HSS of one subscriber. The HSS repeats its answer, and the store never sweeps.
#[derive(Default)]
struct World(Mutex<State>);

#[derive(Default)]
struct State {
    answer: Option<HssAnswer>,
    resyncs: Vec<Option<Resync>>,
    sent_timestamp: Option<Timestamp>,
    sessions: HashMap<Rand, Session>,
    sessions_fail: bool,
    tmpi: Option<(Tmpi, Impi)>,
    challenges: HashMap<ChallengeId, Challenge>,
    guss: Option<Guss>,
    guesses: Guesses,
    mark: Option<Mark>,
    /// A revocation comes during the next call of this name, too early to see what the call makes.
    revoked_during: &'static str,
}

impl State {
    fn enter(&mut self, call: &str) {
        if self.revoked_during == call {
            (self.mark, self.revoked_during) = (Some(Mark(random())), "");
        }
    }

    fn sessions(&mut self) -> Result<&mut HashMap<Rand, Session>, StoreError> {
        if self.sessions_fail { Err(StoreError("away".into())) } else { Ok(&mut self.sessions) }
    }
}

#[async_trait::async_trait]
impl VectorSource for World {
    async fn fetch(&self, request: VectorRequest<'_>) -> Result<HssAnswer, HssError> {
        let mut state = self.0.lock();
        state.enter("fetch");
        state.resyncs.push(request.resync);
        state.sent_timestamp = request.guss_timestamp;
        state.answer.clone().ok_or(HssError::UnknownSubscriber)
    }

    fn compares_timestamps(&self) -> bool {
        true
    }
}

#[async_trait::async_trait]
impl Store for World {
    async fn session(&self, rand: &Rand) -> Result<Option<Session>, StoreError> {
        Ok(self.0.lock().sessions()?.get(rand).cloned())
    }

    async fn put_session(
        &self,
        session: Session,
        tmpi: Option<Tmpi>,
        mark: Option<Mark>,
    ) -> Result<bool, StoreError> {
        let mut state = self.0.lock();
        state.enter("put_session");
        if Mark::is_news(state.mark, mark) {
            return Ok(false);
        }
        state.tmpi = tmpi.map(|tmpi| (tmpi, session.key.impi.clone()));
        state.sessions()?.insert(session.key.rand, session);
        Ok(true)
    }

    async fn revoke(&self, _: &Impi) -> Result<usize, StoreError> {
        panic!("bootstrapping revokes nothing")
    }

    async fn impi_of(&self, tmpi: &Tmpi) -> Result<Option<Impi>, StoreError> {
        Ok(self.0.lock().tmpi.clone().filter(|it| it.0 == *tmpi).map(|it| it.1))
    }

    async fn put_challenge(&self, id: ChallengeId, challenge: Challenge) -> Result<(), StoreError> {
        self.0.lock().challenges.insert(id, challenge);
        Ok(())
    }

    async fn take_challenge(&self, id: &ChallengeId) -> Result<Option<Challenge>, StoreError> {
        Ok(self.0.lock().challenges.remove(id))
    }

    async fn guss(&self, _: &Impi) -> Result<Option<Guss>, StoreError> {
        Ok(self.0.lock().guss.clone())
    }

    async fn set_guss(&self, _: &Impi, guss: Option<&Guss>) -> Result<(), StoreError> {
        self.0.lock().guss = guss.cloned();
        Ok(())
    }

    async fn next_sequence(&self, _: &Impi, _: u64) -> Result<u64, StoreError> {
        panic!("sequence numbers are the vector source's")
    }

    fn is_ready(&self) -> bool {
        true
    }

    async fn close(&self) {}
}

#[async_trait::async_trait]
impl Census for World {
    async fn search(&self, _: Query, _: Fate) -> Result<Picked, StoreError> {
        panic!("bootstrapping searches nothing")
    }

    async fn backup(&self) -> Result<Backup, StoreError> {
        panic!("bootstrapping takes no backup")
    }
}

#[async_trait::async_trait]
impl Watch for World {
    async fn mark(&self, terms: &[String]) -> Result<Option<Mark>, StoreError> {
        Ok(self.0.lock().mark.filter(|_| !terms.is_empty()))
    }

    async fn set_mark(&self, _: &str, _: Mark, _: Timestamp) -> Result<(), StoreError> {
        panic!("bootstrapping revokes nothing")
    }

    async fn guesses(&self, _: &Impi) -> Result<Guesses, StoreError> {
        Ok(self.0.lock().guesses.clone())
    }

    async fn swap_guesses(&self, _: &Impi, _: &Guesses, new: &Guesses) -> Result<bool, StoreError> {
        self.0.lock().guesses = new.clone();
        Ok(true)
    }
}
