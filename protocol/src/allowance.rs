//! Holds a stream that has no read table to what it has reserved in each cycle.

use std::collections::BTreeMap;

use crate::Cycle;
use crate::messages::link::Claim;

/// Gives each request the first cycle in which the stream's reservation has room for it.
///
/// A stream that asks for more than it reserved thus gets later cycles or the slack, and never another's time.
#[derive(Clone, Debug)]
pub struct Allowance {
    per_cycle: u64,
    used: BTreeMap<Cycle, u64>,
}

/// A part of an [`Allowance`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The cycle in which it is reserved.
    pub cycle: Cycle,
    amount: u64,
}

impl Allowance {
    /// How many cycles' worth may wait at once.
    pub const HORIZON: u64 = 8;

    /// An allowance of `per_cycle` blocks, bytes or syncs.
    pub fn new(per_cycle: u64) -> Self {
        Self { per_cycle, used: BTreeMap::new() }
    }

    /// Takes `amount` in `first` or a later cycle. Nothing if every cycle up to the horizon is full.
    pub fn take(&mut self, amount: u64, first: Cycle, present: Cycle) -> Option<Grant> {
        self.used.retain(|cycle, _| *cycle >= present);
        let amount = amount.min(self.per_cycle);
        let has_room = |cycle: &Cycle| self.used.get(cycle).unwrap_or(&0) + amount <= self.per_cycle;
        let cycle = (first.max(present).0..=(present + Self::HORIZON).0).map(Cycle).find(has_room)?;
        *self.used.entry(cycle).or_default() += amount;
        Some(Grant { cycle, amount })
    }

    /// Notes that the work is done. What the slack did well ahead of its cycle is not counted.
    pub fn settle(&mut self, grant: Grant, present: Cycle) {
        if let Some(used) = self.used.get_mut(&grant.cycle).filter(|_| grant.cycle > present + 1) {
            *used = used.saturating_sub(grant.amount);
        }
    }
}

impl Grant {
    /// Its claim on a disk or a link: at the head of its cycle if that is near, and in either case sooner if it can.
    pub fn claim(self, present: Cycle) -> Claim {
        if self.cycle <= present + 1 {
            Claim::Opening { cycle: self.cycle.max(present), slot: 0 }
        } else {
            Claim::Early(self.cycle)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Cycle = Cycle(100);

    #[test]
    fn what_exceeds_a_cycle_goes_to_later_ones_and_then_is_turned_away() {
        let mut allowance = Allowance::new(2);
        let cycles: Vec<u64> =
            std::iter::from_fn(|| allowance.take(1, NOW + 1, NOW)).map(|grant| grant.cycle.0).collect();
        assert_eq!(cycles, (101..=108).flat_map(|cycle| [cycle; 2]).collect::<Vec<_>>());
    }

    #[test]
    fn only_work_done_well_ahead_in_the_slack_is_given_back() {
        let mut allowance = Allowance::new(1);
        let mut take_and_do = || {
            let grant = allowance.take(1, NOW + 1, NOW).unwrap();
            allowance.settle(grant, NOW);
            grant.claim(NOW)
        };
        assert_eq!(take_and_do(), Claim::Opening { cycle: Cycle(101), slot: 0 });
        assert_eq!([take_and_do(), take_and_do()], [Claim::Early(Cycle(102)); 2]);
    }
}
