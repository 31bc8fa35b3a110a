//! The drives that can be emulated, as their data sheets describe them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize};
use serde::{Deserialize, Serialize};

use super::{DiskProfile, Zone};

/// A drive that a volume can be slowed down to.
///
/// An offset in the volume's data file is the same offset on the drive, counted from the outer edge. A small
/// library therefore lies on the first cylinders of the fastest zone and its seeks are short, as they would be
/// on the real drive. Only blocks are timed: the tables behave as if they were on another device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub enum DiskModel {
    /// The Seagate ST12550N of the Cadmus prototype: 2 GB in 24 zones, 6.0 to 3.6 MB/s.
    St12550n,
    /// A typical present-day 7,200 rpm drive, of no one maker: 4 TB in 9 zones, 252 to 126 MB/s.
    Hdd,
}

/// A name that is no [`DiskModel`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is not a disk model: choose st12550n or hdd")]
pub struct UnknownDiskModel(String);

/// The facts about a drive. The estimate and the emulator share these and no arithmetic.
#[derive(Debug)]
pub(super) struct DriveSpec {
    pub(super) rotations_per_second: u64,
    pub(super) sector_size: u64,
    pub(super) heads: u64,
    /// Sectors at the end of each cylinder that hold no data.
    pub(super) spare_sectors: u64,
    pub(super) zones: &'static [ZoneSpec],
    pub(super) read_seek: SeekRange,
    pub(super) write_seek: SeekRange,
    /// The straight line fitted to write seeks: its value at no distance, and its rise over the whole disk.
    fitted_seek: (Duration, Duration),
}

/// The two ends of a seek curve.
#[derive(Clone, Copy, Debug)]
pub(super) struct SeekRange {
    pub(super) settle: Duration,
    pub(super) full_stroke: Duration,
}

/// One row of a zone table. Skews are in sectors.
#[derive(Debug)]
pub(super) struct ZoneSpec {
    pub(super) last_cylinder: u64,
    pub(super) track_sectors: u64,
    pub(super) track_skew: u64,
    pub(super) cylinder_skew: u64,
}

const fn zone(last_cylinder: u64, track_sectors: u64, track_skew: u64, cylinder_skew: u64) -> ZoneSpec {
    ZoneSpec { last_cylinder, track_sectors, track_skew, cylinder_skew }
}

const fn seek(settle_micros: u64, full_stroke_micros: u64) -> SeekRange {
    SeekRange {
        settle: Duration::from_micros(settle_micros),
        full_stroke: Duration::from_micros(full_stroke_micros),
    }
}

/// Tables 2.2, 2.3 and 8.2. The paper gives no settling times: these reproduce its fitted line.
const ST12550N: DriveSpec = DriveSpec {
    rotations_per_second: 120,
    sector_size: 512,
    heads: 19,
    spare_sectors: 9,
    zones: &[
        zone(125, 97, 9, 19),
        zone(341, 97, 9, 19),
        zone(589, 95, 9, 19),
        zone(742, 93, 8, 19),
        zone(902, 91, 8, 18),
        zone(1034, 90, 8, 18),
        zone(1163, 88, 8, 18),
        zone(1283, 86, 8, 17),
        zone(1395, 84, 8, 17),
        zone(1486, 83, 8, 17),
        zone(1572, 81, 7, 16),
        zone(1653, 79, 7, 16),
        zone(1725, 78, 7, 16),
        zone(1801, 76, 7, 15),
        zone(1889, 74, 7, 15),
        zone(1975, 72, 7, 15),
        zone(2069, 71, 7, 14),
        zone(2182, 69, 6, 14),
        zone(2295, 67, 6, 14),
        zone(2389, 65, 6, 13),
        zone(2495, 64, 6, 13),
        zone(2587, 62, 6, 13),
        zone(2679, 60, 6, 12),
        zone(2706, 58, 5, 12),
    ],
    read_seek: seek(1_500, 17_000),
    write_seek: seek(2_000, 19_000),
    fitted_seek: (Duration::from_micros(6_588), Duration::from_micros(13_911)),
};

