//! One resource's reservations in every coming cycle.

use std::collections::BTreeMap;

use cadmus_protocol::{Cycle, FailureDomain, StartSet};

use super::demand::{Amount, CyclePlacement, ResourceLoad, mean};

/// The cycles over which a load must fit on average: several turns of the widest striping group.
const AVERAGED: u64 = 32;

/// What is reserved of one resource in each cycle, normally and if each failure domain is lost.
#[derive(Debug, Default)]
pub(super) struct CycleTable {
    /// The cycle of index 0 in every column.
    base: Cycle,
    /// The sum of all loads. Columns end at their last amount above zero.
    reserved: ResourceLoad,
}

impl CycleTable {
    /// Forgets the cycles before `present`.
    pub(super) fn advance(&mut self, present: Cycle) {
        let gone = usize::try_from(present.since(self.base)).unwrap_or(usize::MAX);
        // Shifting takes time in proportion to the table's length, so it is done only when an eighth has expired.
        if gone > self.reserved.len() / 8 {
            self.base = present;
            self.for_each_column(|column| drop(column.drain(..gone.min(column.len()))));
        }
    }

    pub(super) fn add(&mut self, load: &ResourceLoad, at: CyclePlacement) {
        self.combine(load, at, Amount::saturating_add);
    }

    pub(super) fn remove(&mut self, load: &ResourceLoad, at: CyclePlacement) {
        self.combine(load, at, Amount::saturating_sub);
    }

    fn combine(
        &mut self,
        load: &ResourceLoad,
        at: CyclePlacement,
        operation: impl Fn(Amount, Amount) -> Amount,
    ) {
        self.reserved.constant = operation(self.reserved.constant, load.constant);
        self.reserved.relayed = operation(self.reserved.relayed, load.relayed);
        let takeovers = load.takeover.iter().map(|(domain, column)| (Some(*domain), column));
        for (lost, column) in takeovers.chain([(None, &load.normal)]).filter(|(_, column)| !column.is_empty())
        {
            let (first, head, tail) = at.lay(column);
            let index = first.since(self.base) as usize;
            let forgotten = self.base.since(first) as usize;
            let target = self.reserved.column(lost);
            target.resize(target.len().max(index + 1 + tail.len()), 0);
            for (total, amount) in target[index..].iter_mut().zip([head].iter().chain(tail).skip(forgotten)) {
                *total = operation(*total, *amount);
            }
        }
        self.for_each_column(|column| {
            column.truncate(column.iter().rposition(|amount| *amount > 0).map_or(0, |last| last + 1))
        });
    }

    fn for_each_column(&mut self, change: impl Fn(&mut Vec<Amount>)) {
        for column in self.reserved.takeover.values_mut().chain([&mut self.reserved.normal]) {
            change(column);
            column.shrink_to(2 * column.len());
        }
        self.reserved.takeover.retain(|_, column| !column.is_empty());
    }

    /// What streams have reserved in `cycle`, without the fault reserve.
    pub(super) fn normal(&self, cycle: Cycle) -> Amount {
        self.at(&self.reserved.normal, cycle).saturating_add(self.reserved.constant)
    }

    /// What must be kept free in `cycle` to cover a failure.
    ///
    /// Only one domain is assumed to fail, so this is the largest takeover and not their sum.
    pub(super) fn fault_reserve(&self, cycle: Cycle) -> Amount {
        self.reserved.takeover.values().map(|column| self.at(column, cycle)).max().unwrap_or(0)
    }

    /// What the viewers of this node's gateway have reserved in the mean cycle.
    pub(super) fn relayed(&self) -> Amount {
        self.reserved.relayed
    }

    fn at(&self, column: &[Amount], cycle: Cycle) -> Amount {
        column.get(cycle.since(self.base) as usize).copied().unwrap_or(0)
    }

