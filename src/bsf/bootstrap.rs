//! The BSF's side of bootstrapping (TS 33.220 4.5.2, 5.3.2, I.5.2 and M.6.3).

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::allowance::Allowance;
use super::{
    Attempt, Challenge, ChallengeId, GussUpdate, HssError, Lookup, Mark, Proof, Resync, Session,
    Store, StoreError, Vector, VectorRequest, VectorSource, terms,
};
use crate::base::net::limit::LogBudget;
use crate::base::time::{Clock, Timestamp};
use crate::gba::kdf::{MasterKey, Mode};
use crate::gba::{Btid, GbaType, Guss, Impi, Tmpi};
use crate::protocol::digest::{self, Authenticated};

/// Challenges in a row before a handset is refused (TS 24.109 4.3 leaves the number to us).
const MAX_ROUNDS: u8 = 3;

/// How often a password's count is tried again because another answer was counted first.
const MAX_SWAPS: usize = 32;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    /// The domain of our B-TIDs, and the usual realm.
    pub(crate) domain: String,
    /// Other names under which handsets reach us, each of which they expect as the realm.
    pub(crate) aliases: Vec<String>,
    pub(crate) key_lifetime: Duration,
    pub(crate) challenge_lifetime: Duration,
    pub(crate) gba_types: Vec<GbaType>,
    /// Vectors a minute for one subscriber.
    pub(crate) subscriber_rate_limit: NonZeroU32,
}

pub(crate) enum Step {
    /// `reason` says why the handset is challenged, as a metric label.
    Challenge {
        challenge: digest::Challenge,
        reason: &'static str,
        impi: Impi,
    },
    Done(Box<Bootstrapped>),
}

/// The session is safely stored.
pub(crate) struct Bootstrapped {
    pub(crate) impi: Impi,
    pub(crate) btid: String,
    pub(crate) expires: Timestamp,
    pub(crate) mode: Mode,
    pub(crate) authenticated: Authenticated,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BootstrapError {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("the TMPI is unknown; use the IMPI")]
    UnknownTmpi,
    #[error("authentication failed {MAX_ROUNDS} times in a row")]
    TooManyFailures,
    #[error("too many wrong passwords; try again in {} seconds", .0.as_secs())]
    Locked(Duration),
    #[error("{0} is turned off")]
    ModeOff(GbaType),
    #[error("{0} needs TLS")]
    NeedsTls(GbaType),
    #[error("the subscriber's credentials are for {0}, which the handset did not ask for")]
    WrongMode(GbaType),
    #[error("the subscriber is over the rate limit")]
    RateLimited,
    #[error(transparent)]
    Hss(#[from] HssError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(crate) struct Bootstrapper {
    settings: Settings,
    store: Arc<dyn Store>,
    hss: Arc<dyn VectorSource>,
    clock: Clock,
    vectors: Allowance,
    wrong_passwords: LogBudget,
}

impl Bootstrapper {
    pub(crate) fn new(
        settings: Settings,
        store: Arc<dyn Store>,
        hss: Arc<dyn VectorSource>,
        clock: Clock,
    ) -> Self {
        let vectors = Allowance::per_minute(settings.subscriber_rate_limit);
        Self { settings, store, hss, clock, vectors, wrong_passwords: LogBudget::new() }
    }

    pub(crate) fn lookup(&self) -> Arc<Lookup> {
        Arc::new(Lookup {
            store: self.store.clone(),
            hss: self.hss.clone(),
            clock: self.clock.clone(),
            domain: self.settings.domain.clone(),
            challenge_lifetime: self.settings.challenge_lifetime,
        })
    }

