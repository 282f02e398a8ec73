//! The in-process BSF: bootstrapping (TS 33.220 4.5.2) and the release of keys (4.5.3).

mod allowance;
mod bootstrap;
mod challenge;
pub(crate) mod guesses;
mod hss;
mod lookup;
mod release;
pub(crate) mod spelling;
mod store;
mod target;
pub(crate) mod terms;
#[cfg(test)]
mod tests;

pub(crate) use bootstrap::{BootstrapError, Bootstrapped, Bootstrapper, Settings, Step};
pub(crate) use challenge::{Attempt, Challenge, ChallengeId, Proof};
pub(crate) use guesses::Guesses;
pub(crate) use hss::{
    Aliases, GussUpdate, HssAnswer, HssError, Resync, Vector, VectorRequest, VectorSource,
};
pub(crate) use lookup::{Found, Lookup, LookupError};
pub(crate) use release::LocalBackend;
pub(crate) use store::{
    Backup, Census, Fate, Filter, Mark, Picked, Query, Session, Store, StoreError, Watch,
};
