//! Samples what a node's work takes of the processor, for admission and for `status`.

use std::time::Duration;

use cadmus_runtime::{CpuTimes, Host};
use tokio::time::Instant;

use crate::meters::{CpuWork, Meters, Recent};
use crate::schedule::{CostModel, CpuSample, CpuSlowdown};

/// The kernel counts idle time in hundredths of a second, so a short cycle is too little for a sample.
const LEAST_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct CpuMonitor {
    host: Host,
    meters: Meters,
    last: Totals,
    /// The cycles that have closed since then, and what streams had reserved in them.
    cycles: u64,
    reserved: Duration,
    pub(super) pace: CpuSlowdown,
    /// The processor time of the whole process in a recent cycle.
    pub(super) busy: Recent,
}

struct Totals {
    at: Instant,
    times: CpuTimes,
    work: CpuWork,
}

impl Totals {
    fn read(host: &Host, meters: &Meters) -> Self {
        Self { at: Instant::now(), times: host.cpu_times(), work: *meters.cpu_work.borrow() }
    }
}

impl CpuMonitor {
    /// It must be made and used on the control thread.
    pub(super) fn new(host: Host, meters: Meters) -> Self {
        Self {
            last: Totals::read(&host, &meters),
            host,
            meters,
            cycles: 0,
            reserved: Duration::ZERO,
            pace: CpuSlowdown::default(),
            busy: Recent::default(),
        }
    }

    /// Notes the end of a cycle in which streams had `reserved` that much.
    pub(super) fn close_cycle(&mut self, reserved: Duration, model: &CostModel) {
        self.cycles += 1;
        self.reserved += reserved;
        let period = model.cycle.times(self.cycles);
        // Ticks that have queued up come all at once.
        if period < LEAST_PERIOD || self.last.at.elapsed() < LEAST_PERIOD / 2 {
            return;
        }
        let before = std::mem::replace(&mut self.last, Totals::read(&self.host, &self.meters));
        let elapsed = self.last.at - before.at;
        let times = self.last.times.since(before.times);
        // Turns leave out what is received for streams and recordings, and reservations leave out the slack.
        let expected = (self.last.work.priced - before.work.priced).max(std::mem::take(&mut self.reserved));
        let late = self.last.work.late - before.work.late;
        self.pace.record(CpuSample { elapsed, times, expected, late }, period, model.cores);
        self.busy.record((times.caller + times.used).mul_f64(model.cycle.get().div_duration_f64(elapsed)));
        self.cycles = 0;
    }
}
