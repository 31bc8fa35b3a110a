//! How much less a node's processor does for streams than its profile and its `cores` promise.

use std::time::Duration;

use cadmus_runtime::CpuTimes;

use super::slowdown::{Pace, weight_after};

/// What a node measured over about a second, or one longer cycle.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct CpuSample {
    pub(crate) elapsed: Duration,
    /// As seen from the control thread, whose own work has a reserve and is not the streams' cost.
    pub(crate) times: CpuTimes,
    /// What the profile gives for the blocks that were moved.
    pub(crate) expected: Duration,
    /// For how long cycles were overdue to begin.
    pub(crate) late: Duration,
}

#[derive(Debug, Default)]
pub(crate) struct CpuSlowdown {
    /// The time that moving blocks takes, against the profile.
    cost: Pace,
    /// The time that threads take with their waits for a core, against that without.
    contention: Pace,
    /// The share of its `cores` that the node could not have had.
    shortfall: f64,
}

impl CpuSlowdown {
    /// Indexing, handshakes and calibration have no price, so a light load must say little about the cost of blocks.
    const COST_PRIOR: Duration = Duration::from_millis(500);
    const COST_OUTLIER: u32 = 4;
    /// A thread that wakes for a moment waits far longer, for the time that it runs, than one that has work.
    const CONTENTION_PRIOR: Duration = Duration::from_millis(10);
    /// The budget is never cut by more, so that a starved node still plays something.
    const MOST: u32 = 8;
    /// Less than this is noise, and leaves the budget whole.
    const LEAST: f64 = 1.05;

    /// Adds a sample that was meant to cover `period`. One that a stall made longer weighs no more.
    pub(crate) fn record(&mut self, sample: CpuSample, period: Duration, cores: f64) {
        let CpuSample { elapsed, times, expected, late } = sample;
        self.cost.age(period);
        self.cost.record(expected, times.used, Self::COST_OUTLIER);
        self.contention.age(period);
        self.contention.record(times.used, times.used + times.waited, Self::MOST);

        // The node can have all that others leave. When they leave nothing it has what the kernel's scheduler gives it.
        let left = (times.caller + times.used + times.idle).div_duration_f64(elapsed);
        let given = cores.max(1.0) / self.contention.slowdown(Self::CONTENTION_PRIOR);
        let crowded_out = 1.0 - left.max(given) / cores;
        // Lateness shows what those counts do not: a hypervisor, swapping, or the node's own thread falling behind.
        let lost = crowded_out.max(late.div_duration_f64(elapsed)).clamp(0.0, 1.0);
        let kept = weight_after(period);
        self.shortfall = self.shortfall * kept + lost * (1.0 - kept);
    }

    /// What the processor's budget is to be divided by.
    pub(crate) fn slowdown(&self) -> f64 {
        let slowdown = self.cost.slowdown(Self::COST_PRIOR) / (1.0 - self.shortfall);
        if slowdown < Self::LEAST { 1.0 } else { slowdown.min(Self::MOST.into()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// A second, from milliseconds.
    fn second(expected: u64, used: u64, waited: u64, idle: u64) -> CpuSample {
        let [expected, used, waited, idle] = [expected, used, waited, idle].map(Duration::from_millis);
        let times = CpuTimes { used, waited, idle, ..CpuTimes::default() };
        CpuSample { elapsed: SECOND, times, expected, late: Duration::ZERO }
    }

    /// The slowdown, to one decimal, of a node that counts on `cores` after `count` such samples.
    fn after(count: usize, sample: CpuSample, cores: f64) -> f64 {
        let mut cpu = CpuSlowdown::default();
        (0..count).for_each(|_| cpu.record(sample, SECOND, cores));
        (cpu.slowdown() * 10.0).round() / 10.0
    }

    #[test]
    fn a_node_counts_on_the_larger_of_what_others_leave_and_what_the_scheduler_gives_it() {
        assert_eq!(after(30, second(300, 300, 600, 0), 1.0), 3.0, "two others on its core");
        assert_eq!(after(30, second(300, 300, 600, 200), 1.0), 2.0, "they leave half");
        assert_eq!(after(30, second(300, 300, 600, 700), 1.0), 1.0, "another core is free");
        assert_eq!(after(30, second(300, 300, 0, 0), 1.0), 1.0, "the others yield to it");
        assert_eq!(after(30, second(300, 300, 600, 0), 0.3), 1.0, "a third is all that it counts on");
        assert_eq!(after(30, second(10, 10, 9000, 0), 1.0).round(), 7.0, "it is starved");
    }

    #[test]
    fn blocks_that_cost_more_than_calibrated_cut_the_budget_and_cheaper_ones_do_not_raise_it() {
        assert_eq!(after(30, second(500, 1000, 0, 1000), 1.0), 1.8);
        assert_eq!(after(30, second(500, 100, 0, 1000), 1.0), 1.0);
    }

    #[test]
    fn work_with_no_price_beside_a_few_streams_is_not_taken_for_their_cost() {
        assert_eq!(after(30, second(0, 1000, 0, 0), 1.0), 1.0);
        assert!(after(30, second(10, 1000, 0, 0), 1.0) <= 1.2);
    }

    #[test]
    fn one_long_stall_costs_at_most_a_quarter() {
        let stall = CpuSample { elapsed: 60 * SECOND, late: 59 * SECOND, ..CpuSample::default() };
        assert_eq!(after(1, stall, 1.0), 1.3);
        assert_eq!(after(30, stall, 1.0), 8.0);
    }
}
