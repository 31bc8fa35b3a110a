//! What the machine has, from which a node's defaults follow.

use std::fs;
use std::net::IpAddr;
use std::path::Path;

use cadmus_protocol::{BitRate, ByteSize};
use cadmus_runtime::allowed_cores;

use super::{ControlGroups, CpuQuota, interface};

/// The cores, memory and network interfaces that a node may draw on.
#[derive(Clone, Debug, PartialEq)]
pub struct Hardware {
    /// The number of cores, which under a CPU quota need not be whole.
    pub cores: f64,
    /// Whether `cores` is a CPU quota, past which all threads are stopped.
    pub has_cpu_quota: bool,
    /// The memory.
    pub memory: ByteSize,
    /// Each address other than loopback, with the speed of its interface if that is known.
    pub addresses: Vec<(IpAddr, Option<BitRate>)>,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl Hardware {
    /// This machine, within the limits of the process's control group.
    pub fn detect() -> Self {
        let assumed = Self::default();
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let groups = ControlGroups::own();
        // The standard library rounds a quota down to whole cores, and up to one.
        let whole_cores = match allowed_cores().len() {
            0 => std::thread::available_parallelism().map_or(assumed.cores, |cores| cores.get() as f64),
            count => count as f64,
        };
        let quota = groups.cpu_quota().map(CpuQuota::cores).filter(|quota| *quota < whole_cores);
        Self {
            cores: quota.unwrap_or(whole_cores),
            has_cpu_quota: quota.is_some(),
            memory: installed_memory().into_iter().chain(groups.memory()).min().unwrap_or(assumed.memory),
            addresses: interfaces
                .iter()
                .filter(|interface| !interface.is_loopback())
                .map(|interface| {
                    (
                        interface.ip(),
                        interface::speed(Path::new("/sys/class/net"), &interface.name, interface.index),
                    )
                })
                .collect(),
            _may_grow: (),
        }
    }

    /// The part that falls to a node which has `share` of the machine.
    pub(super) fn part(&self, share: f64) -> Self {
        let scale = |amount: u64| (amount as f64 * share) as u64;
        let slower = |speed: BitRate| BitRate(scale(speed.0));
        Self {
            cores: self.cores * share,
            has_cpu_quota: self.has_cpu_quota,
            memory: ByteSize(scale(self.memory.0)),
            addresses: self.addresses.iter().map(|(ip, speed)| (*ip, speed.map(slower))).collect(),
            _may_grow: (),
        }
    }

    /// One thread does all of a node's QUIC work, so further cores carry no more streams.
    pub fn usable_cores(&self) -> f64 {
        const MARGIN: f64 = 0.1;
        /// What a node takes for heartbeats and leases and for turning viewers away, in cores.
        const OVERHEAD: f64 = 0.02;
        /// Calibration times the QUIC thread at full speed. A quota also pays for every other thread and for waking
        /// with cold caches, and leaves no spare core on which to catch up.
        const SHARE_OF_QUOTA: f64 = 0.6;
        let usable = self.cores.min(1.0) * (1.0 - MARGIN);
        if !self.has_cpu_quota {
            return usable;
        }
        usable.min((self.cores - OVERHEAD).max(self.cores / 2.0) * SHARE_OF_QUOTA)
    }

    /// Each of the two buffers of each of `disks` disks, which together get a quarter of the memory.
    pub fn disk_buffer(&self, disks: usize) -> ByteSize {
        ByteSize(self.memory.0 / 8 / disks.max(1) as u64).clamp(ByteSize::mib(8), ByteSize::mib(4096))
    }

    /// The gateway's buffer, which gets another quarter.
    pub fn gateway_buffer(&self) -> ByteSize {
        ByteSize(self.memory.0 / 4).clamp(ByteSize::mib(32), ByteSize::mib(16_384))
    }

    /// The memory for shared reads: a sixteenth of the machine's.
    pub(super) fn cache(&self) -> ByteSize {
        ByteSize(self.memory.0 / 16).min(ByteSize::mib(4096))
    }

    /// The speed of the interface that has `address`, or of the slowest if the address stands for all.
    pub(super) fn link_rate(&self, address: IpAddr) -> Option<BitRate> {
        let carriers = self.addresses.iter().filter(|(ip, _)| *ip == address || address.is_unspecified());
        carriers.filter_map(|(_, speed)| *speed).min()
    }
}

/// A small machine, assumed where the real one cannot be examined.
impl Default for Hardware {
    fn default() -> Self {
        Self {
            cores: 1.0,
            has_cpu_quota: false,
            memory: ByteSize::mib(2048),
            addresses: Vec::new(),
            _may_grow: (),
        }
    }
}

fn installed_memory() -> Option<ByteSize> {
    let report = fs::read_to_string("/proc/meminfo").ok()?;
    let total = report.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.split_whitespace().next()?.parse().ok().map(ByteSize::kib)
}
