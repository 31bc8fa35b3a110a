//! The client buffer of a stream, and the decisions that keep it filled. It has no clock and sends nothing itself.

use std::collections::BTreeMap;

use bytes::Bytes;
use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Block, BlockNo, ClusterTime, Cycle, Error, NodeId, Result, ServerId, StripedObject};

use super::chase::{Backup, Chase, Step};
use super::course::Course;

/// The most blocks that are read in the slack at once, for each of the two reasons to.
const MAX_FETCHES: usize = 4;

/// How a block reached the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Primary,
    Backup,
    Fetched,
    ReadAhead,
}

/// Something that the gathering needs done.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Need {
    Backup(ServerId, BlockNo),
    Fetch(BlockNo, Urgency),
    /// The reader has fallen so far behind that the buffer would overflow.
    Pause(Attempt),
    /// The reader of a paused stream has gone on.
    Resume(Attempt),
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
    data: Bytes,
    /// The cycle that was reserved for passing it on.
    relay_cycle: Cycle,
}

#[derive(Debug)]
pub(super) struct Gathering {
    object: StripedObject,
    course: Course,
    flow: Flow,
    read_ahead: bool,
    /// The reader's position.
    offset: u64,
    /// Whether the reader gets nothing before the origin. It does after a start or a seek, but not after a resume.
    gated: bool,
    reader_waits: bool,
    /// How many blocks the reader has taken since it last jumped, which widens the read-ahead.
    streak: usize,
    /// By how many cycles a slow viewer has shifted its turns on a gateway's link.
    lag: u64,
    held: BTreeMap<BlockNo, Held>,
    chases: BTreeMap<BlockNo, Chase>,
    failure: Option<(BlockNo, Error)>,
    pub(super) mishaps: Mishaps,
}

impl Gathering {
    pub(super) fn new(object: StripedObject, course: Course, offset: u64, read_ahead: bool) -> Self {
        Self {
            object,
            course,
            flow: Flow::Starting,
            read_ahead,
            offset,
            gated: true,
            reader_waits: false,
            streak: 0,
            lag: 0,
            held: BTreeMap::new(),
            chases: BTreeMap::new(),
            failure: None,
            mishaps: Mishaps::default(),
        }
    }

    /// Follows a new admission: a seek to `offset`, or with none a resume.
    pub(super) fn follow(&mut self, course: Course, offset: Option<u64>) {
        (self.course, self.flow, self.gated, self.failure) = (course, Flow::Starting, offset.is_some(), None);
        self.chases.clear();
        if let Some(offset) = offset {
            (self.streak, self.reader_waits) = (0, false);
            self.move_to(offset);
        }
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
        for server in self.object.layout.servers().iter().filter(|server| server.node == node) {
            self.course.set_cover(*server, first.filter(|_| !absent.contains(server)));
        }
    }

    pub(super) fn course(&self) -> &Course {
        &self.course
    }

    pub(super) fn is_playing(&self) -> bool {
        self.flow == Flow::Playing
    }

    /// The first block that has yet to come.
    pub(super) fn first_missing(&self) -> BlockNo {
        let next = self.next();
        BlockNo(
            next.0
                + self
                    .held
                    .range(next..)
                    .zip(next.0..)
                    .take_while(|((held, _), expected)| held.0 == *expected)
                    .count() as u32,
        )
    }

    /// The block to resume from, and when a reader that goes on now will want it.
    pub(super) fn resume_point(&self, now: ClusterTime) -> (BlockNo, ClusterTime) {
        let from = self.first_missing();
        (from, now + self.course.offset(from).saturating_sub(self.course.offset(self.next())))
    }

    /// Whether the reader can go to `offset` under the present reservation.
    ///
    /// Jumping ahead uses up the stream's lead, so only a reader that is fed from the slack may skip what is held.
    pub(super) fn reaches(&self, offset: u64) -> bool {
        offset == self.offset
            || (self.read_ahead
                && (self.next()..=self.first_missing()).contains(&self.object.block_size.block_at(offset)))
    }

