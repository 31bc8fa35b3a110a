//! What one admission of a stream reads: a title from some byte on, or a list of blocks in any order.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BlockNo, CycleLength, Error, Result, Speed, StoredFile, StripedObject, Timetable};

/// A place in the order in which a stream reads its blocks. On an onward route it is the block's own number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Step(pub u32);

impl Step {
    /// The step after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// The blocks of one admission, and when each is due.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Route {
    /// The title's bytes in order, due as its timetable says.
    Onward {
        /// The byte at which play starts. The block that holds it is the first to be sent.
        offset: u64,
        /// How fast to play.
        speed: Speed,
    },
    /// Chosen blocks, as a scan reads them.
    Listed {
        /// The blocks.
        list: Arc<BlockList>,
        /// The first to be sent.
        from: Step,
    },
}

/// Blocks of one of a title's objects, in the order in which they are wanted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockList {
    /// Whether they are blocks of the index object, which holds the key-frame companion, and not of the data.
    pub in_index: bool,
    /// One for each step. No block comes twice, and the times never fall.
    pub stops: Vec<Stop>,
}

/// One entry of a [`BlockList`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stop {
    /// The block.
    pub block: BlockNo,
    /// When it is due, in milliseconds from any moment before the first.
    pub due_millis: u32,
}

impl Route {
    /// The object of `title` that it reads.
    pub fn object<'a>(&self, title: &'a StoredFile) -> Result<&'a StripedObject> {
        match self {
            Self::Listed { list, .. } if list.in_index => {
                title.index().ok_or_else(|| Error::invalid("the title has no index object"))
            }
            Self::Onward { .. } | Self::Listed { .. } => Ok(&title.data),
        }
    }

    /// How fast it reads blocks, beside normal play of `title`.
    pub fn speed(&self, title: &StoredFile) -> Speed {
        let stops = match self {
            Self::Onward { speed, .. } => return *speed,
            Self::Listed { list, from } => list.stops_from(*from),
        };
        let (Some(media), [first, .., last]) = (&title.media, stops) else { return Speed::NORMAL };
        let turn = media.duration / title.data.block_count().max(1);
        let time = Duration::from_millis(last.due_millis.saturating_sub(first.due_millis).into());
        Speed::of(turn.saturating_mul(stops.len() as u32 - 1), time)
    }
}

impl BlockList {
    /// The most stops in one list, which then still fits in a message from a client.
    pub const MAX_STOPS: usize = 100_000;

    /// Checks a list that came from a client against the object that it is to read.
    pub fn check(&self, object: &StripedObject) -> Result<()> {
        if !(1..=Self::MAX_STOPS).contains(&self.stops.len()) {
            return Err(Error::Invalid(format!("a route lists from 1 to {} blocks", Self::MAX_STOPS)));
        }
        if !self.stops.is_sorted_by_key(|stop| stop.due_millis) {
            return Err(Error::invalid("a route lists its blocks in the order in which they are due"));
        }
        let mut blocks: Vec<BlockNo> = self.stops.iter().map(|stop| stop.block).collect();
        blocks.sort_unstable();
        if let Some(beyond) = blocks.last().filter(|last| last.0 >= object.block_count()) {
            return Err(Error::Invalid(format!("{} has no block {beyond}", object.id)));
        }
        match blocks.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => Err(Error::Invalid(format!("a route lists block {} twice", pair[0]))),
            None => Ok(()),
        }
    }

    /// The stops from `step` on.
    pub fn stops_from(&self, step: Step) -> &[Stop] {
        self.stops.get(step.0 as usize..).unwrap_or_default()
    }

    /// The displayed set: how many blocks fall due in each cycle when play starts at step `from`.
    pub fn displayed_set(&self, from: Step, cycle: CycleLength) -> Result<Vec<u32>> {
        let stops = self.stops_from(from);
        let origin = stops.first().ok_or_else(|| Error::invalid("the route starts past its end"))?.due_millis;
        let mut displayed = Vec::new();
        for stop in stops {
            let slot = cycle.whole_in(Duration::from_millis(stop.due_millis.saturating_sub(origin).into()));
            if slot >= Timetable::MAX_CYCLES {
                return Err(Error::Invalid(format!(
                    "a route lasts at most {} cycles",
                    Timetable::MAX_CYCLES
                )));
            }
            displayed.resize(displayed.len().max(slot as usize + 1), 0);
            displayed[slot as usize] += 1;
        }
        Ok(displayed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BlockSize, ByteSize, Layout, ObjectId, ServerId, codec};

    fn list(stops: impl IntoIterator<Item = (u32, u32)>) -> BlockList {
        let stop = |(block, due_millis)| Stop { block: BlockNo(block), due_millis };
        BlockList { in_index: false, stops: stops.into_iter().map(stop).collect() }
    }

    #[test]
    fn a_list_that_makes_no_sense_is_refused_with_the_cause() {
        let object = StripedObject {
            id: ObjectId(1),
            size: ByteSize(10 * BlockSize::PLAIN.size().0),
            block_size: BlockSize::PLAIN,
            layout: Layout::single(vec![ServerId::new(1, 1)]).unwrap(),
            missing: Vec::new(),
        };
        let fault = |list: BlockList| list.check(&object).unwrap_err().to_string();
        assert_eq!(list([(9, 0), (2, 0), (5, 7)]).check(&object), Ok(()));
        assert!(fault(list([])).contains("from 1 to 100000"));
        assert!(fault(list((0..=100_000).map(|block| (block, 0)))).contains("from 1 to 100000"));
        assert!(fault(list([(1, 5), (2, 4)])).contains("in the order"));
        assert!(fault(list([(10, 0), (1, 0)])).contains("no block 10"));
        assert!(fault(list([(3, 0), (1, 0), (3, 1)])).contains("block 3 twice"));
    }

    #[test]
    fn the_displayed_set_counts_from_the_first_step_and_is_bounded() {
        let displayed = |list: BlockList, from| list.displayed_set(Step(from), CycleLength::default());
        let stops = [(9, 0), (8, 600), (4, 1500), (2, 3600)];
        assert_eq!(displayed(list(stops), 0).unwrap(), [2, 1, 0, 1]);
        assert_eq!(displayed(list(stops), 1).unwrap(), [2, 0, 0, 1]);
        assert!(displayed(list(stops), 4).is_err());
        assert!(displayed(list([(0, 0), (1, u32::MAX)]), 0).is_err());
    }

    #[test]
    fn the_longest_list_encodes_in_under_a_mebibyte() {
        let longest = list(vec![(BlockNo::LIMIT, u32::MAX); BlockList::MAX_STOPS]);
        assert!(codec::encode(&longest).unwrap().len() < (1 << 20) - 1024);
    }
}
