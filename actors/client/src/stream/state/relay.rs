//! The cycle in which a gateway may send each of a stream's blocks on to its viewer.

use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::{ClusterTime, Cycle, Step};

use super::schedule::DeliverySchedule;

/// A viewer's turns on a gateway's link. One that lags keeps its rate but cannot spend unused turns at once.
#[derive(Debug, Default)]
pub(super) struct RelayTurns {
    /// By how many cycles a slow viewer has shifted them.
    lag: u64,
}

impl RelayTurns {
    /// The claim for `step`. If an earlier admission brought its block, that reserved the cycle `earlier`.
    pub(super) fn claim(
        &mut self,
        schedule: &DeliverySchedule,
        step: Step,
        earlier: Cycle,
        now: ClusterTime,
    ) -> Claim {
        let present = schedule.pacing.cycle.cycle_at(now);
        let is_planned = step >= schedule.from;
        let reserved = if is_planned { schedule.relay_cycle(step) } else { earlier };
        if step == schedule.from {
            self.lag = 0;
        }
        if is_planned && reserved <= schedule.opening && present <= schedule.opening {
            return Claim::Opening { cycle: schedule.opening, slot: schedule.slot(step) };
        }
        let reserved = if is_planned { reserved.max(schedule.opening) } else { reserved };
        if reserved + self.lag + 1 < present {
            self.lag = present.since(reserved);
        } else if reserved + self.lag > present + 1 {
            self.lag = self.lag.saturating_sub(1);
        }
        Claim::Early(reserved + self.lag)
    }
}
