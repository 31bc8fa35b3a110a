//! How a disk's real speed compares with its profile.

use std::time::Duration;

use cadmus_protocol::DiskState;

/// Compares the time that recent reads took with the time that they were expected to take.
#[derive(Debug, Default)]
pub(super) struct SlowdownTracker {
    expected: Duration,
    actual: Duration,
    failures_in_a_row: u32,
}

impl SlowdownTracker {
    /// A prior: this much reading is assumed at the expected speed, so that a few delayed short reads have little
    /// effect.
    const PRIOR: Duration = Duration::from_millis(50);
    /// One read counts as at most this many times as slow, since it may only have waited for a processor.
    const OUTLIER: u32 = 12;
    /// The weight that a measurement keeps after one second.
    const MEMORY: f64 = 0.75;
    /// From this multiple of the expected time a disk is reported as slow.
    const SLOW: f64 = 2.0;
    /// A disk that finishes nothing for this long has failed.
    const STUCK: Duration = Duration::from_secs(5);
    const FAILURES: u32 = 8;

    pub(super) fn record(&mut self, expected: Duration, actual: Duration, failed: bool) {
        self.expected += expected;
        self.actual += actual.min(expected * Self::OUTLIER);
        self.failures_in_a_row = if failed { self.failures_in_a_row.saturating_add(1) } else { 0 };
    }

    /// Decays past measurements, so that a disk that is no longer used gets another chance.
    pub(super) fn age(&mut self, elapsed: Duration) {
        let kept = Self::MEMORY.powf(elapsed.as_secs_f64());
        self.expected = self.expected.mul_f64(kept);
        self.actual = self.actual.mul_f64(kept);
        self.failures_in_a_row = self.failures_in_a_row.saturating_sub(1);
    }

    /// How many times as long as expected reads take. Never below 1, so that a fast spell does not raise the budget.
    pub(super) fn slowdown(&self) -> f64 {
        (self.actual + Self::PRIOR).div_duration_f64(self.expected + Self::PRIOR).max(1.0)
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
