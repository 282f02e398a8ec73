//! What the BSF needs of a store.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::stream::BoxStream;

use super::{Challenge, ChallengeId, Guesses};
use crate::base::time::Timestamp;
use crate::gba::kdf::{MasterKey, Mode};
use crate::gba::{Guss, Impi, Rand, Tmpi, UssList};

/// The result of one bootstrap (TS 29.109 5.2 step 2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Session {
    pub(crate) key: MasterKey,
    pub(crate) created: Timestamp,
    pub(crate) expires: Timestamp,
    pub(crate) uss: UssList,
}

/// The store cannot say, or cannot save. It never means that something is absent.
#[derive(Clone, Debug, thiserror::Error)]
#[error("store: {0}")]
pub(crate) struct StoreError(pub(crate) String);

/// Every call ends within a deadline. A write that returns `Ok` survives the loss of this process,
/// and one whose future is dropped leaves the store consistent.
///
/// What is kept for a subscriber goes by [`Impi::subscriber`]. Reads may return what has expired
/// but is not yet swept: the caller checks the time.
#[async_trait::async_trait]
pub(crate) trait Store: Census + Watch + Send + Sync + 'static {
    async fn session(&self, rand: &Rand) -> Result<Option<Session>, StoreError>;

    /// The session with the USSs of `gsids` alone, if that takes no waiting. `None` says nothing:
    /// only [`Store::session`] can tell that there is none.
    fn session_at_hand(&self, _rand: &Rand, _gsids: &[String]) -> Option<Session> {
        None
    }

    /// Adds a session, and drops the subscriber's oldest beyond the configured number.
    /// A `tmpi` replaces the subscriber's last, and outlives the session.
    ///
    /// `mark` is what [`Watch::mark`] gave for the session's owner. If a revocation has come since,
    /// it returns `false`, and no crash can leave the session behind.
    async fn put_session(
        &self,
        session: Session,
        tmpi: Option<Tmpi>,
        mark: Option<Mark>,
    ) -> Result<bool, StoreError>;

    /// Drops the sessions and the TMPI that are listed for a subscriber, and the GUSS copy, but
    /// never the sequence number. Returns how many sessions were still valid.
    async fn revoke(&self, impi: &Impi) -> Result<usize, StoreError>;

    async fn impi_of(&self, tmpi: &Tmpi) -> Result<Option<Impi>, StoreError>;

    /// A challenge need not survive a restart: the handset is challenged again.
    async fn put_challenge(&self, id: ChallengeId, challenge: Challenge) -> Result<(), StoreError>;

    /// Of all the calls for one challenge, on all nodes, at most one gets it.
    async fn take_challenge(&self, id: &ChallengeId) -> Result<Option<Challenge>, StoreError>;

    /// The copy kept for the GUSS timestamp mechanism (TS 29.109 4.2).
    async fn guss(&self, impi: &Impi) -> Result<Option<Guss>, StoreError>;

    async fn set_guss(&self, impi: &Impi, guss: Option<&Guss>) -> Result<(), StoreError>;

    /// A number above `floor` and above every number returned for this subscriber before.
    /// It is the SEQ part of an SQN, so the caller refuses one of more than 43 bits.
    async fn next_sequence(&self, impi: &Impi, floor: u64) -> Result<u64, StoreError>;

    /// Whether sessions can be read, as far as is known without waiting.
    fn is_ready(&self) -> bool;

    /// Waits until the store has failed in a way that only a new start can mend.
    async fn broken(&self) -> StoreError {
        std::future::pending().await
    }

    /// Finishes the writes that have been accepted.
    async fn close(&self);
}

/// Picks sessions and open challenges by whose they are.
pub(crate) type Filter = Arc<dyn Fn(&Impi, Mode, &UssList) -> bool + Send + Sync>;

/// The index gives what it lists under the [`terms`](super::terms), and the filter picks from that.
#[derive(Clone)]
pub(crate) struct Query {
    pub(crate) terms: Vec<String>,
    pub(crate) filter: Filter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Keep,
    Drop,
}

/// What a filter has picked, expired or not.
#[derive(Debug, Default)]
pub(crate) struct Picked {
    pub(crate) sessions: Vec<Session>,
    /// The RAND and the owner of each open challenge that was met. Marks end the others.
    pub(crate) challenges: HashMap<Rand, Impi>,
    /// Why the index could not be trusted, so that every session was read.
    pub(crate) full_pass: Option<String>,
    /// What went wrong, although the search reached its end.
    pub(crate) setback: Option<StoreError>,
}

/// The bytes of a backup file, piece by piece.
pub(crate) type Backup = BoxStream<'static, Vec<u8>>;

/// The calls that may read the whole store. They then have a deadline for each step only, and fail
/// unless they have seen every record that was there throughout.
#[async_trait::async_trait]
pub(crate) trait Census {
    async fn search(&self, query: Query, fate: Fate) -> Result<Picked, StoreError>;

    async fn backup(&self) -> Result<Backup, StoreError>;

    /// Looks for the damage that the records of a backup would not show.
    async fn verify(&self) -> Result<(), StoreError> {
        Ok(())
    }
}

/// Tells one revocation from every other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark(pub(crate) [u8; 16]);

impl Mark {
    /// One mark for several, which changes whenever one of them does.
    pub(crate) fn sum(marks: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        let numbers = marks.into_iter().flatten().map(|mark| u128::from_be_bytes(mark.0));
        numbers.reduce(u128::wrapping_add).map(|sum| Self(sum.to_be_bytes()))
    }

    /// Whether `latest` shows a revocation that `seen` did not. A mark that has expired shows none.
    pub(crate) fn is_news(latest: Option<Self>, seen: Option<Self>) -> bool {
        latest.is_some() && latest != seen
    }
}

/// What all nodes hold against a subscriber, in any spelling.
#[async_trait::async_trait]
pub(crate) trait Watch {
    /// The [sum](Mark::sum) of these terms' last marks. Each need outlast only a challenge.
    async fn mark(&self, terms: &[String]) -> Result<Option<Mark>, StoreError>;

    /// Also forgets the [`Guesses`] of the subscriber whose term it is.
    async fn set_mark(&self, term: &str, mark: Mark, until: Timestamp) -> Result<(), StoreError>;

    async fn guesses(&self, impi: &Impi) -> Result<Guesses, StoreError>;

    /// Saves `new` if the store still holds `old`. Returns whether it did.
    async fn swap_guesses(
        &self,
        impi: &Impi,
        old: &Guesses,
        new: &Guesses,
    ) -> Result<bool, StoreError>;
}
