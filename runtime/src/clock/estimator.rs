//! Turns probes of another clock into an offset from this one. Local times are spans since any fixed moment.

use std::collections::VecDeque;
use std::time::Duration;

use cadmus_protocol::ClusterTime;

/// A slewing clock gains or loses one part in this many.
const SLEW: i128 = 100;
/// Two clocks are taken to drift apart by at most one part in this many: 500 ppm.
const DRIFT: i128 = 2_000;
/// An error that is known to exceed this many nanoseconds is stepped, because slewing it would take too long.
const STEP_BEYOND: i128 = 100_000_000;
const SAMPLES: usize = 32;

/// One reading of a synchronised clock, made between two local times.
#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    pub(super) sent: Duration,
    pub(super) reading: ClusterTime,
    pub(super) received: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Correction {
    Slewing,
    Stepped { nanos: i128 },
}

/// Times and offsets are in nanoseconds.
#[derive(Clone, Copy, Debug)]
struct OffsetSample {
    at: i128,
    offset: i128,
    round_trip: i128,
}

impl OffsetSample {
    fn of(probe: Probe) -> Self {
        let round_trip = nanos(probe.received.saturating_sub(probe.sent));
        let at = nanos(probe.sent) + round_trip / 2;
        Self { at, offset: i128::from(probe.reading.0) - at, round_trip }
    }

    /// How far the true offset can be from this one. The reading was made at some point of the round trip, and
    /// the clocks have drifted since.
    fn uncertainty(&self, now: i128) -> i128 {
        self.round_trip / 2 + (now - self.at) / DRIFT
    }
}

/// The offset moves from `from`, at local time `since`, towards `target`.
#[derive(Debug)]
pub(super) struct Estimator {
    since: i128,
    from: i128,
    target: i128,
    samples: VecDeque<OffsetSample>,
    synchronised: bool,
}

impl Estimator {
    /// Begins at `wall`, the only use that is ever made of the wall clock.
    pub(super) fn new(now: Duration, wall: Duration) -> Self {
        let offset = nanos(wall) - nanos(now);
        Self {
            since: nanos(now),
            from: offset,
            target: offset,
            samples: VecDeque::new(),
            synchronised: false,
        }
    }

    pub(super) fn time_at(&self, now: Duration) -> ClusterTime {
        let time = nanos(now) + self.offset_at(nanos(now));
        ClusterTime(time.clamp(0, u64::MAX.into()) as u64)
    }

    fn offset_at(&self, now: i128) -> i128 {
        let reach = (now - self.since).max(0) / SLEW;
        self.from + (self.target - self.from).clamp(-reach, reach)
    }

    pub(super) fn is_synchronised(&self) -> bool {
        self.synchronised
    }

    /// Declares this clock's time to be the cluster's.
    pub(super) fn found(&mut self) {
        self.synchronised = true;
    }

    /// How far the probed clock is ahead of this one, in nanoseconds. A difference that would be slewed counts as none.
    pub(super) fn lead_of(&self, probe: Probe, now: Duration) -> i128 {
        let sample = OffsetSample::of(probe);
        let lead = sample.offset - self.offset_at(nanos(now));
        if lead.abs() > STEP_BEYOND + sample.uncertainty(nanos(now)) { lead } else { 0 }
    }

    pub(super) fn observe(&mut self, probe: Probe, now: Duration) -> Correction {
        let now = nanos(now);
        let new = OffsetSample::of(probe);

        // Drop samples that contradict the new one. They date from before the reference was corrected or replaced.
        self.samples
            .retain(|old| (old.offset - new.offset).abs() <= old.uncertainty(now) + new.uncertainty(now));
        let best = self
            .samples
            .iter()
            .fold(new, |best, old| if old.uncertainty(now) < best.uncertainty(now) { *old } else { best });
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(new);

        let present = self.offset_at(now);
        let error = best.offset - present;
        let step = !self.synchronised || error.abs() > STEP_BEYOND + best.uncertainty(now);
        self.since = now;
        self.from = if step { best.offset } else { present };
        self.target = best.offset;
        self.synchronised = true;
        if step { Correction::Stepped { nanos: error } } else { Correction::Slewing }
    }
}

fn nanos(span: Duration) -> i128 {
    span.as_nanos() as i128
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// A probe, sent at `sent`, of a clock that is `ahead` of the local one. All are in milliseconds.
    fn observe(estimator: &mut Estimator, sent: u64, (out, back): (u64, u64), ahead: u64) -> Correction {
        let reading = ClusterTime(0) + ms(sent + out + ahead);
        let received = ms(sent + out + back);
        estimator.observe(Probe { sent: ms(sent), reading, received }, received)
    }

    fn ahead_at(estimator: &Estimator, now: u64) -> Duration {
        estimator.time_at(ms(now)).since(ClusterTime(0)) - ms(now)
    }

    fn following(ahead: u64) -> Estimator {
        let mut estimator = Estimator::new(ms(0), ms(123));
        assert!(matches!(observe(&mut estimator, 0, (1, 1), ahead), Correction::Stepped { .. }));
        estimator
    }

    #[test]
    fn probes_delayed_one_way_do_not_outweigh_a_quick_one() {
        let mut estimator = following(5000);
        for second in 1..20 {
            assert_eq!(observe(&mut estimator, second * 1000, (1, 400), 5000), Correction::Slewing);
        }
        assert_eq!(ahead_at(&estimator, 30_000), ms(5000));
    }

    #[test]
    fn a_small_error_is_slewed_at_one_per_cent_and_time_never_runs_backwards() {
        let mut estimator = following(5000);
        assert_eq!(observe(&mut estimator, 998, (1, 1), 4950), Correction::Slewing);
        let ahead = [1000, 2000, 6000, 9000].map(|now| ahead_at(&estimator, now));
        assert_eq!(ahead, [5000, 4990, 4950, 4950].map(ms));
        assert!((0..7000).all(|now| estimator.time_at(ms(now)) < estimator.time_at(ms(now + 1))));
    }

    #[test]
    fn a_large_error_is_stepped_only_if_the_round_trip_cannot_explain_it() {
        let mut estimator = Estimator::new(ms(0), ms(5000));
        estimator.found();
        assert_eq!(observe(&mut estimator, 1000, (900, 2), 5000), Correction::Slewing);
        let mut estimator = following(5000);
        assert_eq!(observe(&mut estimator, 1000, (1, 1), 4800), Correction::Stepped { nanos: -200_000_000 });
        assert_eq!(ahead_at(&estimator, 1002), ms(4800));
    }
}