    /// Takes in a block. One that is damaged, held already or beyond the buffer is dropped.
    pub(super) fn arrive(&mut self, block: Block, source: Source, now: ClusterTime) {
        let number = block.number;
        if !self.window().contains(&number.0) || self.held.contains_key(&number) {
            return;
        }
        if matches!(source, Source::Primary | Source::Backup) && !self.object.accepts(&block) {
            self.mishaps.corrupt += 1;
            let chase = self.chases.entry(number).or_default();
            if source == Source::Primary {
                chase.primary_spoilt = true
            } else {
                chase.backup = Backup::Useless
            }
            return;
        }
        let chase = self.chases.remove(&number).unwrap_or_default();
        let late =
            self.is_playing() && !chase.counted_late && self.course.due(number).is_some_and(|due| now > due);
        self.mishaps.late += u64::from(late);
        self.mishaps.from_backup += u64::from(source == Source::Backup);
        self.failure.take_if(|(failed, _)| *failed == number);
        self.held.insert(number, Held { data: block.data, relay_cycle: self.relay_cycle(number) });
    }

    pub(super) fn backup_failed(&mut self, block: BlockNo) {
        self.chases.entry(block).and_modify(|chase| chase.backup = Backup::Useless);
    }

    pub(super) fn fetch_failed(&mut self, block: BlockNo, error: Error, now: ClusterTime) {
        let hopeless = self.chases.get_mut(&block).is_some_and(|chase| chase.fetch_failed(now));
        if hopeless && self.failure.as_ref().is_none_or(|(failed, _)| block < *failed) {
            self.failure = Some((block, error));
        }
    }

    /// The reader has consumed all before `offset` and waits for what follows.
    pub(super) fn want(&mut self, offset: u64) {
        self.streak += usize::from(offset != self.offset);
        self.reader_waits = true;
        self.move_to(offset);
    }

