//! The client buffer of a stream: what arrives, and what its reader is given.

mod ahead;
mod needs;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{
    Block, BlockNo, ClusterTime, Cycle, Error, NodeId, Result, Route, ServerId, Step, StoredFile,
};

use super::order::BlockOrder;
use super::recovery::{Backup, BlockRecovery};
use super::relay::RelayTurns;
use super::schedule::DeliverySchedule;
use crate::stream::report::{BufferLevel, ErrorCounts};

/// The most blocks that are read in the slack at once because they are missing. As many again may be read ahead.
const MAX_FETCHES: usize = 4;

/// How a block reached the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::stream) enum Delivery {
    Primary,
    Backup,
    Fetched,
    ReadAhead(ServerId),
}

/// The next bytes for the reader.
#[derive(Debug)]
pub(in crate::stream) struct Chunk {
    pub(in crate::stream) data: Bytes,
    /// What a gateway shows its link scheduler in order to send them.
    pub(in crate::stream) claim: Claim,
    /// When they are due, unless that has passed already.
    pub(in crate::stream) due: Option<ClusterTime>,
}

/// Something that the buffer needs done.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::stream) enum Need {
    Backup(ServerId, BlockNo),
    /// It is missing, and any copy will do.
    Fetch(BlockNo),
    /// The reader may want it before the schedule brings it.
    ReadAhead(BlockNo),
    /// The reader has fallen so far behind that the buffer would overflow.
    Pause(Attempt),
    /// The reader of a paused stream has gone on.
    Resume(Attempt),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flow {
    /// Admitted and about to be committed.
    Starting,
    Playing,
    /// Without a reservation. It is resumed no sooner than `until`, and only once the reader has moved.
    Paused {
        until: ClusterTime,
        reader_moved: bool,
    },
    Resuming,
}

#[derive(Debug)]
struct Held {
    block: Block,
    /// The server that it was read ahead from, until it has been checked. That is done only when it is needed.
    unchecked_from: Option<ServerId>,
    /// The cycle that was reserved for passing it on. One that was fetched without a reservation has none.
    relay_cycle: Option<Cycle>,
}

#[derive(Debug)]
pub(in crate::stream) struct ReceiveBuffer {
    order: BlockOrder,
    schedule: DeliverySchedule,
    flow: Flow,
    read_ahead: bool,
    /// The reader's position, as an offset in `order`.
    offset: u64,
    /// Whether the reader gets nothing before the origin. It does after a start or a seek, but not after a resume.
    gated: bool,
    reader_waits: bool,
    /// How many blocks the reader has taken since it last jumped, which widens the read-ahead.
    streak: usize,
    /// How far into each cycle blocks are read ahead of the reader's asking.
    phase: Duration,
    /// The last cycle in which blocks were read ahead.
    topped_up: Cycle,
    turns: RelayTurns,
    held: BTreeMap<Step, Held>,
    recoveries: BTreeMap<Step, BlockRecovery>,
    failure: Option<(Step, Error)>,
    pub(super) errors: ErrorCounts,
    /// The copies that have come damaged, until they are reported.
    pub(super) damaged: Vec<(ServerId, BlockNo)>,
}

impl ReceiveBuffer {
    pub(super) fn new(order: BlockOrder, schedule: DeliverySchedule, offset: u64, read_ahead: bool) -> Self {
        Self {
            order,
            schedule,
            flow: Flow::Starting,
            read_ahead,
            offset,
            gated: true,
            reader_waits: false,
            streak: 0,
            phase: Duration::ZERO,
            topped_up: Cycle::default(),
            turns: RelayTurns::default(),
            held: BTreeMap::new(),
            recoveries: BTreeMap::new(),
            failure: None,
            errors: ErrorCounts::default(),
            damaged: Vec::new(),
        }
    }

    /// Follows a new admission that takes the reader to `offset` in `order`.
    ///
    /// A reader that stays at its place, as when only the speed changes, goes on with what is held.
    pub(super) fn jump(&mut self, schedule: DeliverySchedule, order: BlockOrder, offset: u64) {
        let same_steps = order.has_steps_of(&self.order);
        if !same_steps {
            self.held.clear();
        }
        let stays = same_steps && offset == self.offset && !self.held.is_empty();
        self.follow(schedule);
        self.order = order;
        self.gated = !stays;
        self.streak = 0;
        self.reader_waits = false;
        self.move_to(offset);
    }

    /// Follows a new admission that goes on from what is held.
    pub(super) fn follow(&mut self, mut schedule: DeliverySchedule) {
        // Near the end of a title the rest needs less room than what is held already.
        schedule.capacity = schedule.capacity.max(self.held.len() as u32 + 2);
        self.schedule = schedule;
        self.flow = Flow::Starting;
        self.gated = false;
        self.failure = None;
        self.recoveries.clear();
    }

