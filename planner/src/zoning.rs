//! Where on a disk a planned title's blocks lie.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use cadmus_protocol::{ByteSize, StripedObject};
use cadmus_storage::planning::BlockLocations;
use cadmus_storage::{DiskProfile, LogicalZones};

/// How a title's blocks go round a disk's zones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zoning {
    /// Blocks have one size, as on a running server: Mitra's FIXB.
    Fixed(LogicalZones),
    /// A block's size follows the rate of its zone, so that all take the same time: VARB. No server does this.
    Variable(LogicalZones),
}

impl Zoning {
    /// The zones that blocks go round.
    pub fn zones(self) -> LogicalZones {
        let (Self::Fixed(zones) | Self::Variable(zones)) = self;
        zones
    }

    /// Where the blocks of `object` lie when it is `depth` of the way into each zone of `disk`.
    pub(crate) fn places(self, object: &StripedObject, disk: &DiskProfile, depth: f64) -> BlockLocations {
        let zones = self.zones();
        let end = end_of(disk);
        let unit = object.block_size.size();
        let offset = move |zone: Range<u64>| {
            zone.start + ((zone.end - zone.start).saturating_sub(unit.0) as f64 * depth) as u64
        };
        let object = object.clone();
        let disk = disk.clone();
        let speed = move |offset| 1.0 / disk.transfer_time(offset, unit).as_secs_f64().max(1e-9);
        let mean_speed = zones.all(end).map(offset).map(&speed).sum::<f64>() / f64::from(zones.0.get());
        BlockLocations(Arc::new(move |block| {
            let offset = offset(zones.of(object.id, block, end));
            let size = object.size_of(block);
            match self {
                Self::Fixed(_) => (offset, size),
                Self::Variable(_) => (offset, ByteSize((size.0 as f64 * speed(offset) / mean_speed) as u64)),
            }
        }))
    }
}

/// The last zone of a measured disk has no end, so it is taken to be as long as the others are on average.
fn end_of(disk: &DiskProfile) -> u64 {
    match &disk.zones[..] {
        [.., last] if last.end < u64::MAX => last.end,
        [.., before, _] => before.end.saturating_add(before.end / (disk.zones.len() as u64 - 1)),
        _ => 1 << 40,
    }
}

impl Default for Zoning {
    fn default() -> Self {
        Self::Fixed(LogicalZones::default())
    }
}

impl fmt::Display for Zoning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            _ if !self.zones().are_several() => f.write_str("1 zone"),
            Self::Fixed(zones) => write!(f, "{} zones, FIXB", zones.0),
            Self::Variable(zones) => write!(f, "{} zones, VARB", zones.0),
        }
    }
}