    /// What the reader waits for, if it is ready.
    pub(super) fn take(&mut self, now: ClusterTime) -> Option<Result<Chunk>> {
        self.notice_lead_in(now);
        let next = self.next();
        let open = !self.gated || self.course.origin.is_some_and(|origin| now >= origin);
        let outcome = match (self.held.get(&next).filter(|_| open), &self.failure) {
            (Some(held), _) => {
                let data = held.data.slice((self.offset - self.object.span(next).start) as usize..);
                let (claim, due) = (
                    self.claim(next, held.relay_cycle, now),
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

    /// What needs doing at `now`, and when to ask again if nothing happens before.
    pub(super) fn poll(&mut self, now: ClusterTime) -> (Vec<Need>, ClusterTime) {
        self.notice_lead_in(now);
        let cycle = self.course.pacing.cycle;
        let (present, first_missing, window) = (cycle.cycle_at(now), self.first_missing(), self.window());
        let mut needs = Vec::new();
        let mut wake = self
            .course
            .origin
            .filter(|origin| *origin > now)
            .map_or(cycle.end_of(present), |origin| origin.min(cycle.end_of(present)));
        let horizon = match self.flow {
            Flow::Playing => (first_missing.0..window.end)
                .find(|block| self.course.read_cycle(BlockNo(*block)) > present + 1)
                .unwrap_or(window.end),
            Flow::Starting => 0,
            Flow::Paused { .. } | Flow::Resuming => {
                (self.next().0 + u32::from(self.reader_waits)).min(window.end)
            }
        };
        for block in (first_missing.0..horizon).map(BlockNo) {
            if !self.held.contains_key(&block) {
                wake = self.chase(block, now, &mut needs).map_or(wake, |at| wake.min(at));
            }
        }
        needs.extend(self.regulate(now));
        self.read_further(&mut needs);
        (needs, wake)
    }

    /// Takes the next step for a missing block if it is time. Returns the time of the step after.
    fn chase(&mut self, block: BlockNo, now: ClusterTime, needs: &mut Vec<Need>) -> Option<ClusterTime> {
        let course = Some(&self.course).filter(|_| self.flow == Flow::Playing);
        let may_fetch = self.chases.values().filter(|chase| chase.fetching).count() < MAX_FETCHES;
        let chase = self.chases.entry(block).or_default();
        if course.and_then(|course| course.due(block)).is_some_and(|due| now > due)
            && !std::mem::replace(&mut chase.counted_late, true)
        {
            self.mishaps.late += 1;
        }
        loop {
            match chase.next_step(block, &self.object.layout, course)? {
                (at, _) if at > now => return Some(at),
                (_, Step::AskBackup(server)) => {
                    chase.backup = Backup::Asked;
                    needs.push(Need::Backup(server, block));
                }
                (_, Step::Fetch) => {
                    chase.fetching = may_fetch;
                    needs.extend(may_fetch.then_some(Need::Fetch(block, Urgency::Prompt)));
                    return None;
                }
            }
        }
    }

    /// Pauses a stream whose reader has fallen a whole buffer behind, and resumes it when there is room again.
    fn regulate(&mut self, now: ClusterTime) -> Option<Need> {
        let (count, attempt) = (self.object.block_count(), self.course.attempt);
        match self.flow {
            Flow::Playing => {
                let beyond = BlockNo(self.window().end);
                let sent = (self.course.read_cycle(beyond) + 1).max(self.course.opening);
                let overflows = beyond.0 < count && sent <= self.course.pacing.cycle.cycle_at(now);
                overflows.then(|| self.pause(now)).map(|()| Need::Pause(attempt))
            }
            Flow::Paused { until, reader_moved } => {
                let has_room = self.first_missing().0 - self.next().0 <= self.course.capacity * 3 / 4;
                let wanted = (reader_moved || self.reader_waits)
                    && now >= until
                    && has_room
                    && self.first_missing().0 < count;
                wanted.then(|| self.flow = Flow::Resuming).map(|()| Need::Resume(attempt))
            }
            Flow::Starting | Flow::Resuming => None,
        }
    }

    /// Feeds a reader that has caught up with the schedule from the slack.
    fn read_further(&mut self, needs: &mut Vec<Need>) {
        if !(self.read_ahead && self.reader_waits && self.is_playing() && self.streak > 0)
            || self.held.contains_key(&self.next())
        {
            return;
        }
        // The opening is on its way with a better claim than the slack gives.
        let is_regular = |block: &BlockNo| self.course.read_cycle(*block) >= self.course.opening;
        for block in self.window().take(self.streak.min(MAX_FETCHES)).map(BlockNo).filter(is_regular) {
            if !self.held.contains_key(&block)
                && !std::mem::replace(&mut self.chases.entry(block).or_default().reading_ahead, true)
            {
                needs.push(Need::Fetch(block, Urgency::Bulk));
            }
        }
    }

    fn notice_lead_in(&mut self, now: ClusterTime) {
        if self.course.origin.is_none()
            && self.first_missing().0 >= self.course.lead_in_end().0.min(self.object.block_count())
        {
            self.course.begin_play(now);
        }
    }

    fn relay_cycle(&self, block: BlockNo) -> Cycle {
        self.course.read_cycle(block) + self.course.pacing.relay_delay()
    }

    /// The claim on a gateway's link for `block`. A viewer that lags keeps its rate but cannot spend unused turns at once.
    fn claim(&mut self, block: BlockNo, earlier_reservation: Cycle, now: ClusterTime) -> Claim {
        let (present, is_planned) = (self.course.pacing.cycle.cycle_at(now), block >= self.course.from);
        let reserved = if is_planned { self.relay_cycle(block) } else { earlier_reservation };
        if block == self.course.from {
            self.lag = 0;
        }
        if is_planned && reserved <= self.course.opening && present <= self.course.opening {
            return Claim::Opening { cycle: self.course.opening, slot: self.course.slot(block) };
        }
        let reserved = if is_planned { reserved.max(self.course.opening) } else { reserved };
        if reserved + self.lag + 1 < present {
            self.lag = present.since(reserved);
        } else if reserved + self.lag > present + 1 {
            self.lag = self.lag.saturating_sub(1);
        }
        Claim::Early(reserved + self.lag)
    }

    fn next(&self) -> BlockNo {
        self.object.block_size.block_at(self.offset)
    }

    /// The blocks that the buffer has room for.
    fn window(&self) -> std::ops::Range<u32> {
        self.next().0..self.next().0.saturating_add(self.course.capacity).min(self.object.block_count())
    }

    fn move_to(&mut self, offset: u64) {
        self.offset = offset;
        let window = self.window();
        self.held.retain(|block, _| window.contains(&block.0));
        self.chases.retain(|block, _| window.contains(&block.0));
    }
}

#[cfg(test)]
mod tests;
