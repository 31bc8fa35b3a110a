//! The decisions that keep a client buffer filled, and keep it from overflowing.

use cadmus_protocol::{ClusterTime, Step};

use super::{Flow, MAX_FETCHES, Need, ReceiveBuffer};
use crate::stream::state::recovery::{Backup, RecoveryAction};

impl ReceiveBuffer {
    /// What needs doing at `now`, and when to ask again if nothing happens before.
    pub(in crate::stream::state) fn poll(&mut self, now: ClusterTime) -> (Vec<Need>, ClusterTime) {
        self.check_those_soon_due(now);
        self.notice_lead_in(now);
        let cycle = self.schedule.pacing.cycle;
        let present = cycle.cycle_at(now);
        let first_missing = self.first_missing();
        let window = self.window();
        let mut needs = Vec::new();
        let origin = self.schedule.origin.filter(|origin| *origin > now);
        let mut wake = origin.into_iter().fold(self.next_look(now), ClusterTime::min);
        let horizon = match self.flow {
            Flow::Playing => (first_missing.0..window.end)
                .find(|step| self.schedule.read_cycle(Step(*step)) > present + 1)
                .unwrap_or(window.end),
            Flow::Starting => 0,
            Flow::Paused { .. } | Flow::Resuming => {
                (self.next().0 + u32::from(self.reader_waits)).min(window.end)
            }
        };
        let mut fetches = self.recoveries.values().filter(|recovery| recovery.fetching).count();
        for step in (first_missing.0..horizon).map(Step) {
            if !self.held.contains_key(&step) {
                wake = self.recover(step, now, &mut fetches, &mut needs).map_or(wake, |at| wake.min(at));
            }
        }
        needs.extend(self.regulate(now));
        self.read_further(now, &mut needs);
        (needs, wake)
    }

    /// Tries the next remedy for a missing block if it is time. Returns when to try the one after.
    fn recover(
        &mut self,
        step: Step,
        now: ClusterTime,
        fetches: &mut usize,
        needs: &mut Vec<Need>,
    ) -> Option<ClusterTime> {
        let schedule = Some(&self.schedule).filter(|_| self.flow == Flow::Playing);

        let block = self.order.block(step);
        let recovery = self.recoveries.entry(step).or_default();
        if schedule.and_then(|schedule| schedule.due(step)).is_some_and(|due| now > due)
            && !std::mem::replace(&mut recovery.counted_late, true)
        {
            self.errors.late += 1;
        }
        loop {
            match recovery.next_remedy(step, &self.order, schedule)? {
                (at, _) if at > now => return Some(at),
                (_, RecoveryAction::AskBackup(server)) => {
                    recovery.backup = Backup::Asked;
                    needs.push(Need::Backup(server, block));
                }
                (_, RecoveryAction::Fetch) => {
                    recovery.fetching = *fetches < MAX_FETCHES;
                    *fetches += usize::from(recovery.fetching);
                    needs.extend(recovery.fetching.then_some(Need::Fetch(block)));
                    return None;
                }
            }
        }
    }

    /// Pauses a stream whose reader has fallen a whole buffer behind, and resumes it when there is room again.
    fn regulate(&mut self, now: ClusterTime) -> Option<Need> {
        let count = self.order.step_count();
        let attempt = self.schedule.attempt;
        match self.flow {
            Flow::Playing => {
                let beyond = Step(self.window().end);
                let sent = (self.schedule.read_cycle(beyond) + 1).max(self.schedule.opening);
                let overflows = beyond.0 < count && sent <= self.schedule.pacing.cycle.cycle_at(now);
                overflows.then(|| self.pause(now)).map(|()| Need::Pause(attempt))
            }
            Flow::Paused { until, reader_moved } => {
                let has_room = self.first_missing().0 - self.next().0 <= self.schedule.capacity * 3 / 4;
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
