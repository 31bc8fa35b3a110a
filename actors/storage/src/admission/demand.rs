//! What one stream asks of one node, cycle by cycle.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_protocol::{ByteSize, Cycle, FailureDomain, Resource, Speed};

/// An amount of a resource: microseconds of a disk, the CPU or the link, or KiB of a buffer.
///
/// It is a bare integer so that the loops over a cycle table vectorise.
pub(super) type Amount = u32;

pub(super) fn time_amount(time: Duration) -> Amount {
    Amount::try_from(time.as_nanos().div_ceil(1000)).unwrap_or(Amount::MAX)
}

pub(super) fn amount_time(amount: Amount) -> Duration {
    Duration::from_micros(amount.into())
}

pub(super) fn size_amount(size: ByteSize) -> Amount {
    Amount::try_from(size.0.div_ceil(1024)).unwrap_or(Amount::MAX)
}

/// The cycles onto which a demand's offsets are mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CyclePlacement {
    /// The cycle of offset 0.
    pub(super) start: Cycle,
    /// The first cycle that can be used. Amounts that would fall earlier are added to this one.
    pub(super) opening: Cycle,
}

impl CyclePlacement {
    /// The first cycle that `column` touches, the amount in that cycle, and the amounts in those after it.
    pub(super) fn lay(self, column: &[Amount]) -> (Cycle, Amount, &[Amount]) {
        let folded = usize::try_from(self.opening.since(self.start) + 1).unwrap_or(usize::MAX);
        let (head, tail) = column.split_at(folded.min(column.len()));
        (self.start.max(self.opening), head.iter().fold(0, |sum, amount| amount.saturating_add(sum)), tail)
    }
}

/// What a stream asks of one resource. Each column is indexed by the offset from the start cycle.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct ResourceLoad {
    /// While nothing has failed.
    pub(super) normal: Vec<Amount>,
    /// In addition, while a failure domain is lost.
    pub(super) takeover: BTreeMap<FailureDomain, Vec<Amount>>,
    /// In every cycle, with no end.
    pub(super) constant: Amount,
    /// How much of all that, in the mean cycle, is for passing blocks on to an HTTP viewer.
    pub(super) relayed: Amount,
}

impl ResourceLoad {
    /// The column for normal running, or for the loss of a domain.
    pub(super) fn column(&mut self, lost: Option<FailureDomain>) -> &mut Vec<Amount> {
        match lost {
            None => &mut self.normal,
            Some(domain) => self.takeover.entry(domain).or_default(),
        }
    }

    /// The number of cycles that the columns span.
    pub(super) fn len(&self) -> usize {
        self.takeover.values().map(Vec::len).fold(self.normal.len(), usize::max)
    }
}

/// The mean of a column, rounded up.
pub(super) fn mean(column: &[Amount]) -> Amount {
    let total: u64 = column.iter().copied().map(u64::from).sum();
    total.div_ceil(column.len().max(1) as u64) as Amount
}

/// Adds `amount` at `offset`, lengthening the column as needed.
pub(super) fn add_at(column: &mut Vec<Amount>, offset: usize, amount: Amount) {
    if column.len() <= offset {
        column.resize(offset + 1, 0);
    }
    column[offset] = column[offset].saturating_add(amount);
}

/// What a stream asks of each of a node's resources.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Demand(pub(super) BTreeMap<Resource, ResourceLoad>);

impl Demand {
    pub(super) fn of(&mut self, resource: Resource) -> &mut ResourceLoad {
        self.0.entry(resource).or_default()
    }

    /// The number of cycles that it spans.
    pub(super) fn len(&self) -> usize {
        self.0.values().map(ResourceLoad::len).max().unwrap_or(0)
    }

    /// What a paused stream holds: the mean of each column, with the largest takeover, in every cycle.
    pub(super) fn mean(&self) -> Self {
        self.constants(|load| {
            let takeover = load.takeover.values().map(|column| mean(column)).max().unwrap_or(0);
            load.constant.saturating_add(mean(&load.normal)).saturating_add(takeover)
        })
    }

    /// The least that a stream keeps reserved in slow motion: its mean at normal speed, capped by what it held
    /// `before`.
    pub(super) fn floor(&self, speed: Speed, before: &Self) -> Self {
        let mut floor = self.mean();
        let before = before.mean();
        for (resource, load) in &mut floor.0 {
            let normal = time_amount(speed.stretch(Duration::from_micros(load.constant.into())));
            load.constant = normal.min(before.0.get(resource).map_or(0, |had| had.constant));
        }
        floor
    }

    /// This, raised to the constant terms of `floor` in every cycle in which it is less.
    pub(super) fn at_least(mut self, floor: &Self) -> Self {
        for (resource, least) in &floor.0 {
            let ResourceLoad { normal, takeover, constant, .. } = self.of(*resource);
            let raised = least.constant.saturating_sub(*constant);
            for (offset, amount) in takeover.values_mut().flat_map(|column| column.iter_mut().enumerate()) {
                *amount =
                    amount.saturating_sub(raised.saturating_sub(normal.get(offset).copied().unwrap_or(0)));
            }
            normal.iter_mut().for_each(|amount| *amount = amount.saturating_sub(raised));
            *constant += raised;
        }
        self
    }

    /// What a stream that reads nothing still holds: a gateway's buffer.
    pub(super) fn at_rest(&self) -> Self {
        self.constants(|load| load.constant)
    }

    fn constants(&self, amount: impl Fn(&ResourceLoad) -> Amount) -> Self {
        let constant = |load: &ResourceLoad| {
            let constant = amount(load);
            ResourceLoad { constant, relayed: load.relayed.min(constant), ..ResourceLoad::default() }
        };
        Self(self.0.iter().map(|(resource, load)| (*resource, constant(load))).collect())
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::NodeId;

    use super::*;

    fn demand(normal: &[Amount], takeover: &[Amount], constant: Amount) -> Demand {
        let takeover = [(FailureDomain::Node(NodeId(2)), takeover.to_vec())].into();
        Demand(
            [(Resource::Cpu, ResourceLoad { normal: normal.to_vec(), takeover, constant, relayed: 0 })]
                .into(),
        )
    }

    #[test]
    fn a_floor_is_the_mean_at_normal_speed_but_no_more_than_the_stream_had() {
        let floor = |had| {
            demand(&[8, 0, 0, 0], &[0, 0, 4, 0], 0).floor("0.25".parse().unwrap(), &demand(&[had], &[], 0)).0
                [&Resource::Cpu]
                .constant
        };
        assert_eq!([0, 5, 12, 48].map(floor), [0, 5, 12, 12]);
    }

    #[test]
    fn a_floor_raises_only_the_cycles_below_it_with_or_without_a_failure() {
        let raised = demand(&[8, 0, 3, 3], &[1, 6, 1, 6], 1).at_least(&demand(&[], &[], 6));
        assert_eq!(raised, demand(&[3, 0, 0, 0], &[1, 1, 0, 4], 6));
    }
}
