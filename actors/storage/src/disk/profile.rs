//! The estimate of a disk's service time (section 6.2).

use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize};
use serde::{Deserialize, Serialize};

/// What admission control knows about a disk.
///
/// One SCAN sweep takes at most [`stroke`](Self::stroke) plus the time of each request (equation 6.11).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskProfile {
    /// What each request costs before data moves: the fixed part of a seek and a whole rotation.
    pub access: Duration,
    /// The part of the seeks that grows with distance, summed over a sweep of the whole disk.
    pub stroke: Duration,
    /// The zones, in order of offset. A profile without one has no transfer time.
    pub zones: Vec<Zone>,
    /// How many times as long as a read a write takes.
    pub write_factor: f64,
    /// How many requests to keep in flight so that the disk never idles.
    pub queue_depth: usize,
}

/// A stretch of a disk with one transfer rate.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Zone {
    /// The offset after its last byte. The last zone also stands for everything beyond.
    pub end: u64,
    /// The rate within a track.
    pub rate: BitRate,
    /// For tracks and for cylinders: the size of one, and the time to switch to the next.
    pub switches: Vec<(ByteSize, Duration)>,
}

impl DiskProfile {
    /// A disk with one rate throughout, no switch times, and writes as fast as reads.
    pub fn uniform(access: Duration, stroke: Duration, rate: BitRate) -> Self {
        let zones = vec![Zone { end: u64::MAX, rate, switches: Vec::new() }];
        Self { access, stroke, zones, write_factor: 1.0, queue_depth: 2 }
    }

    /// The most that a read takes within a sweep, access included (equations 6.13 and 6.14).
    pub fn read_time(&self, offset: u64, size: ByteSize) -> Duration {
        self.access.saturating_add(self.transfer_time(offset, size))
    }

    /// The most that a write takes within a sweep, access included.
    pub fn write_time(&self, offset: u64, size: ByteSize) -> Duration {
        let seconds = self.read_time(offset, size).as_secs_f64() * self.write_factor;
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }

    /// The most that a read takes once the head is there. One that crosses zones is priced at the inner one.
    pub fn transfer_time(&self, offset: u64, size: ByteSize) -> Duration {
        let last_byte = offset.saturating_add(size.0.saturating_sub(1));
        let index = self.zones.partition_point(|zone| zone.end <= last_byte);
        self.zones.get(index).or(self.zones.last()).map_or(Duration::ZERO, |zone| zone.transfer_time(size))
    }
}

impl Zone {
    fn transfer_time(&self, size: ByteSize) -> Duration {
        self.switches.iter().fold(self.rate.time_for(size), |total, (unit, switch)| {
            let crossings = u32::try_from(size.0.div_ceil(unit.0.max(1))).unwrap_or(u32::MAX);
            total.saturating_add(switch.saturating_mul(crossings))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DiskModel;

    const BLOCK: ByteSize = ByteSize(500_000);

    /// J, and the streams of multi-chained and interleaved declustering with d = 4, for a cycle of a second.
    fn figures_of_section_4_4_1(bytes_per_second: u64) -> [String; 3] {
        let micros = Duration::from_micros;
        let disk = DiskProfile::uniform(micros(6_600 + 8_300), micros(13_900), BitRate(bytes_per_second * 8));
        let budget = (Duration::from_secs(1) - disk.stroke).as_secs_f64();
        let whole = disk.read_time(0, BLOCK).as_secs_f64();
        let quarter = disk.read_time(0, ByteSize(BLOCK.0 / 4)).as_secs_f64();
        [budget / whole, budget / (whole + whole / 4.0), budget / (whole + quarter)]
            .map(|n| format!("{n:.2}"))
    }

    #[test]
    fn streams_per_disk_match_the_comparison_of_redundancy_schemes() {
        assert_eq!(figures_of_section_4_4_1(4_650_000), ["8.05", "6.44", "6.01"]);
        assert_eq!(figures_of_section_4_4_1(18_600_000), ["23.60", "18.88", "15.55"]);
    }

    #[test]
    fn slowest_zone_carries_the_streams_of_section_8_4() {
        let DiskProfile { access, stroke, .. } = DiskModel::St12550n.profile();
        let disk = DiskProfile::uniform(access, stroke, BitRate((2_784 << 20) / 100));
        let budget = Duration::from_millis(1_000 - 20 - 50) - disk.stroke;
        let streams = budget.div_duration_f64(disk.read_time(u64::MAX, ByteSize::kib(132)));
        assert_eq!(format!("{streams:.2}"), "17.63");
    }

    #[test]
    fn a_read_across_zones_is_priced_at_the_inner_one_with_every_switch() {
        let millis = Duration::from_millis;
        let switches = vec![(ByteSize(300), millis(1)), (ByteSize(900), millis(10))];
        let zones = vec![
            Zone { end: 5_000, rate: BitRate(16_000), switches: Vec::new() },
            Zone { end: 9_000, rate: BitRate(8_000), switches },
        ];
        let disk =
            DiskProfile { access: millis(7), stroke: millis(9), zones, write_factor: 2.0, queue_depth: 2 };
        assert_eq!(disk.read_time(4_000, ByteSize(1_000)), millis(7 + 500));
        assert_eq!(disk.read_time(4_001, ByteSize(1_000)), millis(7 + 1_000 + 4 + 20));
        assert_eq!(disk.read_time(90_000, ByteSize(1_000)), millis(7 + 1_000 + 4 + 20));
        assert_eq!(disk.write_time(0, ByteSize(1_000)), millis(2 * 507));
    }
}