    /// The admission has been committed everywhere but on `dropped`.
    pub(super) fn started(&mut self, dropped: &[NodeId], now: ClusterTime) {
        self.flow = Flow::Playing;
        self.schedule.begun = now;
        dropped.iter().for_each(|node| self.set_cover(*node, None, &[]));
    }

    /// The stream has no reservation, and is not to ask for one before `until`.
    pub(super) fn pause(&mut self, until: ClusterTime) {
        self.flow = Flow::Paused { until, reader_moved: false };
        self.gated = false;
    }

    /// Notes that the servers of `node`, except those `absent`, have reserved the slots from `first` on, or none.
    pub(super) fn set_cover(&mut self, node: NodeId, first: Option<u32>, absent: &[ServerId]) {
        for server in self.order.object.layout.servers().iter().filter(|server| server.node == node) {
            self.schedule.set_cover(*server, first.filter(|_| !absent.contains(server)));
        }
    }

    /// Notes that `server` has reserved the slots from `first` on.
    pub(super) fn take_back(&mut self, server: ServerId, first: u32) {
        self.schedule.set_cover(server, Some(first));
    }

    /// Drops the blocks of an admission that could not be committed.
    pub(super) fn discard(&mut self) {
        self.held.clear();
    }

    /// The same blocks now lie in the objects of `title`.
    pub(super) fn relocate(&mut self, title: &StoredFile) {
        self.order.relocate(title);
    }

    pub(super) fn reader_waits(&self) -> bool {
        self.reader_waits
    }

    pub(super) fn schedule(&self) -> &DeliverySchedule {
        &self.schedule
    }

    pub(in crate::stream) fn order(&self) -> &BlockOrder {
        &self.order
    }

    /// Whether it has asked to be resumed, and nothing has paused it since.
    pub(super) fn is_resuming(&self) -> bool {
        self.flow == Flow::Resuming
    }

    pub(super) fn is_playing(&self) -> bool {
        self.flow == Flow::Playing
    }

    /// The first step whose block has yet to come.
    pub(super) fn first_missing(&self) -> Step {
        let next = self.next();
        let unbroken = self.held.range(next..).zip(next.0..).take_while(|((held, _), step)| held.0 == *step);
        Step(next.0 + unbroken.count() as u32)
    }

    /// The block of `step` in `order`, if it is held.
    pub(in crate::stream) fn peek(&self, order: &BlockOrder, step: Step) -> Option<Bytes> {
        self.held
            .get(&step)
            .filter(|held| held.unchecked_from.is_none() && order.has_steps_of(&self.order))
            .map(|held| held.block.data.clone())
    }

    pub(super) fn level(&self) -> BufferLevel {
        let ready = self.first_missing();
        BufferLevel {
            blocks: ready.0 - self.next().0,
            capacity: self.schedule.capacity,
            time: self.time_until(ready),
        }
    }

    /// The moment before which the reader is given nothing, if there is one.
    pub(super) fn starts_at(&self) -> Option<ClusterTime> {
        self.gated.then_some(self.schedule.not_before)
    }

    /// How long the reader takes to get to `step`.
    fn time_until(&self, step: Step) -> Duration {
        self.schedule.offset(step).saturating_sub(self.schedule.offset(self.next()))
    }

    /// The route of all that has yet to come, and when a reader that goes on now will want its first block.
    pub(super) fn resume_point(&self, now: ClusterTime) -> Option<(Route, ClusterTime)> {
        let from = self.first_missing();
        let route = || self.order.route_from(self.order.start_of(from));
        (from.0 < self.order.step_count()).then(|| (route(), now + self.time_until(from)))
    }

    /// Whether the reader can go to `offset` in `order` under the present reservation.
    ///
    /// Jumping ahead uses up the stream's lead, so only a reader that is fed from the slack may skip what is held.
    /// Any other that has drained its buffer would wait for the schedule, even to stay where it is.
    pub(super) fn is_bound_for(&self, order: &BlockOrder, offset: u64) -> bool {
        let reaches = match self.read_ahead {
            true => (self.next()..=self.first_missing()).contains(&self.order.step_at(offset)),
            false => offset == self.offset && self.held.contains_key(&self.next()),
        };
        reaches && self.is_playing() && order.has_steps_of(&self.order) && order.speed() == self.order.speed()
    }

