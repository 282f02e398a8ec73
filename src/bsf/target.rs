//! What an operator's name for a subscriber may stand for, and how such names are sought in a store.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::spelling::{self, is_like_imsi};
use super::terms::{self, identities, phone_number};
use super::{Query, VectorSource};
use crate::gba::kdf::Mode;
use crate::gba::uri::Uri;
use crate::gba::{Impi, UssList};

/// One name, as far as it has been resolved.
#[derive(Debug, Default)]
pub(super) struct Target {
    /// One for each [`Impi::subscriber`].
    pub(super) impis: Vec<Impi>,
    /// A public identity to look for in the USSs.
    pub(super) public: Option<Public>,
    /// An IMSI whose card may have IMPIs that nobody has told us of.
    pub(super) is_open_imsi: bool,
    /// Why the name may stand for nobody, unless the search finds its owner.
    pub(super) unknown: Option<&'static str>,
}

#[derive(Clone, Debug)]
pub(super) enum Public {
    Number(String),
    Uri(Arc<Uri>),
}

impl Target {
    /// Of a name that is neither a B-TID nor a TMPI.
    pub(super) fn new(name: &str, hss: &dyn VectorSource) -> Option<Self> {
        let known = hss.aliases(name);
        let is_digits = name.bytes().all(|c| c.is_ascii_digit());
        let mut target = Self::default();
        if let Some(public) = Public::parse(name) {
            target.public = Some(public);
            target.unknown = Some("no subscriber file and no session's USS has this identity");
        } else {
            target.add(&Impi::parse(name)?);
        }
        if is_digits && !known.is_complete {
            // 00 is the usual prefix for dialling abroad, and 001 the MCC for tests.
            let dialled = name.strip_prefix("00").filter(|rest| !rest.starts_with('1'));
            target.is_open_imsi = is_like_imsi(name) && dialled.is_none();
            if name.len() < 15 || dialled.is_some() {
                target.public = Some(Public::Number(format!("+{}", dialled.unwrap_or(name))));
            }
            target.unknown = (!target.is_open_imsi)
                .then_some("these digits are no known IMSI or international phone number");
        }
        if !known.impis.is_empty() {
            target.unknown = None;
        }
        known.impis.iter().for_each(|impi| target.add(impi));
        Some(target)
    }

    pub(super) fn add(&mut self, impi: &Impi) {
        let is_new = self.impis.iter().all(|known| known.subscriber() != impi.subscriber());
        self.impis.extend(is_new.then(|| impi.clone()));
    }

    pub(super) fn has(&self, impi: &Impi) -> bool {
        spelling::keys(impi).any(|key| self.keys().any(|ours| ours == key))
    }

    pub(super) fn is_named_in(&self, uss: &UssList) -> bool {
        self.public.as_ref().is_some_and(|public| identities(uss).any(|uri| public.is(&uri)))
    }

    /// The terms of its IMPIs and of its public identity.
    pub(super) fn terms(&self) -> impl Iterator<Item = String> {
        let public = self.public.iter().flat_map(|public| {
            let own = match public {
                Public::Number(number) => terms::of_number(number),
                Public::Uri(uri) => terms::of_identity(uri),
            };
            [own, terms::MANY_IDENTITIES.to_owned()]
        });
        self.keys().chain(public)
    }

    fn keys(&self) -> impl Iterator<Item = String> {
        self.impis.iter().flat_map(spelling::keys)
    }
}

impl Public {
    fn parse(name: &str) -> Option<Self> {
        let scheme = name.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase());
        let uri = match scheme.as_deref() {
            Some("tel" | "sip" | "sips") => name.to_owned(),
            // An IMPI may start with a plus sign too.
            _ if name.starts_with('+') && !name.contains('@') => {
                format!("tel:{}", name.replace([' ', '/'], ""))
            }
            _ => return None,
        };
        let uri = Uri::parse(&uri);
        Some(phone_number(&uri).map_or_else(|| Self::Uri(uri.into()), Self::Number))
    }

    fn is(&self, uri: &Uri) -> bool {
        match self {
            Self::Number(number) => phone_number(uri).as_ref() == Some(number),
            Self::Uri(ours) => ours.is_same(uri),
        }
    }
}

/// Many targets as one filter, so that one search of the store serves them all.
pub(super) struct Sieve {
    terms: Vec<String>,
    keys: HashSet<String>,
    numbers: HashSet<String>,
    uris: Vec<Public>,
    /// Set if an IMSI is sought that the source does not know.
    hss: Option<Arc<dyn VectorSource>>,
    /// An IMPI of a card whose IMSI we cannot tell, and which may so be the one sought.
    pub(super) opaque: Mutex<Option<Impi>>,
}

impl Sieve {
    pub(super) fn new(targets: &[Target], hss: &Arc<dyn VectorSource>) -> Arc<Self> {
        let (mut numbers, mut uris) = (HashSet::new(), Vec::new());
        for public in targets.iter().filter_map(|target| target.public.clone()) {
            match public {
                Public::Number(number) => _ = numbers.insert(number),
                uri => uris.push(uri),
            }
        }
        let hss = targets.iter().any(|target| target.is_open_imsi).then(|| hss.clone());
        let no_imsi = hss.is_some().then(|| terms::NO_IMSI.to_owned());
        Arc::new(Self {
            terms: terms::distinct(targets.iter().flat_map(Target::terms).chain(no_imsi)),
            keys: targets.iter().flat_map(Target::keys).collect(),
            numbers,
            uris,
            hss,
            opaque: Mutex::default(),
        })
    }

    pub(super) fn query(self: &Arc<Self>) -> Query {
        let sieve = self.clone();
        let filter = Arc::new(move |impi: &Impi, mode, uss: &UssList| sieve.holds(impi, mode, uss));
        Query { terms: self.terms.clone(), filter }
    }

    fn holds(&self, impi: &Impi, mode: Mode, uss: &UssList) -> bool {
        let is_sought = |uri: Uri| {
            phone_number(&uri).is_some_and(|number| self.numbers.contains(&number))
                || self.uris.iter().any(|ours| ours.is(&uri))
        };
        let reads_uss = !self.numbers.is_empty() || !self.uris.is_empty();
        if spelling::keys(impi).any(|key| self.keys.contains(&key))
            || (reads_uss && identities(uss).any(is_sought))
        {
            return true;
        }
        if let Some(hss) = &self.hss
            && terms::hides_imsi(impi, mode)
            && !hss.aliases(impi.as_str()).is_complete
        {
            self.opaque.lock().get_or_insert_with(|| impi.clone());
        }
        false
    }
}
