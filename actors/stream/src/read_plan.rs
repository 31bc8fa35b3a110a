//! What one admission of a stream asks of each node.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cadmus_protocol::messages::admission::Relay;
use cadmus_protocol::{
    BlockList, BlockNo, BlockSize, ByteSize, ClusterTime, Cycle, DiskNo, Error, FailureDomain, NodeId,
    ObjectId, Pacing, ReadTable, Result, ServerId, Speed, StartSet, Step, StripedObject, Timetable,
};

use crate::Smoothing;

/// A route, smoothed and split among its servers.
#[derive(Debug)]
pub(crate) struct ReadPlan {
    pub(crate) pacing: Pacing,
    pub(crate) object: ObjectId,
    pub(crate) from: Step,
    pub(crate) displayed: Vec<u32>,
    pub(crate) read: Vec<u32>,
    tables: BTreeMap<ServerId, ReadTable>,
    block_size: BlockSize,
    buffer: ByteSize,
}

impl ReadPlan {
    /// The most that one stream may ask its client to hold.
    const MAX_BUFFER: ByteSize = ByteSize::mib(1024);

    /// The read plan of a title from block `from` to its end.
    pub(crate) fn onward(
        object: &StripedObject,
        timetable: &Timetable,
        from: BlockNo,
        speed: Speed,
        pacing: Pacing,
    ) -> Result<Self> {
        if timetable.block_count() != object.block_count() {
            return Err(Error::NotPlayable("its index does not match its blocks".to_owned()));
        }
        let displayed_set =
            if pacing.mid_block { Timetable::displayed_set_within } else { Timetable::displayed_set };
        let displayed = displayed_set(timetable, from, speed, pacing.cycle)?;
        Self::new(object, Step(from.0), (from.0..).map(BlockNo), displayed, pacing)
    }

    /// The read plan of a client's own list, from step `from` on.
    pub(crate) fn listed(
        object: &StripedObject,
        list: &BlockList,
        from: Step,
        pacing: Pacing,
    ) -> Result<Self> {
        list.check(object)?;
        let displayed = list.displayed_set(from, pacing.cycle)?;
        Self::new(object, from, list.stops_from(from).iter().map(|stop| stop.block), displayed, pacing)
    }

    fn new(
        object: &StripedObject,
        from: Step,
        blocks: impl Iterator<Item = BlockNo>,
        displayed: Vec<u32>,
        pacing: Pacing,
    ) -> Result<Self> {
        let read = Smoothing::for_displayed(&displayed).read_set(&displayed).map_err(Error::invalid)?;
        let buffer =
            ByteSize(u64::from(pacing.buffer_blocks(&displayed, &read)) * object.block_size.size().0);
        let tables = ReadTable::split_listed(&read, blocks, &object.layout);
        let block_size = object.block_size;
        let object = object.id;
        let plan = Self { pacing, object, from, displayed, read, tables, block_size, buffer };
        if buffer > Self::MAX_BUFFER {
            let too_fast = || Error::NotPlayable(format!("its player would have to hold {buffer} at once"));
            return Err(plan.badly_interleaved().unwrap_or_else(too_fast));
        }
        Ok(plan)
    }

    /// The advice for a title of which a large part is due at once, as when its tracks lie one after the other.
    pub(crate) fn badly_interleaved(&self) -> Option<Error> {
        let total: u64 = self.displayed.iter().copied().map(u64::from).sum();
        let peak = u64::from(*self.displayed.iter().max()?);
        (peak > 16 && peak * self.displayed.len() as u64 > 16 * total).then(|| {
            Error::NotPlayable(format!(
                "{} of it is due at once, as when tracks are stored one after the other; remux it with `ffmpeg -i IN -map 0 -c copy OUT`",
                ByteSize(peak * self.block_size.size().0)
            ))
        })
    }

    /// Leaves out all that is read before `slot`.
    pub(crate) fn skip_to(&mut self, slot: u32) {
        self.read.iter_mut().take(slot as usize).for_each(|count| *count = 0);
        for table in self.tables.values_mut() {
            for reads in table.backups.values_mut().chain([&mut table.primary]) {
                reads.retain(|read| read.slot >= slot);
            }
        }
    }

    /// The read tables of a node's servers, without those that are `absent`.
    pub(crate) fn tables_of(&self, node: NodeId, absent: &BTreeSet<ServerId>) -> Vec<(DiskNo, ReadTable)> {
        let present =
            self.tables.iter().filter(|(server, _)| server.node == node && !absent.contains(server));
        let domains =
            absent.iter().flat_map(|server| [FailureDomain::Node(server.node), FailureDomain::Disk(*server)]);
        present
            .map(|(server, table)| {
                (server.disk, ReadTable { absent: domains.clone().collect(), ..table.clone() })
            })
            .collect()
    }

    /// What a gateway that receives the stream must reserve.
    pub(crate) fn relay(&self) -> Relay {
        Relay { read: self.read.clone(), block_size: self.block_size, buffer: self.buffer }
    }
}

/// The first cycle that a reservation made at `now` can count on, allowing for the messages still to be sent.
pub(crate) fn opening_cycle(pacing: Pacing, now: ClusterTime) -> Cycle {
    pacing.cycle.cycle_at(now + Duration::from_millis(20)) + 1
}

/// The start cycles worth trying for a stream that is wanted at `origin`: first those that need an opening, and
/// then enough that need none to try each phase of the striping group.
pub(crate) fn candidates(pacing: Pacing, origin: ClusterTime, opening: Cycle) -> StartSet {
    const WITHOUT_OPENING: u64 = 8;
    let earliest = pacing.start_for(origin);
    StartSet::consecutive(earliest, opening.since(earliest) + WITHOUT_OPENING)
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::{Copies, CycleLength, Layout, TimedBytes};

    use super::*;

    #[test]
    fn tracks_stored_one_after_the_other_get_advice_to_remux() {
        let size = ByteSize::mib(4096);
        let block_size = BlockSize::MAX;
        let layout = Layout::single(vec![ServerId::new(1, 1)]).unwrap();
        let object = StripedObject { id: ObjectId(1), size, block_size, layout, missing: Vec::new() };
        let runs = (0..2048).map(|block| TimedBytes {
            offset: block << 21,
            size: block_size.size(),
            due: Duration::from_secs(block % 1024),
        });
        let timetable = Timetable::from_runs(runs, size, block_size).unwrap();
        let pacing =
            Pacing { cycle: CycleLength::default(), copies: Copies::One, relayed: false, mid_block: false };
        let error = ReadPlan::onward(&object, &timetable, BlockNo(0), Speed::NORMAL, pacing).unwrap_err();
        assert!(
            error.to_string().contains("2.0 GiB of it is due at once") && error.to_string().contains("remux"),
            "{error}"
        );
    }
}
