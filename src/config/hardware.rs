//! What the machine has, from which a node's defaults follow.

use std::fs;
use std::net::IpAddr;
use std::path::Path;

use cadmus_protocol::{BitRate, ByteSize};

/// The cores, memory and network interfaces that a node may draw on.
#[derive(Clone, Debug, PartialEq)]
pub struct Hardware {
    /// The number of cores.
    pub cores: f64,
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
        Self {
            cores: std::thread::available_parallelism().map_or(assumed.cores, |cores| cores.get() as f64),
            memory: installed_memory().into_iter().chain(group_limit()).min().unwrap_or(assumed.memory),
            addresses: interfaces
                .iter()
                .filter(|interface| !interface.is_loopback())
                .map(|interface| (interface.ip(), interface_speed(&interface.name)))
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
            memory: ByteSize(scale(self.memory.0)),
            addresses: self.addresses.iter().map(|(ip, speed)| (*ip, speed.map(slower))).collect(),
            _may_grow: (),
        }
    }

    /// One thread does all of a node's QUIC work, so further cores carry no more streams.
    pub fn usable_cores(&self) -> f64 {
        const MARGIN: f64 = 0.1;
        self.cores.min(1.0) * (1.0 - MARGIN)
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
        Self { cores: 1.0, memory: ByteSize::mib(2048), addresses: Vec::new(), _may_grow: () }
    }
}

fn installed_memory() -> Option<ByteSize> {
    let report = fs::read_to_string("/proc/meminfo").ok()?;
    let total = report.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.split_whitespace().next()?.parse().ok().map(ByteSize::kib)
}

/// The tightest memory limit of this process's control group and those above it.
fn group_limit() -> Option<ByteSize> {
    let root = Path::new("/sys/fs/cgroup");
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let group = root.join(groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default());
    let limits = group
        .ancestors()
        .take_while(|folder| folder.starts_with(root))
        .map(|folder| folder.join("memory.max"));
    limits
        .chain([root.join("memory/memory.limit_in_bytes")])
        .filter_map(|file| number_in(&file))
        .min()
        .map(ByteSize)
}

/// Wireless and many virtual interfaces report no speed, or -1.
fn interface_speed(name: &str) -> Option<BitRate> {
    let device = name.split(':').next()?;
    let megabits = number_in(&Path::new("/sys/class/net").join(device).join("speed"))?;
    (1..u64::from(u32::MAX)).contains(&megabits).then(|| BitRate::mbit(megabits))
}

fn number_in(file: &Path) -> Option<u64> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}