const HDD: DriveSpec = DriveSpec {
    rotations_per_second: 120,
    sector_size: 4096,
    heads: 6,
    spare_sectors: 0,
    zones: &[
        zone(47_099, 512, 40, 56),
        zone(94_199, 480, 38, 53),
        zone(141_299, 448, 35, 49),
        zone(188_399, 416, 33, 46),
        zone(235_499, 384, 30, 42),
        zone(282_599, 352, 28, 39),
        zone(329_699, 320, 25, 35),
        zone(376_799, 288, 23, 32),
        zone(423_899, 256, 20, 28),
    ],
    read_seek: seek(600, 15_500),
    write_seek: seek(900, 16_500),
    fitted_seek: (Duration::from_micros(5_060), Duration::from_micros(12_480)),
};

impl DiskModel {
    /// The estimate that follows from the drive's data sheet.
    pub fn profile(self) -> DiskProfile {
        let sheet = self.sheet();
        let rotation = Duration::from_micros(1_000_000_u64.div_ceil(sheet.rotations_per_second));
        let mut first_cylinder = 0;
        let mut end = 0;
        let zones = sheet.zones.iter().map(|zone| {
            let track = zone.track_sectors * sheet.sector_size;
            let cylinder = track * sheet.heads - sheet.spare_sectors * sheet.sector_size;
            end += (zone.last_cylinder + 1 - first_cylinder) * cylinder;
            first_cylinder = zone.last_cylinder + 1;
            let passing = |sectors: u64| rotation.mul_f64(sectors as f64 / zone.track_sectors as f64);
            Zone {
                end,
                rate: BitRate(track * 8 * sheet.rotations_per_second),
                switches: vec![
                    (ByteSize(track), passing(zone.track_skew)),
                    (ByteSize(cylinder), passing(zone.cylinder_skew)),
                ],
            }
        });
        let (fixed_seek, stroke) = sheet.fitted_seek;
        // The seek constants are those of writes, so writes need no factor.
        DiskProfile {
            access: fixed_seek + rotation,
            stroke,
            zones: zones.collect(),
            write_factor: 1.0,
            queue_depth: 2,
        }
    }

    /// What the drive holds.
    pub fn capacity(self) -> ByteSize {
        ByteSize(self.profile().zones.last().map_or(0, |zone| zone.end))
    }

    pub(super) fn sheet(self) -> &'static DriveSpec {
        match self {
            Self::St12550n => &ST12550N,
            Self::Hdd => &HDD,
        }
    }
}

impl FromStr for DiskModel {
    type Err = UnknownDiskModel;

    fn from_str(name: &str) -> Result<Self, UnknownDiskModel> {
        match name.to_ascii_lowercase().as_str() {
            "st12550n" => Ok(Self::St12550n),
            "hdd" => Ok(Self::Hdd),
            _ => Err(UnknownDiskModel(name.to_owned())),
        }
    }
}

impl fmt::Display for DiskModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::St12550n => "st12550n",
            Self::Hdd => "hdd",
        })
    }
}

impl TryFrom<String> for DiskModel {
    type Error = UnknownDiskModel;

    fn try_from(name: String) -> Result<Self, UnknownDiskModel> {
        name.parse()
    }
}

impl From<DiskModel> for String {
    fn from(model: DiskModel) -> Self {
        model.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn st12550n_has_the_capacity_and_rates_of_table_2_2() {
        let zones = DiskModel::St12550n.profile().zones;
        let megabytes = |zone: &Zone| format!("{:.2}", zone.rate.0 as f64 / 8e6);
        assert_eq!(zones.len(), 24);
        assert_eq!([megabytes(&zones[0]), megabytes(&zones[23])], ["5.96", "3.56"]);
        let capacity = DiskModel::St12550n.capacity().0 as f64;
        assert!((capacity / 2139e6 - 1.0).abs() < 0.001, "{capacity}");
    }

    #[test]
    fn names_are_read_in_any_case_and_a_wrong_one_lists_the_choices() {
        assert_eq!("ST12550N".parse(), Ok(DiskModel::St12550n));
        assert_eq!(DiskModel::Hdd.to_string().parse(), Ok(DiskModel::Hdd));
        let error = "ssd".parse::<DiskModel>().unwrap_err();
        assert_eq!(error.to_string(), "`ssd` is not a disk model: choose st12550n or hdd");
    }
}
