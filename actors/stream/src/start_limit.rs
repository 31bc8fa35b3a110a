//! How long a new stream may be made to wait for its start.

use std::time::Duration;

use cadmus_protocol::{ClusterTime, Pacing, StartSet};

/// The limit for HTTP viewers unless one is set, in [`Pacing::wait_unit`]s. Players commonly give a request ten seconds.
const DEFAULT_LIMIT: u32 = 9;
/// The same for our own clients, which are told their start. With less, fewer streams of bursty titles fit.
const DEFAULT_DIRECT_LIMIT: u32 = 12;
/// A start after more than a short wait counts as at least this full, so it is chosen only when earlier ones are fuller.
const LATE_FILL: f64 = 0.6;
/// What each further unit of waiting adds to that.
const FILL_PER_UNIT: f64 = 0.05;
/// Above this fill all starts are alike, because the last streams fit only where the load is even.
const LATEST_FILL: f64 = 0.9;

/// The longest wait from a new stream's admission until it may play, or nothing for the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StartLimit(pub Option<Duration>);

impl StartLimit {
    /// Those of `candidates` that let a stream which is wanted at `origin` play in time, with the earlier preferred.
    ///
    /// The preference travels as fills, which every node takes into its choice.
    pub(crate) fn apply(self, candidates: StartSet, pacing: Pacing, origin: ClusterTime) -> StartSet {
        let unit = pacing.wait_unit();
        let limit =
            self.0.unwrap_or(unit * if pacing.relayed { DEFAULT_LIMIT } else { DEFAULT_DIRECT_LIMIT });
        candidates.narrow(|start| {
            let wait = pacing.earliest_origin(start).since(origin);
            let late = wait.saturating_sub(pacing.short_wait()).div_duration_f64(unit);
            let fill = if late > 0.0 { (LATE_FILL + FILL_PER_UNIT * late).min(LATEST_FILL) } else { 0.0 };
            (wait <= limit).then_some(fill)
        })
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::Copies;

    use super::*;
    use crate::read_plan::{candidates, opening_cycle};

    const NOW: ClusterTime = ClusterTime(1_000_250_000_000);

    /// The stream with the longest lead: it starts within a block, and has two copies and a gateway.
    fn pacing(cycle: &str) -> Pacing {
        Pacing { cycle: cycle.parse().unwrap(), copies: Copies::Two, relayed: true, mid_block: true }
    }

    fn starts(limit: StartLimit, pacing: Pacing) -> StartSet {
        limit.apply(candidates(pacing, NOW, opening_cycle(pacing, NOW)), pacing, NOW)
    }

    #[test]
    fn the_latest_start_is_the_last_within_the_limit() {
        let pacing = pacing("1s");
        let longest = |seconds: Option<u64>| {
            let last = starts(StartLimit(seconds.map(Duration::from_secs)), pacing).iter().last().unwrap();
            pacing.earliest_origin(last).since(NOW).as_millis()
        };
        assert_eq!([Some(0), Some(3), None, Some(600)].map(longest), [0, 2250, 8250, 14_250]);
    }

    #[test]
    fn the_default_leaves_a_start_that_is_clear_of_a_full_opening_at_any_cycle_length() {
        for pacing in ["50ms", "250ms", "1s", "4s", "10s"].map(pacing) {
            let last = starts(StartLimit::default(), pacing).iter().last().unwrap();
            assert!(last > opening_cycle(pacing, NOW), "{pacing:?}");
        }
    }

    #[test]
    fn a_late_start_is_chosen_only_when_the_prompt_ones_are_much_fuller() {
        let pacing = pacing("1s");
        let wait = |start| pacing.earliest_origin(start).since(NOW).as_secs();
        let chosen = |prompt_fill| {
            let fill = |start| Some(if wait(start) < 3 { prompt_fill } else { 0.1 });
            wait(starts(StartLimit::default(), pacing).narrow(fill).choice().unwrap())
        };
        assert_eq!([0.55, 0.8].map(chosen), [0, 3]);
    }
}
