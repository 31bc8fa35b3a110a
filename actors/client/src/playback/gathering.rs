//! The client buffer of a stream: what arrives, and what its reader is given. It has no clock and sends nothing.

mod ahead;
mod needs;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Block, BlockNo, ClusterTime, Cycle, Error, NodeId, Result, ServerId, Step};

pub(super) use self::needs::Need;
use super::BufferLevel;
use super::chase::{Backup, Chase};
use super::course::Course;
use super::relay::Turns;
use super::way::Way;

/// How a block reached the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Primary,
    Backup,
    Fetched,
    ReadAhead(ServerId),
}

/// The next bytes for the reader.
#[derive(Debug)]
pub(super) struct Chunk {
    pub(super) data: Bytes,
    /// The right by which a gateway passes them on.
    pub(super) claim: Claim,
    /// When they are due, unless that has passed already.
    pub(super) due: Option<ClusterTime>,
}

/// What has gone wrong so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Mishaps {
    pub(super) late: u64,
    pub(super) from_backup: u64,
    pub(super) corrupt: u64,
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
pub(super) struct Gathering {
    way: Way,
    course: Course,
    flow: Flow,
    read_ahead: bool,
    /// The reader's position along the way.
    offset: u64,
    /// Whether the reader gets nothing before the origin. It does after a start or a seek, but not after a resume.
    gated: bool,
    reader_waits: bool,
    /// How many blocks the reader has taken since it last jumped, which widens the read-ahead.
    streak: usize,
    /// How far into each cycle blocks are read ahead of the reader's asking.
    beat: Duration,
    /// The last cycle in which they were.
    topped_up: Cycle,
    turns: Turns,
    held: BTreeMap<Step, Held>,
    chases: BTreeMap<Step, Chase>,
    failure: Option<(Step, Error)>,
    pub(super) mishaps: Mishaps,
    /// The copies that have come damaged, for the part to take and report.
    pub(super) damaged: Vec<(ServerId, BlockNo)>,
}

impl Gathering {
    pub(super) fn new(way: Way, course: Course, offset: u64, read_ahead: bool) -> Self {
        Self {
            way,
            course,
            flow: Flow::Starting,
            read_ahead,
            offset,
            gated: true,
            reader_waits: false,
            streak: 0,
            beat: Duration::ZERO,
            topped_up: Cycle::default(),
            turns: Turns::default(),
            held: BTreeMap::new(),
            chases: BTreeMap::new(),
            failure: None,
            mishaps: Mishaps::default(),
            damaged: Vec::new(),
        }
    }

    /// Follows a new admission that takes the reader to `offset` on `way`.
    ///
    /// A reader that stays at its place, as when only the speed changes, goes on with what is held.
    pub(super) fn jump(&mut self, course: Course, way: Way, offset: u64) {
        let same_steps = way.has_steps_of(&self.way);
        if !same_steps {
            self.held.clear();
        }
        let stays = same_steps && offset == self.offset && !self.held.is_empty();
        self.follow(course);
        (self.way, self.gated, self.streak, self.reader_waits) = (way, !stays, 0, false);
        self.move_to(offset);
    }

    /// Follows a new admission that goes on from what is held.
    pub(super) fn follow(&mut self, mut course: Course) {
        // Near the end of a title the rest needs less room than what is held already.
        course.capacity = course.capacity.max(self.held.len() as u32 + 2);
        (self.course, self.flow, self.gated, self.failure) = (course, Flow::Starting, false, None);
        self.chases.clear();
    }

    /// The admission has been committed everywhere but on `dropped`.
    pub(super) fn started(&mut self, dropped: &[NodeId], now: ClusterTime) {
        (self.flow, self.course.begun) = (Flow::Playing, now);
        dropped.iter().for_each(|node| self.set_cover(*node, None, &[]));
    }

    /// The stream has no reservation, and is not to ask for one before `until`.
    pub(super) fn pause(&mut self, until: ClusterTime) {
        (self.flow, self.gated) = (Flow::Paused { until, reader_moved: false }, false);
    }

    /// Notes that the servers of `node`, except those `absent`, have reserved the slots from `first` on, or none.
    pub(super) fn set_cover(&mut self, node: NodeId, first: Option<u32>, absent: &[ServerId]) {
        for server in self.way.object.layout.servers().iter().filter(|server| server.node == node) {
            self.course.set_cover(*server, first.filter(|_| !absent.contains(server)));
        }
    }

    /// Notes that `server` has reserved the slots from `first` on.
    pub(super) fn take_back(&mut self, server: ServerId, first: u32) {
        self.course.set_cover(server, Some(first));
    }

    pub(super) fn course(&self) -> &Course {
        &self.course
    }

