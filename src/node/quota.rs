//! Keeps a running node's CPU budget within its control group's quota, which can be changed at any time.

use std::time::Duration;

use cadmus_protocol::{CycleLength, Pacing};
use cadmus_runtime::{Place, Runtime};
use cadmus_storage::StorageNode;
use tokio::time::sleep;

use crate::config::{ControlGroups, CpuQuota, Hardware, NodeConfig};

const CHECK_EVERY: Duration = Duration::from_secs(2);
/// The part of a stream's lead that may go to being stopped.
const HARMLESS_PAUSE: Duration = Duration::from_millis(Pacing::MARGIN.as_millis() as u64 / 2);

/// Applies the present quota, and then follows it for as long as the node runs.
pub(super) fn follow(runtime: &Runtime, config: &NodeConfig, storage: StorageNode) {
    let configured = config.cores;
    let is_chosen = config.cores_are_chosen;
    let cycle = config.cycle;
    let mut applied = None;
    let mut check = move || {
        let quota = ControlGroups::own().cpu_quota();
        if std::mem::replace(&mut applied, quota) != quota {
            let cores = quota.map_or(configured, |quota| usable_cores(quota, cycle, configured, is_chosen));
            storage.set_cores(cores);
            report(quota, cores);
        }
    };
    check();
    runtime.spawn(Place::Control, move || async move {
        loop {
            sleep(CHECK_EVERY).await;
            check();
        }
    });
}

/// As much of the `configured` cores as `quota` is sure to give within a cycle and its margin.
fn usable_cores(quota: CpuQuota, cycle: CycleLength, configured: f64, is_chosen: bool) -> f64 {
    /// Some streams are better than none, with a warning.
    const LEAST_OF_A_CYCLE: f64 = 0.1;
    // A cycle may begin just as other work has used the quota up.
    let lost = quota.pause().saturating_sub(HARMLESS_PAUSE).div_duration_f64(cycle.get());
    let limited = Hardware { cores: quota.cores(), has_cpu_quota: true, ..Hardware::default() };
    let stands = is_chosen && configured <= quota.cores();
    let cores = if stands { configured } else { configured.min(limited.usable_cores()) };
    cores * (1.0 - lost).max(LEAST_OF_A_CYCLE)
}

fn report(quota: Option<CpuQuota>, cores: f64) {
    let Some(quota @ CpuQuota { time, period }) = quota else {
        return tracing::info!("the CPU quota has been lifted; admission counts on {cores:.2} cores");
    };
    tracing::info!("the CPU quota is {time:?} in every {period:?}; admission counts on {cores:.2} cores");
    if quota.pause() > HARMLESS_PAUSE {
        tracing::warn!(
            "the CPU quota can stop this node for {:?} at a time, which may stall streams; \
             give its control group a period of {HARMLESS_PAUSE:?} or less",
            quota.pause()
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_same_quota_in_a_long_period_carries_less() {
        let usable = |time, period| {
            let quota = CpuQuota { time: Duration::from_millis(time), period: Duration::from_millis(period) };
            usable_cores(quota, CycleLength::default(), 0.9, false)
        };
        assert_eq!(usable(25, 100), usable(5, 20));
        // Stopped for 750 ms, of which a stream's lead covers 250, the node has half of a cycle left.
        assert_eq!(usable(250, 1000), usable(25, 100) / 2.0);
    }

    #[test]
    fn cores_that_the_operator_chose_stand_only_if_the_quota_can_give_them() {
        let half = CpuQuota { time: Duration::from_millis(50), period: Duration::from_millis(100) };
        let usable =
            |configured, is_chosen| usable_cores(half, CycleLength::default(), configured, is_chosen);
        assert_eq!(usable(0.45, true), 0.45);
        assert!(usable(0.45, false) < 0.45);
        assert_eq!(usable(0.9, true), usable(0.9, false));
    }
}
