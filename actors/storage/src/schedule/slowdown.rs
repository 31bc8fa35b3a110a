//! How the real speed of a disk or the processor compares with its profile.

use std::time::Duration;

use cadmus_protocol::DiskState;

/// The weight that a measurement keeps after `elapsed`.
pub(super) fn weight_after(elapsed: Duration) -> f64 {
    0.75_f64.powf(elapsed.as_secs_f64())
}

/// Compares the time that recent work took with the time that it was expected to take.
#[derive(Debug, Default)]
pub(super) struct Pace {
    expected: Duration,
    actual: Duration,
}

impl Pace {
    /// Adds work, which counts as at most `outlier` times as slow as expected.
    pub(super) fn record(&mut self, expected: Duration, actual: Duration, outlier: u32) {
        self.expected += expected;
        self.actual += actual.min(expected * outlier);
    }

    /// Decays past measurements, so that what is no longer used gets another chance.
    pub(super) fn age(&mut self, elapsed: Duration) {
        let kept = weight_after(elapsed);
        self.expected = self.expected.mul_f64(kept);
        self.actual = self.actual.mul_f64(kept);
    }

    /// How many times as long as expected work takes, if a further `prior` of it is assumed at the expected speed.
    ///
    /// It is never below 1, so that a fast spell does not raise the budget.
    pub(super) fn slowdown(&self, prior: Duration) -> f64 {
        (self.actual + prior).div_duration_f64(self.expected + prior).max(1.0)
    }
}

/// The pace of a disk's reads, and their failures.
#[derive(Debug, Default)]
pub(super) struct SlowdownTracker {
    pace: Pace,
    failures_in_a_row: u32,
}

impl SlowdownTracker {
    /// A few delayed short reads have little effect beside this.
    const PRIOR: Duration = Duration::from_millis(50);
    /// One read counts as at most this many times as slow, since it may only have waited for a processor.
    const OUTLIER: u32 = 12;
    /// From this multiple of the expected time a disk is reported as slow.
    const SLOW: f64 = 2.0;
    /// A disk that finishes nothing for this long has failed.
    const STUCK: Duration = Duration::from_secs(5);
    const FAILURES: u32 = 8;

    pub(super) fn record(&mut self, expected: Duration, actual: Duration, failed: bool) {
        self.pace.record(expected, actual, Self::OUTLIER);
        self.failures_in_a_row = if failed { self.failures_in_a_row.saturating_add(1) } else { 0 };
    }

    pub(super) fn age(&mut self, elapsed: Duration) {
        self.pace.age(elapsed);
        self.failures_in_a_row = self.failures_in_a_row.saturating_sub(1);
    }

    pub(super) fn slowdown(&self) -> f64 {
        self.pace.slowdown(Self::PRIOR)
    }

    /// The disk's state, given how long its running reads have gone without one finishing.
    pub(super) fn state(&self, silent_for: Duration) -> DiskState {
        if silent_for >= Self::STUCK || self.failures_in_a_row >= Self::FAILURES {
            DiskState::Failed
        } else if self.slowdown() >= Self::SLOW {
            DiskState::Slow
        } else {
            DiskState::Ok
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_busy_disk_that_slows_down_is_noticed_and_later_forgiven() {
        let mut tracker = SlowdownTracker::default();
        for _ in 0..10 {
            tracker.record(SECOND / 4, SECOND, false);
            tracker.age(SECOND);
        }
        assert!((3.5..4.0).contains(&tracker.slowdown()), "{}", tracker.slowdown());
        assert_eq!(tracker.state(Duration::ZERO), DiskState::Slow);
        tracker.age(30 * SECOND);
        assert!(tracker.slowdown() < 1.01);
    }

    #[test]
    fn one_short_read_that_was_held_up_proves_little() {
        let mut tracker = SlowdownTracker::default();
        tracker.record(Duration::from_micros(300), Duration::from_millis(30), false);
        assert!(tracker.slowdown() < 1.1);
    }

    #[test]
    fn a_disk_that_hangs_or_keeps_failing_has_failed() {
        let mut tracker = SlowdownTracker::default();
        assert_eq!(tracker.state(5 * SECOND), DiskState::Failed);
        (0..8).for_each(|_| tracker.record(SECOND, SECOND, true));
        assert_eq!(tracker.state(Duration::ZERO), DiskState::Failed);
        tracker.record(SECOND, SECOND, false);
        assert_eq!(tracker.state(Duration::ZERO), DiskState::Ok);
    }
}
