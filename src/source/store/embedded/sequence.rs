//! Sequence numbers that do not repeat after the store has lost some of its counting.

use crate::base::secret::random;
use crate::base::wire::Reader;
use crate::source::store::jump::jump;
use crate::source::store::record::{Counter, Field, Name, Record, Unreadable, fields};

/// The most numbers that one commit of an earlier release gave out.
const NUMBERS_PER_COMMIT: u64 = 1024;

/// Few enough for two lists to fit a slot of the witness.
const MAX_RANGES: usize = 64;

/// What the store has been through. Each counter notes the epoch in which it was saved, so that
/// all are put right at their next use, the lost ones too. A store with no such record has the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Epoch {
    /// New after an import or damage, when any counter may be far behind.
    id: [u8; 12],
    /// How often redb may have undone the last commit of an earlier release.
    rollbacks: u64,
}

fields!(Epoch: id, rollbacks);

impl Record for Epoch {
    const KIND: u8 = b'e';
}

impl Epoch {
    pub(super) const OWN: Name = [0; 16];

    pub(super) fn after_loss() -> Self {
        Self { id: random(), rollbacks: 0 }
    }

    pub(super) fn after_rollback(self) -> Self {
        Self { rollbacks: self.rollbacks.saturating_add(1), ..self }
    }

    pub(super) fn advance(
        self,
        counter: Counter,
        floor: u64,
        milliseconds: u64,
    ) -> Option<Counter> {
        let seen = counter.history.and_then(|it| Self::from_bytes(&it).ok()).unwrap_or_default();
        // A card that is ahead may have missed further numbers, which the store has forgotten too.
        let seen = if floor > counter.last { Self::default() } else { seen };
        let highest = counter.last.max(floor);
        let last = if seen.id == self.id {
            let undone =
                self.rollbacks.saturating_sub(seen.rollbacks).saturating_mul(NUMBERS_PER_COMMIT);
            highest.checked_add(undone)?.checked_add(1)?
        } else {
            jump(highest, milliseconds)?
        };
        let history = (self != Self::default()).then(|| self.to_bytes().first_chunk().copied());
        Some(Counter { last, history: history.flatten() })
    }
}

/// A set of numbers that may hold more than were added, but never fewer.
///
/// One highest number would do, but a single card that is far ahead would then lock out the rest.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Ranges {
    /// In ascending order.
    ranges: Vec<Range>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Range {
    first: u64,
    last: u64,
}

fields!(Ranges: ranges);
fields!(Range: first, last);

impl Ranges {
    pub(super) fn add(&mut self, number: u64) {
        let ranges = &mut self.ranges;
        let at = ranges.partition_point(|range| range.last < number);
        if ranges.get(at).is_none_or(|range| number < range.first) {
            ranges.insert(at, Range { first: number, last: number });
        }
        if ranges.len() > MAX_RANGES
            && let Some(at) =
                (1..ranges.len()).min_by_key(|&at| ranges[at].first - ranges[at - 1].last)
        {
            ranges[at - 1].last = ranges.remove(at).last;
        }
    }

    /// The first number from `number` on that is not in the set.
    pub(super) fn step_over(&self, number: u64) -> Option<u64> {
        self.ranges.iter().try_fold(number, |number, Range { first, last }| {
            if (*first..=*last).contains(&number) { last.checked_add(1) } else { Some(number) }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_keep_every_number_and_a_far_card_costs_the_others_nothing() {
        let (mut ranges, mut random) = (Ranges::default(), fastrand::Rng::with_seed(1));
        let numbers = Vec::from_iter((0..2000).map(|_| random.u64(..5000)).chain([1 << 41]));
        numbers.iter().for_each(|number| ranges.add(*number));
        assert_eq!(ranges.ranges.len(), MAX_RANGES);
        for number in (0..5000).chain([1 << 41]) {
            let free = ranges.step_over(number).unwrap();
            assert!(!numbers.contains(&free) && (number..number + 5001).contains(&free));
        }
    }

    #[test]
    fn a_counter_skips_once_what_may_have_been_forgotten() {
        let next = |epoch: Epoch, counter, floor| epoch.advance(counter, floor, 0).unwrap();
        let old = next(Epoch::default(), Counter::default(), 40);
        assert_eq!(old, Counter { last: 41, history: None });

        let twice = Epoch::default().after_rollback().after_rollback();
        let skipped = next(twice, old, 0);
        assert_eq!([skipped.last, next(twice, skipped, 0).last], [2090, 2091]);

        let restored = Epoch::after_loss();
        let jumped = next(restored, skipped, 0);
        assert!(jumped.last > 1_000_000 && next(restored, Counter::default(), 0).last > 1_000_000);
        assert_eq!(next(restored, jumped, 40).last, jumped.last + 1);
        assert!(next(restored, jumped, 1 << 40).last > (1 << 40) + 1_000_000);
    }
}