    /// Those of `candidates` from which `load` stays within `budget` in every cycle that it adds to.
    pub(super) fn start_set(
        &self,
        load: &ResourceLoad,
        candidates: StartSet,
        opening: Cycle,
        budget: Amount,
    ) -> StartSet {
        let Some(last) = candidates.iter().last() else { return candidates };
        let constant = self.reserved.constant.saturating_add(load.constant);
        let opening = opening.max(self.base);
        let cycles = last.since(opening) as usize + load.len() + 1;
        // A load with no end adds to every cycle of the table.
        let taken = ReservedTotals::new(
            self,
            load,
            opening,
            if load.constant > 0 { cycles.max(self.reserved.len()) } else { cycles },
        );
        let everywhere =
            if load.constant > 0 { taken.with_reserve.iter().copied().fold(0, Amount::max) } else { 0 };
        candidates.narrow(|start| {
            let (in_opening, later) = taken.peaks(load, CyclePlacement { start, opening });
            // The opening cycle's load is a one-off, so it is left out of the fill that ranks the candidates.
            let fill =
                if later == 0 { 0.0 } else { f64::from(later.saturating_add(constant)) / f64::from(budget) };
            (in_opening.max(later).max(everywhere).saturating_add(constant) <= budget).then_some(fill)
        })
    }

    /// All of `candidates` if `load` stays within `budget` on average, but for those whose opening does not fit.
    ///
    /// While domains are `lost`, their takeover counts, and nothing is kept for a second failure.
    pub(super) fn start_set_on_average(
        &self,
        load: &ResourceLoad,
        candidates: StartSet,
        opening: Cycle,
        budget: Amount,
        lost: &[FailureDomain],
    ) -> StartSet {
        let taken = |cycle| {
            let takeovers = lost.iter().filter_map(|domain| self.reserved.takeover.get(domain));
            let in_use = takeovers.map(|column| self.at(column, cycle)).max().unwrap_or(0);
            let takeover = if lost.is_empty() { self.fault_reserve(cycle) } else { in_use };
            self.normal(cycle).saturating_add(takeover).saturating_add(load.constant)
        };
        let coming = Vec::from_iter((1..=AVERAGED).map(|ahead| taken(opening + ahead)));
        let fits = mean(&coming).saturating_add(mean(&load.normal)) <= budget;
        candidates.narrow(|start| {
            let (first, head, tail) = CyclePlacement { start, opening }.lay(&load.normal);
            let added = (0..AVERAGED).zip([head].into_iter().chain(tail.iter().copied()));
            let raised = added.filter(|(_, amount)| *amount > 0);
            let peak = raised.map(|(ahead, amount)| taken(first + ahead).saturating_add(amount)).max();
            let opens = start >= opening || head == 0 || taken(opening).saturating_add(head) <= budget;
            (fits && opens).then(|| f64::from(peak.unwrap_or(0)) / f64::from(budget))
        })
    }
}

/// The total reserved in each cycle from the opening on, computed once for all candidates.
struct ReservedTotals {
    /// By normal load and the present fault reserve.
    with_reserve: Vec<Amount>,
    /// By normal load and the takeover of each domain that the new load covers.
    with_takeover: BTreeMap<FailureDomain, Vec<Amount>>,
}

impl ReservedTotals {
    fn new(table: &CycleTable, load: &ResourceLoad, opening: Cycle, cycles: usize) -> Self {
        let from = opening.since(table.base) as usize;
        let plus = |taken: &[Amount], column: &[Amount]| {
            let mut taken = taken.to_vec();
            for (taken, more) in taken.iter_mut().zip(column.get(from..).unwrap_or_default()) {
                *taken = taken.saturating_add(*more);
            }
            taken
        };
        let normal = plus(&vec![0; cycles], &table.reserved.normal);
        let mut with_reserve = normal.clone();
        let mut with_takeover: BTreeMap<_, _> =
            load.takeover.keys().map(|domain| (*domain, normal.clone())).collect();
        for (domain, column) in &table.reserved.takeover {
            let taken = plus(&normal, column);
            with_reserve.iter_mut().zip(&taken).for_each(|(most, taken)| *most = (*most).max(*taken));
            with_takeover.entry(*domain).and_modify(|entry| *entry = taken);
        }
        Self { with_reserve, with_takeover }
    }

