//! What one stream asks of one node, cycle by cycle.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_protocol::{ByteSize, Cycle, FailureDomain, Resource};

/// An amount of a resource: microseconds of a disk, the CPU or the link, or KiB of a buffer.
///
/// It is a bare integer so that the loops over a cycle table vectorise.
pub(super) type Amount = u32;

pub(super) fn time_amount(time: Duration) -> Amount {
    Amount::try_from(time.as_nanos().div_ceil(1000)).unwrap_or(Amount::MAX)
}

pub(super) fn size_amount(size: ByteSize) -> Amount {
    Amount::try_from(size.0.div_ceil(1024)).unwrap_or(Amount::MAX)
}

/// Where a demand lies in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Placement {
    /// The cycle of offset 0.
    pub(super) start: Cycle,
    /// The cycle that takes whatever would fall before it.
    pub(super) opening: Cycle,
}

impl Placement {
    /// The first cycle that `column` touches, the amount in that cycle, and the amounts in those after it.
    pub(super) fn lay(self, column: &[Amount]) -> (Cycle, Amount, &[Amount]) {
        let folded = usize::try_from(self.opening.since(self.start) + 1).unwrap_or(usize::MAX);
        let (head, tail) = column.split_at(folded.min(column.len()));
        (self.start.max(self.opening), head.iter().fold(0, |sum, amount| amount.saturating_add(sum)), tail)
    }
}

/// What a stream asks of one resource. Each column is indexed by the offset from the start cycle.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Load {
    /// While nothing has failed.
    pub(super) normal: Vec<Amount>,
    /// In addition, while a failure domain is lost.
    pub(super) takeover: BTreeMap<FailureDomain, Vec<Amount>>,
    /// In every cycle, with no end.
    pub(super) constant: Amount,
}

impl Load {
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

/// Adds `amount` at `offset`, lengthening the column as needed.
pub(super) fn add_at(column: &mut Vec<Amount>, offset: usize, amount: Amount) {
    if column.len() <= offset {
        column.resize(offset + 1, 0);
    }
    column[offset] = column[offset].saturating_add(amount);
}

/// What a stream asks of each of a node's resources.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Demand(pub(super) BTreeMap<Resource, Load>);

impl Demand {
    pub(super) fn of(&mut self, resource: Resource) -> &mut Load {
        self.0.entry(resource).or_default()
    }

    /// The number of cycles that it spans.
    pub(super) fn len(&self) -> usize {
        self.0.values().map(Load::len).max().unwrap_or(0)
    }

    /// What a paused stream holds: the mean of each column, with the largest takeover, in every cycle.
    pub(super) fn mean(&self) -> Self {
        let mean = |column: &Vec<Amount>| {
            let total: u64 = column.iter().copied().map(u64::from).sum();
            total.div_ceil(column.len().max(1) as u64) as Amount
        };
        self.constants(|load| {
            let takeover = load.takeover.values().map(mean).max().unwrap_or(0);
            load.constant.saturating_add(mean(&load.normal)).saturating_add(takeover)
        })
    }

    /// What a stream that reads nothing still holds: a gateway's buffer.
    pub(super) fn at_rest(&self) -> Self {
        self.constants(|load| load.constant)
    }

    fn constants(&self, amount: impl Fn(&Load) -> Amount) -> Self {
        let constant = |load| Load { constant: amount(load), ..Load::default() };
        Self(self.0.iter().map(|(resource, load)| (*resource, constant(load))).collect())
    }
}