    /// Takes in a block. One that is damaged, held already or beyond the buffer is dropped.
    pub(super) fn arrive(&mut self, block: Block, delivery: Delivery, now: ClusterTime) {
        let Some(step) = self.order.step_of(block.number) else { return };
        let primary = self.order.object.layout.primary(block.number);
        // The server has its reservation after all: only the answer that said so was lost.
        if delivery == Delivery::Primary && step >= self.schedule.from && !self.schedule.covers(primary, step)
        {
            self.schedule.set_cover(primary, Some(self.schedule.slot(step)));
        }
        if !self.window().contains(&step.0) || self.held.contains_key(&step) {
            return;
        }
        let block = self.order.object.trim(block);
        if matches!(delivery, Delivery::Primary | Delivery::Backup) && !self.order.object.accepts(&block) {
            self.errors.corrupt += 1;
            let recovery = self.recoveries.entry(step).or_default();
            let sender = if delivery == Delivery::Primary {
                recovery.primary_damaged = true;
                Some(primary)
            } else {
                recovery.backup = Backup::Useless;
                self.order.object.layout.backup(block.number)
            };
            return self.damaged.extend(sender.map(|server| (server, block.number)));
        }
        let recovery = self.recoveries.remove(&step).unwrap_or_default();
        let late = self.is_playing()
            && !recovery.counted_late
            && self.schedule.due(step).is_some_and(|due| now > due);
        self.errors.late += u64::from(late);
        self.errors.from_backup += u64::from(delivery == Delivery::Backup);
        self.failure.take_if(|(failed, _)| *failed == step);
        let was_reserved = self.is_playing() || matches!(delivery, Delivery::Primary | Delivery::Backup);
        let relay_cycle = was_reserved.then(|| self.schedule.relay_cycle(step));
        let unchecked_from = if let Delivery::ReadAhead(server) = delivery { Some(server) } else { None };
        self.held.insert(step, Held { block, unchecked_from, relay_cycle });
    }

    pub(super) fn backup_failed(&mut self, block: BlockNo) {
        if let Some(recovery) = self.order.step_of(block).and_then(|step| self.recoveries.get_mut(&step)) {
            recovery.backup = Backup::Useless;
        }
    }

    pub(super) fn fetch_failed(&mut self, block: BlockNo, error: Error, now: ClusterTime) {
        let Some(step) = self.order.step_of(block) else { return };
        let hopeless = self.recoveries.get_mut(&step).is_some_and(|recovery| recovery.fetch_failed(now));
        if hopeless && self.failure.as_ref().is_none_or(|(failed, _)| step < *failed) {
            self.failure = Some((step, error));
        }
    }

    /// The reader has consumed all before `offset` and waits for what follows.
    pub(super) fn want(&mut self, offset: u64) {
        self.streak += usize::from(offset != self.offset);
        self.reader_waits = true;
        self.move_to(offset);
    }

    /// The reader has consumed all before `offset`, and for now wants no more.
    pub(super) fn rest_at(&mut self, offset: u64) {
        self.reader_waits = false;
        self.move_to(offset);
    }

    /// What the reader waits for, if it is ready.
    pub(super) fn take(&mut self, now: ClusterTime) -> Option<Result<Chunk>> {
        self.notice_lead_in(now);
        let next = self.next();
        self.check(next);
        let open = !self.gated || self.schedule.origin.is_some_and(|origin| now >= origin);
        let outcome = match (self.held.get(&next).filter(|_| open), &self.failure) {
            (Some(held), _) => {
                let data = held.block.data.slice((self.offset - self.order.start_of(next)) as usize..);
                let claim = held.relay_cycle.map_or(Claim::Slack(Urgency::Prompt), |cycle| {
                    self.turns.claim(&self.schedule, next, cycle, now)
                });
                let due = self.schedule.due(next).filter(|due| now < *due && self.is_playing());
                Ok(Chunk { data, claim, due })
            }
            (None, Some((failed, error))) if *failed == next || self.schedule.origin.is_none() => {
                Err(error.clone())
            }
            _ => return None,
        };
        self.reader_waits = false;
        if let Flow::Paused { reader_moved, .. } = &mut self.flow {
            *reader_moved = true;
        }
        Some(outcome)
    }

    fn notice_lead_in(&mut self, now: ClusterTime) {
        if self.schedule.origin.is_none()
            && self.first_missing().0 >= self.schedule.lead_in_end().0.min(self.order.step_count())
        {
            self.schedule.begin_play(now);
        }
    }

    fn next(&self) -> Step {
        self.order.step_at(self.offset)
    }

    /// The steps that the buffer has room for.
    fn window(&self) -> std::ops::Range<u32> {
        self.next().0..self.next().0.saturating_add(self.schedule.capacity).min(self.order.step_count())
    }

    fn move_to(&mut self, offset: u64) {
        self.offset = offset;
        let window = self.window();
        self.held.retain(|step, _| window.contains(&step.0));
        self.recoveries.retain(|step, _| window.contains(&step.0));
    }
}

#[cfg(test)]
mod tests;