    pub(crate) async fn step(&self, attempt: Attempt<'_>) -> Result<Step, BootstrapError> {
        let credentials = attempt.credentials;
        let id = ChallengeId::new(&credentials.username, &credentials.nonce);
        let open = match credentials.nonce.as_str() {
            "" => None,
            _ => self.store.take_challenge(&id).await?,
        };
        let Some(open) = open.filter(|open| self.clock.now() < open.expires) else {
            let reason = if credentials.nonce.is_empty() { "first" } else { "stale" };
            let impi = self.identify(&credentials.username).await?;
            return self.challenge(&attempt, impi, None, 1, reason).await;
        };
        self.check_mode(open.proof.mode().gba_type(), &attempt)?;
        let mark = self.store.mark(&terms::of_owner(&open.impi, &open.guss.uss)).await?;
        if let Some(mark) = mark
            && self.store.take_challenge(&id.after(mark)).await?.is_none()
        {
            return self.challenge(&attempt, open.impi, None, 1, "revoked").await;
        }

        // The response beside an AUTS has an empty password and proves nothing; the HSS checks the AUTS.
        let resync = credentials.auts.as_deref().map(|auts| resync(&open, auts)).transpose()?;
        if resync.is_none() {
            if !credentials.is_auth_int() {
                return Err(BootstrapError::Malformed("qop must be auth-int"));
            }
            let verified = open.verify(&attempt);
            if open.proof.mode() == Mode::Digest {
                self.count_password(&attempt, &open.impi, verified.is_some()).await?;
            }
            if let Some(verified) = verified {
                return match self.finish(&attempt, &open, verified, mark).await? {
                    Some(done) => Ok(Step::Done(done.into())),
                    None => self.challenge(&attempt, open.impi, None, 1, "revoked").await,
                };
            }
        }
        if open.round >= MAX_ROUNDS {
            return Err(BootstrapError::TooManyFailures);
        }
        let reason = if resync.is_some() { "resync" } else { "wrong_response" };
        self.challenge(&attempt, open.impi, resync, open.round + 1, reason).await
    }

    async fn identify(&self, username: &str) -> Result<Impi, BootstrapError> {
        match Tmpi::parse(username) {
            Some(tmpi) => self.store.impi_of(&tmpi).await?.ok_or(BootstrapError::UnknownTmpi),
            None => Impi::parse(username)
                .ok_or(BootstrapError::Malformed("the user name is not an IMPI")),
        }
    }

    async fn challenge(
        &self,
        attempt: &Attempt<'_>,
        impi: Impi,
        resync: Option<Resync>,
        round: u8,
        reason: &'static str,
    ) -> Result<Step, BootstrapError> {
        if attempt.wants_digest {
            self.check_mode(GbaType::Digest, attempt)?;
        }
        if !self.vectors.allows(&impi, attempt.peer) {
            return Err(BootstrapError::RateLimited);
        }
        if attempt.wants_digest
            && let Some(left) =
                self.store.guesses(&impi).await?.run(attempt.peer).pause(self.clock.now())
        {
            return Err(BootstrapError::Locked(left));
        }
        // Read before the HSS is asked, since a revocation from now on must void its answer.
        let mark = self.store.mark(&terms::of_impi(&impi)).await?;
        let (vector, guss) = self.fetch(&impi, resync, attempt.wants_digest).await?;
        let mark = Mark::sum([mark, self.store.mark(&terms::of_settings(&guss.uss)).await?]);
        let realm = match &vector {
            Vector::Digest { realm, .. } => realm.clone(),
            _ => self.realm(attempt).to_owned(),
        };
        let (proof, rand, nonce) = Proof::new(vector, guss.gba_u);
        let gba_type = proof.mode().gba_type();
        self.check_mode(gba_type, attempt)?;
        if attempt.wants_digest != (gba_type == GbaType::Digest) {
            return Err(BootstrapError::WrongMode(gba_type));
        }

        let id = ChallengeId::new(&attempt.credentials.username, &nonce);
        let challenge = digest::Challenge {
            realm: realm.clone(),
            nonce,
            algorithm: proof.algorithm(),
            qop: "auth-int".to_owned(),
            opaque: None,
            stale: false,
        };
        let expires = self.clock.now().plus(self.settings.challenge_lifetime);
        let open = Challenge { impi: impi.clone(), rand, realm, proof, guss, round, expires };
        if let Some(mark) = mark {
            self.store.put_challenge(id.after(mark), open.clone()).await?;
        }
        self.store.put_challenge(id, open).await?;
        Ok(Step::Challenge { challenge, reason, impi })
    }

