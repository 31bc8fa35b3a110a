//! One admission of a stream, seen from its client: when each block should come, from where, and when it is due.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::{ClusterTime, Copies, Cycle, CycleLength, Pacing, ServerId, Step, StreamPlan};

/// Play begins once this much, and at least two cycles, has come. The rest of the opening is then sure to be in time.
const LEAD_IN: Duration = Duration::from_millis(200);
/// How long an opening may take before any of it counts as missing.
const OPENING_PATIENCE: Duration = Duration::from_millis(300);

#[derive(Debug)]
pub(super) struct DeliverySchedule {
    pub(super) attempt: Attempt,
    pub(super) pacing: Pacing,
    pub(super) start: Cycle,
    pub(super) opening: Cycle,
    pub(super) from: Step,
    /// How many blocks the client holds at most.
    pub(super) capacity: u32,
    /// For each cycle, the first step that is displayed after it.
    displayed_until: Vec<u32>,
    /// For each slot, the first step that is read after it.
    read_until: Vec<u32>,
    /// For servers that have not reserved all of the stream, the first slot that they have.
    covered_from: BTreeMap<ServerId, u32>,
    /// The earliest moment at which the first block may play.
    pub(super) not_before: ClusterTime,
    /// When the reservation was committed.
    pub(super) begun: ClusterTime,
    /// The moment at which the first block plays, once that is known.
    pub(super) origin: Option<ClusterTime>,
}

impl DeliverySchedule {
    pub(super) fn new(attempt: Attempt, plan: StreamPlan, wanted: Option<ClusterTime>) -> Self {
        let StreamPlan { pacing, start, opening, from, displayed, read, absent } = plan;
        let capacity = pacing.buffer_blocks(&displayed, &read);
        let running_total = |mut counts: Vec<u32>| {
            let mut total = from.0;
            for count in &mut counts {
                total = total.saturating_add(*count);
                *count = total;
            }
            counts
        };
        Self {
            attempt,
            pacing,
            start,
            opening,
            from,
            capacity,
            displayed_until: running_total(displayed),
            read_until: running_total(read),
            covered_from: absent.into_iter().map(|server| (server, u32::MAX)).collect(),
            not_before: pacing.earliest_origin(start).max(wanted.unwrap_or_default()),
            begun: ClusterTime::default(),
            origin: None,
        }
    }

    /// That of a stream that has not been admitted. It brings nothing.
    pub(super) fn empty(cycle: CycleLength) -> Self {
        let plan = StreamPlan {
            pacing: Pacing { cycle, copies: Copies::One, relayed: false, mid_block: false },
            start: Cycle::default(),
            opening: Cycle::default(),
            from: Step(0),
            displayed: Vec::new(),
            read: Vec::new(),
            absent: Vec::new(),
        };
        Self::new(Attempt::default(), plan, None)
    }

    /// The position of `step` in the read set.
    pub(super) fn slot(&self, step: Step) -> u32 {
        self.read_until.partition_point(|until| *until <= step.0) as u32
    }

    /// The cycle in which the read table has `step`. For the opening that is in the past.
    pub(super) fn read_cycle(&self, step: Step) -> Cycle {
        self.start + u64::from(self.slot(step))
    }

    /// The cycle that is reserved for a gateway to pass `step` on.
    pub(super) fn relay_cycle(&self, step: Step) -> Cycle {
        self.read_cycle(step) + self.pacing.relay_delay()
    }

    /// How long after the origin `step` is due.
    pub(super) fn offset(&self, step: Step) -> Duration {
        let cycles = self.displayed_until.partition_point(|until| *until <= step.0) as u64;
        self.pacing.cycle.times(cycles.saturating_sub(self.pacing.mid_block.into()))
    }

    /// When `step` is due, once play has begun.
    pub(super) fn due(&self, step: Step) -> Option<ClusterTime> {
        Some(self.origin? + self.offset(step)).filter(|_| step >= self.from)
    }

    /// The first step that play can begin without.
    pub(super) fn lead_in_end(&self) -> Step {
        let until =
            |totals: &[u32], count: u64| totals.iter().take(count as usize).next_back().copied().unwrap_or(0);
        let shown_first = until(
            &self.displayed_until,
            self.pacing.cycle.to_cover(LEAD_IN).max(2) + u64::from(self.pacing.mid_block),
        );
        Step(shown_first.min(until(&self.read_until, self.opening.since(self.start)))).max(self.from.next())
    }

    /// Fixes the origin, now that the lead-in has come.
    pub(super) fn begin_play(&mut self, now: ClusterTime) {
        self.origin.get_or_insert(now.max(self.not_before));
    }

    /// Whether `server` has reserved its part in `step`.
    pub(super) fn covers(&self, server: ServerId, step: Step) -> bool {
        step >= self.from && self.covered_from.get(&server).is_none_or(|first| *first <= self.slot(step))
    }

    /// Notes that `server` has reserved the slots from `first` on, or none.
    pub(super) fn set_cover(&mut self, server: ServerId, first: Option<u32>) {
        self.covered_from.insert(server, first.unwrap_or(u32::MAX));
    }

    /// The servers that have reserved nothing.
    pub(super) fn absent(&self) -> impl Iterator<Item = ServerId> {
        self.covered_from.iter().filter(|(_, first)| **first == u32::MAX).map(|(server, _)| *server)
    }

    /// When `step` must be asked of its backup for that to arrive in time.
    pub(super) fn ask_backup_at(&self, step: Step) -> ClusterTime {
        let backup_read = (self.read_cycle(step) + self.pacing.backup_delay()).max(self.opening);
        let missed = self
            .pacing
            .cycle
            .start_of(backup_read)
            .max(self.pacing.cycle.end_of(self.read_cycle(step) + 1) + Pacing::GRACE);
        missed
            .max(self.pacing.cycle.start_of(self.opening) + Pacing::GRACE)
            .max(self.begun + OPENING_PATIENCE)
    }

    /// When a block that is read `delay` cycles after the primary of `step` counts as missing.
    pub(super) fn missed_at(&self, step: Step, delay: u64) -> ClusterTime {
        let sent = (self.read_cycle(step) + delay + 1).max(self.opening);
        (self.pacing.cycle.end_of(sent) + Pacing::GRACE).max(self.begun + OPENING_PATIENCE)
    }
}