    pub(super) fn way(&self) -> &Way {
        &self.way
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

    /// The block of `step` on `way`, if it is held.
    pub(super) fn peek(&self, way: &Way, step: Step) -> Option<Bytes> {
        self.held
            .get(&step)
            .filter(|held| held.unchecked_from.is_none() && way.has_steps_of(&self.way))
            .map(|held| held.block.data.clone())
    }

    pub(super) fn level(&self) -> BufferLevel {
        let ready = self.first_missing();
        BufferLevel {
            blocks: ready.0 - self.next().0,
            capacity: self.course.capacity,
            time: self.time_until(ready),
        }
    }

    /// How long the reader takes to get to `step`.
    fn time_until(&self, step: Step) -> Duration {
        self.course.offset(step).saturating_sub(self.course.offset(self.next()))
    }

    /// The step to resume from, and when a reader that goes on now will want it.
    pub(super) fn resume_point(&self, now: ClusterTime) -> (Step, ClusterTime) {
        let from = self.first_missing();
        (from, now + self.time_until(from))
    }

    /// Whether the reader can go to `offset` under the present reservation.
    ///
    /// Jumping ahead uses up the stream's lead, so only a reader that is fed from the slack may skip what is held.
    /// Any other that has drained its buffer would wait for the schedule, even to stay where it is.
    pub(super) fn reaches(&self, offset: u64) -> bool {
        match self.read_ahead {
            true => (self.next()..=self.first_missing()).contains(&self.way.step_at(offset)),
            false => offset == self.offset && self.held.contains_key(&self.next()),
        }
    }

    /// Takes in a block. One that is damaged, held already or beyond the buffer is dropped.
    pub(super) fn arrive(&mut self, block: Block, source: Source, now: ClusterTime) {
        let Some(step) = self.way.step_of(block.number) else { return };
        let primary = self.way.object.layout.primary(block.number);
        // The server has its reservation after all: only the answer that said so was lost.
        if source == Source::Primary && step >= self.course.from && !self.course.covers(primary, step) {
            self.course.set_cover(primary, Some(self.course.slot(step)));
        }
        if !self.window().contains(&step.0) || self.held.contains_key(&step) {
            return;
        }
        let block = self.way.object.trim(block);
        if matches!(source, Source::Primary | Source::Backup) && !self.way.object.accepts(&block) {
            self.mishaps.corrupt += 1;
            let chase = self.chases.entry(step).or_default();
            let sender = if source == Source::Primary {
                chase.primary_spoilt = true;
                Some(primary)
            } else {
                chase.backup = Backup::Useless;
                self.way.object.layout.backup(block.number)
            };
            return self.damaged.extend(sender.map(|server| (server, block.number)));
        }
        let chase = self.chases.remove(&step).unwrap_or_default();
        let late =
            self.is_playing() && !chase.counted_late && self.course.due(step).is_some_and(|due| now > due);
        self.mishaps.late += u64::from(late);
        self.mishaps.from_backup += u64::from(source == Source::Backup);
        self.failure.take_if(|(failed, _)| *failed == step);
        let was_reserved = self.is_playing() || matches!(source, Source::Primary | Source::Backup);
        let relay_cycle = was_reserved.then(|| self.course.relay_cycle(step));
        let unchecked_from = if let Source::ReadAhead(server) = source { Some(server) } else { None };
        self.held.insert(step, Held { block, unchecked_from, relay_cycle });
    }

    pub(super) fn backup_failed(&mut self, block: BlockNo) {
        if let Some(chase) = self.way.step_of(block).and_then(|step| self.chases.get_mut(&step)) {
            chase.backup = Backup::Useless;
        }
    }

    pub(super) fn fetch_failed(&mut self, block: BlockNo, error: Error, now: ClusterTime) {
        let Some(step) = self.way.step_of(block) else { return };
        let hopeless = self.chases.get_mut(&step).is_some_and(|chase| chase.fetch_failed(now));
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
        let open = !self.gated || self.course.origin.is_some_and(|origin| now >= origin);
        let outcome = match (self.held.get(&next).filter(|_| open), &self.failure) {
            (Some(held), _) => {
                let data = held.block.data.slice((self.offset - self.way.start_of(next)) as usize..);
                let (claim, due) = (
                    held.relay_cycle.map_or(Claim::Slack(Urgency::Prompt), |cycle| {
                        self.turns.claim(&self.course, next, cycle, now)
                    }),
                    self.course.due(next).filter(|due| now < *due && self.is_playing()),
                );
                Ok(Chunk { data, claim, due })
            }
            (None, Some((failed, error))) if *failed == next || self.course.origin.is_none() => {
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
        if self.course.origin.is_none()
            && self.first_missing().0 >= self.course.lead_in_end().0.min(self.way.step_count())
        {
            self.course.begin_play(now);
        }
    }

    fn next(&self) -> Step {
        self.way.step_at(self.offset)
    }

    /// The steps that the buffer has room for.
    fn window(&self) -> std::ops::Range<u32> {
        self.next().0..self.next().0.saturating_add(self.course.capacity).min(self.way.step_count())
    }

    fn move_to(&mut self, offset: u64) {
        self.offset = offset;
        let window = self.window();
        self.held.retain(|step, _| window.contains(&step.0));
        self.chases.retain(|step, _| window.contains(&step.0));
    }
}

#[cfg(test)]
mod tests;