    /// A vector and the GUSS, with our copy kept, replaced or deleted (TS 29.109 4.2 step 4).
    async fn fetch(
        &self,
        impi: &Impi,
        resync: Option<Resync>,
        wants_digest: bool,
    ) -> Result<(Vector, Guss), BootstrapError> {
        let keeps_copies = self.hss.compares_timestamps();
        let copy = if keeps_copies { self.store.guss(impi).await? } else { None };
        let guss_timestamp = copy.as_ref().and_then(|copy| copy.timestamp);
        let answer =
            self.hss.fetch(VectorRequest { impi, resync, guss_timestamp, wants_digest }).await?;
        let mut guss = match answer.guss {
            GussUpdate::New(guss) => guss,
            GussUpdate::Absent => Guss::default(),
            GussUpdate::Unchanged => copy.clone().ok_or_else(|| HssError::Failed {
                reason: "bad_guss",
                cause: "the HSS calls the GUSS unchanged, but we sent no timestamp".into(),
            })?,
        };
        let new_copy = Some(&guss).filter(|guss| guss.timestamp.is_some());
        if keeps_copies && new_copy != copy.as_ref() {
            self.store.set_guss(impi, new_copy).await?;
        }
        self.hss.supplement(impi, &mut guss);
        Ok((answer.vector, guss))
    }

    /// Fails alike for a right and a wrong password during a pause. Both are saved before they are
    /// answered, so that guesses which are sent together still count one after another.
    async fn count_password(
        &self,
        attempt: &Attempt<'_>,
        impi: &Impi,
        is_right: bool,
    ) -> Result<(), BootstrapError> {
        let peer = attempt.peer;
        for _ in 0..MAX_SWAPS {
            let (old, now) = (self.store.guesses(impi).await?, self.clock.now());
            if let Some(left) = old.run(peer).pause(now) {
                return Err(BootstrapError::Locked(left));
            }
            let new = old.after(peer, is_right, now);
            if !self.store.swap_guesses(impi, &old, &new).await? {
                continue;
            }
            if !is_right && self.wrong_passwords.allows() {
                let (run, impi) = (new.run(peer), impi.as_str());
                let (in_a_row, pause_seconds) = (run.wrong, run.pause(now).map(|it| it.as_secs()));
                tracing::warn!(target: "audit", %peer, impi, in_a_row, pause_seconds, "wrong password");
            }
            return Ok(());
        }
        Err(BootstrapError::RateLimited)
    }

    /// Stores the session, unless the subscriber has been revoked since `mark` was read.
    async fn finish(
        &self,
        attempt: &Attempt<'_>,
        open: &Challenge,
        (key, authenticated): (MasterKey, Authenticated),
        mark: Option<Mark>,
    ) -> Result<Option<Bootstrapped>, StoreError> {
        let domain = &self.settings.domain;
        let created = self.clock.now();
        let expires = created.plus(open.guss.lifetime.unwrap_or(self.settings.key_lifetime));
        let done = Bootstrapped {
            impi: open.impi.clone(),
            btid: Btid::format(&key.rand, domain),
            expires,
            mode: key.mode,
            authenticated,
        };
        let tmpi = attempt.supports_tmpi.then(|| key.tmpi(domain)).flatten();
        let session = Session { key, created, expires, uss: open.guss.uss.clone() };
        Ok(self.store.put_session(session, tmpi, mark).await?.then_some(done))
    }

    fn check_mode(&self, gba_type: GbaType, attempt: &Attempt<'_>) -> Result<(), BootstrapError> {
        if !self.settings.gba_types.contains(&gba_type) {
            return Err(BootstrapError::ModeOff(gba_type));
        }
        if gba_type != GbaType::ThreeG && attempt.tls.is_none() {
            return Err(BootstrapError::NeedsTls(gba_type));
        }
        Ok(())
    }

    fn realm(&self, attempt: &Attempt<'_>) -> &str {
        let Settings { domain, aliases, .. } = &self.settings;
        let ours =
            |name: &str| aliases.iter().chain([domain]).find(|it| it.eq_ignore_ascii_case(name));
        ours(&attempt.credentials.realm).or_else(|| attempt.host.and_then(ours)).unwrap_or(domain)
    }
}

fn resync(open: &Challenge, auts: &str) -> Result<Resync, BootstrapError> {
    if open.proof.mode().gba_type() != GbaType::ThreeG {
        return Err(BootstrapError::Malformed("only AKA can resynchronise"));
    }
    let auts = BASE64_STANDARD.decode(auts).ok().and_then(|auts| auts.try_into().ok());
    let auts = auts.ok_or(BootstrapError::Malformed("auts is not 14 bytes in base64"))?;
    Ok(Resync { rand: open.rand, auts })
}
