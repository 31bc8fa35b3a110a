//! A feed: one server's reads of a title, done once and kept for all the streams that share them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Block, BlockNo, Cycle, Read, Result};
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, Shared};
use tokio::task::JoinHandle;

use super::parts::{Assignment, ServerResources};

/// Tells apart a node's feeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FeedId(pub(crate) u64);

/// When a feed reads, and for how many cycles it keeps each block.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FeedPlan {
    pub(crate) id: FeedId,
    pub(crate) start: Cycle,
    pub(crate) opening: Cycle,
    pub(crate) retention: u64,
}

type SharedRead = Shared<LocalBoxFuture<'static, Result<Block>>>;

/// A read that goes ahead whether or not a member waits for it yet, and is cancelled when dropped.
struct CachedRead {
    reading: SharedRead,
    until: Cycle,
    task: JoinHandle<()>,
}

impl Drop for CachedRead {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub(super) struct Feed {
    resources: Rc<ServerResources>,
    /// The assignment of any one member, since all have the same piece and table.
    assignment: Assignment,
    plan: FeedPlan,
    /// How many of the table's primary reads have been handed to the disk's schedule.
    planned: Cell<usize>,
    /// A backup is keyed by its cycle too, since each cycle's members have a fault reserve of their own.
    kept: RefCell<BTreeMap<(BlockNo, Option<Cycle>), CachedRead>>,
}

impl Feed {
    pub(super) fn new(resources: Rc<ServerResources>, assignment: Assignment, plan: FeedPlan) -> Self {
        Self { resources, assignment, plan, planned: Cell::new(0), kept: RefCell::default() }
    }

    /// Schedules the reads up to cycle `last`, and drops blocks whose retention has ended.
    pub(super) fn plan_through(&self, last: Cycle) {
        let FeedPlan { start, opening, retention, .. } = self.plan;
        let present = self.assignment.pacing.cycle.cycle_at(self.resources.now());
        let mut kept = self.kept.borrow_mut();
        kept.retain(|_, read| read.until >= present);
        let cycle_of = |read: &Read| start + u64::from(read.slot);
        let unplanned = &self.assignment.table.primary[self.planned.get()..];
        let due = &unplanned[..unplanned.partition_point(|read| cycle_of(read) <= last)];
        self.planned.set(self.planned.get() + due.len());
        // Reads whose cycle has passed, as after a stall, are skipped here and done in the slack on request.
        for read in due.iter().filter(|read| cycle_of(read).max(opening) >= present) {
            let cycle = cycle_of(read);
            let claim = if cycle < opening {
                Claim::Opening { cycle: opening, slot: read.slot }
            } else {
                Claim::Reserved(cycle)
            };
            kept.insert((read.block, None), self.begin(read.block, claim, cycle + retention));
        }
    }

    /// A primary block, when the feed has read it.
    pub(super) fn primary(&self, read: Read) -> SharedRead {
        self.join(
            (read.block, None),
            Claim::Slack(Urgency::Prompt),
            self.plan.start + u64::from(read.slot) + self.plan.retention,
        )
    }

    /// A backup that is reserved in `cycle`, read once for all who ask.
    pub(super) fn backup(&self, block: BlockNo, cycle: Cycle, claim: Claim) -> SharedRead {
        self.join((block, Some(cycle)), claim, cycle + 1)
    }

    fn join(&self, key: (BlockNo, Option<Cycle>), claim: Claim, until: Cycle) -> SharedRead {
        self.kept.borrow_mut().entry(key).or_insert_with(|| self.begin(key.0, claim, until)).reading.clone()
    }

    fn begin(&self, block: BlockNo, claim: Claim, until: Cycle) -> CachedRead {
        let parts = &self.resources.parts;
        let piece = self.assignment.piece.clone();
        let disk = parts.disk.clone();
        let node = parts.runtime.peer();
        let read = async move {
            disk.read(disk.turn_to_read(&piece, block, claim, node).await?, &piece, block).await
        };
        let reading = read.boxed_local().shared();
        CachedRead { task: actix::spawn(reading.clone().map(drop)), reading, until }
    }
}