    /// The most that would be taken in a cycle that `load` adds to: in the opening cycle, and in any later one.
    fn peaks(&self, load: &ResourceLoad, at: CyclePlacement) -> (Amount, Amount) {
        let (first, normal_head, normal_tail) = at.lay(&load.normal);
        let index = first.since(at.opening) as usize;
        let raised = |taken: Amount, more: Amount| if more == 0 { 0 } else { taken.saturating_add(more) };
        let peaks = |(taken, takeover): (&Vec<Amount>, &[Amount])| {
            let (_, head, tail) = at.lay(takeover);
            let taken = &taken[index..];
            let both = tail.len().min(normal_tail.len());
            let together = taken[1..].iter().zip(normal_tail.iter().zip(tail));
            let together =
                together.map(|(taken, (normal, takeover))| raised(*taken, normal.saturating_add(*takeover)));
            let alone = taken[1 + both..].iter().zip(if tail.len() > both {
                &tail[both..]
            } else {
                &normal_tail[both..]
            });
            let later = together
                .fold(0, Amount::max)
                .max(alone.map(|(taken, more)| raised(*taken, *more)).fold(0, Amount::max));
            let head = raised(taken[0], head.saturating_add(normal_head));
            if index == 0 { (head, later) } else { (0, later.max(head)) }
        };
        let takeovers = self.with_takeover.values().zip(load.takeover.values().map(Vec::as_slice));
        takeovers
            .chain([(&self.with_reserve, &[][..])])
            .map(peaks)
            .fold((0, 0), |most, next| (most.0.max(next.0), most.1.max(next.1)))
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::NodeId;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const NOW: Cycle = Cycle(100);

    fn table() -> CycleTable {
        let mut table = CycleTable::default();
        table.advance(NOW);
        table
    }

    fn at(start: u64) -> CyclePlacement {
        CyclePlacement { start: Cycle(start), opening: NOW }
    }

    fn load(normal: &[Amount], takeovers: &[(u32, &[Amount])]) -> ResourceLoad {
        let takeover =
            takeovers.iter().map(|(node, column)| (FailureDomain::Node(NodeId(*node)), column.to_vec()));
        ResourceLoad { normal: normal.to_vec(), takeover: takeover.collect(), ..ResourceLoad::default() }
    }

    #[test]
    fn fault_reserve_is_the_largest_takeover_and_not_their_sum() {
        let mut table = table();
        table.add(&load(&[1], &[(1, &[3]), (2, &[4])]), at(100));
        table.add(&load(&[1], &[(1, &[3])]), at(100));
        assert_eq!((table.normal(NOW), table.fault_reserve(NOW)), (2, 6));
    }

    #[test]
    fn reads_before_the_opening_are_reserved_in_it() {
        let mut table = table();
        table.add(&load(&[1, 2, 4, 8], &[]), at(98));
        assert_eq!([100, 101, 102].map(|cycle| table.normal(Cycle(cycle))), [7, 8, 0]);
    }

    fn any_load() -> impl Strategy<Value = (ResourceLoad, u64)> {
        let column = || proptest::collection::vec(0..4u32, 0..12);
        (column(), column(), column(), 1..3u32, 0..2u32, 96..106u64).prop_map(
            |(normal, first, second, node, constant, start)| {
                (ResourceLoad { constant, ..load(&normal, &[(node, &first), (node + 1, &second)]) }, start)
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn start_set_holds_exactly_the_starts_that_keep_every_cycle_in_budget(loads in proptest::collection::vec(any_load(), 1..12)) {
            const BUDGET: Amount = 16;
            let mut table = table();
            for (load, start) in loads {
                let starts = table.start_set(&load, StartSet::consecutive(Cycle(96), 10), NOW, BUDGET);
                for candidate in 96..106 {
                    table.add(&load, at(candidate));
                    let within = (100..130).map(Cycle).all(|cycle| table.normal(cycle) + table.fault_reserve(cycle) <= BUDGET);
                    prop_assert_eq!(starts.iter().any(|cycle| cycle.0 == candidate), within);
                    table.remove(&load, at(candidate));
                }
                if starts.iter().any(|cycle| cycle.0 == start) {
                    table.add(&load, at(start));
                }
            }
        }

        #[test]
        fn removing_every_load_leaves_nothing_however_time_moves(loads in proptest::collection::vec(any_load(), 1..12)) {
            let mut table = table();
            loads.iter().for_each(|(load, start)| table.add(load, at(*start)));
            for (step, (load, start)) in (0..).zip(&loads) {
                table.advance(NOW + step);
                table.remove(load, at(*start));
            }
            prop_assert_eq!(table.reserved, ResourceLoad::default());
        }
    }
}
