//! Open challenges, in bounded memory, and the marks that void them.

use std::collections::{BTreeMap, HashMap};

use crate::base::time::Timestamp;
use crate::bsf::{Challenge, ChallengeId, Fate, Filter, Mark};
use crate::gba::{Impi, Rand};
use crate::source::store::record::Name;

/// Beyond this the oldest challenge is dropped, so a flood cannot lock out a prompt handset.
const MAX_BYTES: usize = 128 << 20;

/// A generous measure of a challenge without its settings, and of what each setting adds to its XML.
const CHALLENGE_BYTES: usize = 1024;
const USS_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct Challenges {
    serials: HashMap<ChallengeId, u64>,
    by_age: BTreeMap<u64, (ChallengeId, Challenge)>,
    next_serial: u64,
    bytes: usize,
    pub(super) marks: HashMap<Name, (Mark, Timestamp)>,
}

impl Challenges {
    pub(super) fn put(&mut self, id: ChallengeId, challenge: Challenge) {
        self.take(&id);
        self.bytes += weight(&challenge);
        self.serials.insert(id, self.next_serial);
        self.by_age.insert(self.next_serial, (id, challenge));
        self.next_serial += 1;
        self.drop_oldest_while(|bytes, _| bytes > MAX_BYTES);
    }

    pub(super) fn take(&mut self, id: &ChallengeId) -> Option<Challenge> {
        let (_, challenge) = self.by_age.remove(&self.serials.remove(id)?)?;
        self.bytes -= weight(&challenge);
        Some(challenge)
    }

    pub(super) fn pick(&mut self, filter: &Filter, fate: Fate) -> HashMap<Rand, Impi> {
        let picked =
            self.by_age.values().filter(|(_, it)| filter(&it.impi, it.proof.mode(), &it.guss.uss));
        let (ids, owners): (Vec<_>, _) =
            picked.map(|(id, it)| (*id, (it.rand, it.impi.clone()))).unzip();
        if fate == Fate::Drop {
            ids.iter().for_each(|id| _ = self.take(id));
        }
        owners
    }

    pub(super) fn sweep(&mut self, now: Timestamp) {
        self.marks.retain(|_, (_, until)| now < *until);
        self.drop_oldest_while(|_, oldest| oldest.expires <= now);
    }

    pub(super) fn mark(&self, terms: &[Name]) -> Option<Mark> {
        Mark::sum(terms.iter().map(|term| self.marks.get(term).map(|(mark, _)| *mark)))
    }

    pub(super) fn len(&self) -> usize {
        self.serials.len()
    }

    fn drop_oldest_while(&mut self, must_go: impl Fn(usize, &Challenge) -> bool) {
        while let Some((_, &(id, ref oldest))) = self.by_age.first_key_value()
            && must_go(self.bytes, oldest)
        {
            self.take(&id);
        }
    }
}

fn weight(challenge: &Challenge) -> usize {
    let list = &challenge.guss.uss;
    let settings: usize = list.as_slice().iter().map(|uss| USS_BYTES + uss.xml().len()).sum();
    CHALLENGE_BYTES + list.namespace().len() + settings
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::store::contract::challenge;

    fn id(number: usize) -> ChallengeId {
        let mut id = [0; 32];
        id[..size_of::<usize>()].copy_from_slice(&number.to_le_bytes());
        ChallengeId(id)
    }

    #[test]
    fn a_flood_pushes_out_the_oldest_and_the_sweep_takes_the_rest() {
        let (mut open, challenge) = (Challenges::default(), challenge(1));
        let room = MAX_BYTES / weight(&challenge);
        for number in (0..=room).chain([room]) {
            open.put(id(number), challenge.clone());
        }
        assert_eq!(open.len(), room);
        assert!(open.take(&id(0)).is_none());
        assert!(open.take(&id(1)).is_some());

        open.sweep(Timestamp::from_unix(challenge.expires.unix() - 1));
        assert_eq!(open.len(), room - 1);
        open.sweep(challenge.expires);
        assert_eq!((open.len(), open.bytes), (0, 0));
    }
}
