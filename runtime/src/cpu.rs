//! What the kernel counts of a process's time on the processors.

use std::fs;
use std::path::Path;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Processor times since some fixed moment. Those that the system does not count stay zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CpuTimes {
    /// How long the thread that asks has run.
    pub caller: Duration,
    /// How long the process's other threads have run.
    pub used: Duration,
    /// How long those were ready to run and waited for a core.
    pub waited: Duration,
    /// How long the cores that the process may use had nothing to do.
    pub idle: Duration,
}

impl CpuTimes {
    pub(crate) fn of_this_process() -> Self {
        let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
        let waited = |thread: &Path| run_queue_time(&read(&thread.join("schedstat")));
        let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
        let all_waited: Duration = threads.map(|thread| waited(&thread.path())).sum();
        let caller = thread_time();
        let all_used = Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
        Self {
            caller,
            used: all_used.saturating_sub(caller),
            waited: all_waited.saturating_sub(waited("/proc/thread-self".as_ref())),
            idle: idle_time(&read("/proc/stat".as_ref()), &allowed_cores()),
        }
    }

    /// What has been added since `before`. A thread that ends takes its waits with it, which counts as none added.
    #[must_use]
    pub fn since(self, before: Self) -> Self {
        self.combine(before, Duration::saturating_sub)
    }

    pub(crate) fn combine(self, other: Self, operation: impl Fn(Duration, Duration) -> Duration) -> Self {
        Self {
            caller: operation(self.caller, other.caller),
            used: operation(self.used, other.used),
            waited: operation(self.waited, other.waited),
            idle: operation(self.idle, other.idle),
        }
    }
}

/// The numbers of the cores that this thread may run on. None where the system does not say.
#[doc(hidden)]
pub fn allowed_cores() -> Vec<usize> {
    #[cfg(target_os = "linux")]
    if let Ok(set) = rustix::thread::sched_getaffinity(None) {
        return (0..rustix::thread::CpuSet::MAX_CPU).filter(|core| set.is_set(*core)).collect();
    }
    Vec::new()
}

fn run_queue_time(schedstat: &str) -> Duration {
    Duration::from_nanos(schedstat.split(' ').nth(1).and_then(|nanos| nanos.parse().ok()).unwrap_or(0))
}

/// The time that `cores` spent idle or waiting for I/O, by the text of `/proc/stat`.
fn idle_time(stat: &str, cores: &[usize]) -> Duration {
    /// The unit of that file, whatever the kernel's own tick is.
    const TICK_MILLIS: u64 = 10;
    let ticks = |line: &str| {
        let (core, states) = line.strip_prefix("cpu")?.split_once(' ')?;
        let idle = states.split(' ').skip(3).take(2).filter_map(|ticks| ticks.parse::<u64>().ok());
        cores.contains(&core.parse().ok()?).then(|| idle.sum::<u64>())
    };
    Duration::from_millis(TICK_MILLIS * stat.lines().filter_map(ticks).sum::<u64>())
}

/// The processor time that the calling thread has used.
#[doc(hidden)]
pub fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_taken_from_the_fields_that_the_kernels_manual_names() {
        let stat =
            "cpu  9 9 9 9 9\ncpu0 9 9 9 9 9 9\ncpu1 1 2 4 8 16 32\ncpu10 0 0 0 100 0 7\nintr 5 5 5 5 5\n";
        assert_eq!(idle_time(stat, &[1, 10]), Duration::from_millis(1240));
        assert_eq!(run_queue_time("70 1145949 3\n"), Duration::from_nanos(1_145_949));
        assert_eq!((idle_time("", &[0]), run_queue_time("")), (Duration::ZERO, Duration::ZERO));
    }
}
