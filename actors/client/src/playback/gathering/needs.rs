//! The decisions that keep a client buffer filled, and keep it from overflowing.

use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::{BlockNo, ClusterTime, ServerId, Step};

use super::{Flow, Gathering};
use crate::playback::chase::{Backup, Move};

/// The most blocks that are read in the slack at once, for each of the two reasons to.
pub(super) const MAX_FETCHES: usize = 4;

/// Something that the gathering needs done.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::playback) enum Need {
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

impl Gathering {
    /// What needs doing at `now`, and when to ask again if nothing happens before.
    pub(in crate::playback) fn poll(&mut self, now: ClusterTime) -> (Vec<Need>, ClusterTime) {
        self.check_those_soon_due(now);
        self.notice_lead_in(now);
        let cycle = self.course.pacing.cycle;
        let (present, first_missing, window) = (cycle.cycle_at(now), self.first_missing(), self.window());
        let mut needs = Vec::new();
        let origin = self.course.origin.filter(|origin| *origin > now);
        let mut wake = origin.into_iter().fold(self.next_look(now), ClusterTime::min);
        let horizon = match self.flow {
            Flow::Playing => (first_missing.0..window.end)
                .find(|step| self.course.read_cycle(Step(*step)) > present + 1)
                .unwrap_or(window.end),
            Flow::Starting => 0,
            Flow::Paused { .. } | Flow::Resuming => {
                (self.next().0 + u32::from(self.reader_waits)).min(window.end)
            }
        };
        let mut fetches = self.chases.values().filter(|chase| chase.fetching).count();
        for step in (first_missing.0..horizon).map(Step) {
            if !self.held.contains_key(&step) {
                wake = self.chase(step, now, &mut fetches, &mut needs).map_or(wake, |at| wake.min(at));
            }
        }
        needs.extend(self.regulate(now));
        self.read_further(now, &mut needs);
        (needs, wake)
    }

    /// Makes the next move for a missing block if it is time. Returns the time of the move after.
    fn chase(
        &mut self,
        step: Step,
        now: ClusterTime,
        fetches: &mut usize,
        needs: &mut Vec<Need>,
    ) -> Option<ClusterTime> {
        let course = Some(&self.course).filter(|_| self.flow == Flow::Playing);

        let (block, chase) = (self.way.block(step), self.chases.entry(step).or_default());
        if course.and_then(|course| course.due(step)).is_some_and(|due| now > due)
            && !std::mem::replace(&mut chase.counted_late, true)
        {
            self.mishaps.late += 1;
        }
        loop {
            match chase.next_move(step, &self.way, course)? {
                (at, _) if at > now => return Some(at),
                (_, Move::AskBackup(server)) => {
                    chase.backup = Backup::Asked;
                    needs.push(Need::Backup(server, block));
                }
                (_, Move::Fetch) => {
                    chase.fetching = *fetches < MAX_FETCHES;
                    *fetches += usize::from(chase.fetching);
                    needs.extend(chase.fetching.then_some(Need::Fetch(block)));
                    return None;
                }
            }
        }
    }

    /// Pauses a stream whose reader has fallen a whole buffer behind, and resumes it when there is room again.
    fn regulate(&mut self, now: ClusterTime) -> Option<Need> {
        let (count, attempt) = (self.way.step_count(), self.course.attempt);
        match self.flow {
            Flow::Playing => {
                let beyond = Step(self.window().end);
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
}
