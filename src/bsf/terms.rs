//! The search terms under which a store's index lists a session, and revocations leave their marks.
//!
//! A term may stand for more than one subscriber, so whoever searches checks each session again.
//! An IMPI has no space, so no other term can be mistaken for one.

use super::{Session, spelling};
use crate::gba::kdf::Mode;
use crate::gba::uri::Uri;
use crate::gba::{Impi, UssList};

/// Lists the sessions of cards whose IMPI does not show their IMSI.
pub(super) const NO_IMSI: &str = "no IMSI";

/// Stands for all the public identities of a session that has more than [`MAX_IDENTITIES`].
pub(super) const MANY_IDENTITIES: &str = "many identities";

/// Each term costs a bootstrap some calls to Redis.
const MAX_IDENTITIES: usize = 16;

/// Every term under which the session must be found.
pub(crate) fn of_session(session: &Session) -> Vec<String> {
    let mut terms = of_owner(&session.key.impi, &session.uss);
    terms.extend(hides_imsi(&session.key.impi, session.key.mode).then(|| NO_IMSI.to_owned()));
    terms
}

/// The terms whose revocation ends this subscriber's bootstrap.
pub(crate) fn of_owner(impi: &Impi, uss: &UssList) -> Vec<String> {
    [of_impi(impi), of_settings(uss)].concat()
}

pub(crate) fn of_impi(impi: &Impi) -> Vec<String> {
    distinct(spelling::keys(impi))
}

pub(super) fn of_settings(uss: &UssList) -> Vec<String> {
    let terms = distinct(identities(uss).map(|uri| of_identity(&uri)));
    if terms.len() > MAX_IDENTITIES { vec![MANY_IDENTITIES.to_owned()] } else { terms }
}

/// The same for all URIs that may name the same person.
pub(super) fn of_identity(uri: &Uri) -> String {
    match (phone_number(uri), uri) {
        (Some(number), _) => of_number(&number),
        (None, Uri::Tel(tel)) => of_number(&tel.number),
        (None, Uri::Sip(sip)) => format!("sip {}@{}", sip.user.escape_ascii(), sip.host),
        (None, Uri::Other(text)) => format!("uri {text}"),
    }
}

pub(super) fn of_number(number: &str) -> String {
    format!("number {number}")
}

/// A password belongs to no card, and so has no IMSI to hide.
pub(super) fn hides_imsi(impi: &Impi, mode: Mode) -> bool {
    mode != Mode::Digest && !spelling::key(impi).bytes().all(|c| c.is_ascii_digit())
}

pub(super) fn identities(uss: &UssList) -> impl Iterator<Item = Uri> {
    uss.as_slice().iter().flat_map(|uss| uss.details().identities).map(|uri| Uri::parse(&uri))
}

/// The global number in a `tel:` URI, or in the user part of a SIP URI.
pub(super) fn phone_number(uri: &Uri) -> Option<String> {
    match uri {
        Uri::Tel(tel) => tel.number.starts_with('+').then(|| tel.number.clone()),
        Uri::Sip(sip) => {
            phone_number(&Uri::parse(&format!("tel:{}", str::from_utf8(&sip.user).ok()?)))
        }
        Uri::Other(_) => None,
    }
}

pub(super) fn distinct(terms: impl Iterator<Item = String>) -> Vec<String> {
    let mut terms = Vec::from_iter(terms);
    terms.sort_unstable();
    terms.dedup();
    terms
}
