//! The claims by which a gateway passes a stream's blocks on.

use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::{ClusterTime, Cycle, Step};

use super::course::Course;

/// A viewer's turns on a gateway's link. One that lags keeps its rate but cannot spend unused turns at once.
#[derive(Debug, Default)]
pub(super) struct Turns {
    /// By how many cycles a slow viewer has shifted them.
    lag: u64,
}

impl Turns {
    /// The claim for `step`. If an earlier admission brought its block, that reserved the cycle `earlier`.
    pub(super) fn claim(&mut self, course: &Course, step: Step, earlier: Cycle, now: ClusterTime) -> Claim {
        let (present, is_planned) = (course.pacing.cycle.cycle_at(now), step >= course.from);
        let reserved = if is_planned { course.relay_cycle(step) } else { earlier };
        if step == course.from {
            self.lag = 0;
        }
        if is_planned && reserved <= course.opening && present <= course.opening {
            return Claim::Opening { cycle: course.opening, slot: course.slot(step) };
        }
        let reserved = if is_planned { reserved.max(course.opening) } else { reserved };
        if reserved + self.lag + 1 < present {
            self.lag = present.since(reserved);
        } else if reserved + self.lag > present + 1 {
            self.lag = self.lag.saturating_sub(1);
        }
        Claim::Early(reserved + self.lag)
    }
}
