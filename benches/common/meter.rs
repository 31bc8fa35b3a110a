//! Processor time and memory, as Linux counts them.

use std::fs;
use std::time::Instant;

/// The unit of the times in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;

/// A process and the children that it has now, each with the seconds that it has used in and out of the kernel.
pub fn family(process: u32) -> impl Iterator<Item = (u32, f64)> {
    fs::read_dir("/proc").unwrap().flatten().filter_map(move |entry| {
        let id: u32 = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        let fields = Vec::from_iter(stat.rsplit_once(')')?.1.split_whitespace());
        let number = |field: usize| fields[field].parse::<u64>().unwrap();
        let is_member = id == process || number(1) == u64::from(process);
        is_member.then(|| (id, (number(11) + number(12)) as f64 / TICKS_PER_SECOND))
    })
}

fn process_cpu(process: u32) -> f64 {
    family(process).map(|(_, used)| used).sum()
}

/// The seconds that all cores have idled, and the number of cores. Unlike busy time, idle time is not sampled.
fn machine_idle() -> (f64, usize) {
    let stat = fs::read_to_string("/proc/stat").unwrap();
    let idle_and_waiting = stat.split_whitespace().skip(4).take(2).map(|ticks| ticks.parse::<f64>().unwrap());
    let cores = stat.lines().skip(1).take_while(|line| line.starts_with("cpu")).count();
    (idle_and_waiting.sum::<f64>() / TICKS_PER_SECOND, cores)
}

/// Counts processor time from the moment at which it is made.
pub struct CpuMeter {
    process: u32,
    began: Instant,
    used: f64,
    idled: f64,
}

/// Processor seconds.
#[derive(Clone, Copy, Debug)]
pub struct CpuUse {
    /// Of one process and its children.
    pub server: f64,
    /// Of the whole machine.
    pub machine: f64,
}

impl CpuMeter {
    /// Starts to count for `process`.
    pub fn start(process: u32) -> Self {
        Self { process, used: process_cpu(process), began: Instant::now(), idled: machine_idle().0 }
    }

    /// What has been used since.
    pub fn read(&self) -> CpuUse {
        let (idled, cores) = machine_idle();
        let machine = self.began.elapsed().as_secs_f64() * cores as f64 - (idled - self.idled);
        CpuUse { server: process_cpu(self.process) - self.used, machine }
    }
}

/// The megabytes that a process has in memory.
pub fn resident(process: u32) -> f64 {
    megabytes(process, "VmRSS:")
}

/// The most megabytes that it has ever had in memory.
pub fn peak_resident(process: u32) -> f64 {
    megabytes(process, "VmHWM:")
}

fn megabytes(process: u32, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()).unwrap();
    kib.parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// The seconds that `work` takes.
pub fn timed<T>(work: impl FnOnce() -> T) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}
