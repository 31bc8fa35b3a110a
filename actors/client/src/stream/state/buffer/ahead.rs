//! Feeding a reader that runs ahead of the schedule from the slack.
//!
//! What such a reader will want next is asked for once in each cycle, at one of a few fixed offsets: its *phase*. So the
//! reads of many streams are done in a batch, and yet no batch keeps a newcomer waiting for long. Each block is checked
//! as it is taken, which also brings it into the processor's cache for the reader.

use cadmus_protocol::{ClusterTime, Cycle, Step, StreamId};

use super::{MAX_FETCHES, Need, ReceiveBuffer};

/// For how many cycles of play a reader is supplied in advance. A block that is due as soon is checked at once, so
/// that there is time to fetch another copy.
const FORESIGHT: u64 = 2;

const PHASES: u32 = 8;

impl ReceiveBuffer {
    /// Picks its phase by the id of `stream`, which spreads streams evenly over the phases.
    pub(in crate::stream::state) fn in_phase_of(self, stream: StreamId) -> Self {
        Self { phase: self.schedule.pacing.cycle.get() / PHASES * (stream.0 as u32 % PHASES), ..self }
    }

    /// When to look at the buffer again. A reader that is ahead of the schedule need not wake at the start of the next cycle.
    pub(super) fn next_look(&self, now: ClusterTime) -> ClusterTime {
        let cycle = self.schedule.pacing.cycle;
        let present = cycle.cycle_at(now);
        let phase = cycle.end_of(cycle.cycle_at(now - self.phase)) + self.phase;
        match self.runs_ahead() {
            true if self.schedule.read_cycle(self.next()) > present + 1 => phase,
            true => phase.min(cycle.end_of(present)),
            false => cycle.end_of(present),
        }
    }

    fn runs_ahead(&self) -> bool {
        self.read_ahead && self.is_playing() && self.streak > 0
    }

    pub(super) fn read_further(&mut self, now: ClusterTime, needs: &mut Vec<Need>) {
        if !self.runs_ahead() {
            return;
        }
        let has_caught_up = self.reader_waits && !self.held.contains_key(&self.next());
        let [present, counted] =
            [now, now - self.phase].map(|time| self.schedule.pacing.cycle.cycle_at(time));
        let is_new_cycle = std::mem::replace(&mut self.topped_up, counted) != counted;
        let count = match (has_caught_up, is_new_cycle) {
            (true, _) => self.streak.min(MAX_FETCHES),
            (false, true) => 1 + MAX_FETCHES,
            (false, false) => return,
        };
        for step in self.window().take(count).map(Step) {
            // The opening is on its way under a reservation, and so comes sooner than from the slack.
            if self.held.contains_key(&step) || self.schedule.read_cycle(step) < self.schedule.opening {
                continue;
            }
            if (has_caught_up || self.comes_too_late(step, present))
                && !std::mem::replace(&mut self.recoveries.entry(step).or_default().reading_ahead, true)
            {
                needs.push(Need::ReadAhead(self.order.block(step)));
            }
        }
    }

    /// Whether a reader that keeps its lead will soon want `step`, and before the schedule has brought it.
    fn comes_too_late(&self, step: Step, present: Cycle) -> bool {
        let cycles = self.schedule.pacing.cycle.whole_in(self.time_until(step)).max(1);
        cycles <= FORESIGHT && self.schedule.read_cycle(step) >= present + cycles
    }

    /// Checks the blocks that could not be replaced in time if they were left until they are taken.
    pub(super) fn check_those_soon_due(&mut self, now: ClusterTime) {
        let schedule = &self.schedule;
        let cycle = self.schedule.pacing.cycle;
        let is_urgent = |step: &Step| {
            let is_last_call =
                schedule.pacing.backup_delay() > 0 && schedule.read_cycle(*step) < cycle.cycle_at(now);
            is_last_call || schedule.due(*step).is_none_or(|due| due <= now + cycle.times(FORESIGHT))
        };
        let unchecked =
            self.held.iter().filter(|(_, held)| held.unchecked_from.is_some()).map(|(step, _)| *step);
        Vec::from_iter(unchecked.take_while(is_urgent)).into_iter().for_each(|step| self.check(step));
    }

    /// Checks the block of `step` if that is still to do, and drops it if it is damaged.
    pub(super) fn check(&mut self, step: Step) {
        let Some(held) = self.held.get_mut(&step) else { return };
        if let Some(server) = held.unchecked_from.take()
            && !self.order.object.accepts(&held.block)
        {
            self.damaged.push((server, held.block.number));
            self.held.remove(&step);
            self.errors.corrupt += 1;
            // The servers may have been told that it is no longer needed, so its primary is not waited for.
            let recovery = self.recoveries.entry(step).or_default();
            recovery.reading_ahead = true;
            recovery.primary_damaged = true;
        }
    }
}
