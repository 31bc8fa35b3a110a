//! A node's calibration, as `cadmus calibrate --json` prints it.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use cadmus::config::read_text;
use cadmus_protocol::{BitRate, ByteSize};
use cadmus_storage::{CpuProfile, DiskProfile, Zone};
use serde::Deserialize;

pub(super) struct Calibration {
    pub(super) cpu: CpuProfile,
    /// The slowest of the node's disks.
    pub(super) disk: DiskProfile,
    pub(super) disks: u16,
}

#[derive(Deserialize)]
struct Report {
    cpu: Cpu,
    disks: Vec<Disk>,
}

#[derive(Deserialize)]
struct Cpu {
    read_per_gb_s: Seconds,
    send_per_gb_s: Seconds,
    receive_per_gb_s: Seconds,
    http_per_gb_s: Seconds,
    per_block_s: Seconds,
}

#[derive(Deserialize)]
struct Disk {
    access_time_s: Seconds,
    stroke_time_s: Seconds,
    zones: Vec<DiskZone>,
    write_factor: f64,
    queue_depth: usize,
}

#[derive(Deserialize)]
struct DiskZone {
    end: u64,
    transfer_rate_bps: std::num::NonZeroU64,
    #[serde(default)]
    switches: Vec<(ByteSize, Seconds)>,
}

#[derive(Deserialize)]
#[serde(try_from = "f64")]
struct Seconds(Duration);

impl TryFrom<f64> for Seconds {
    type Error = &'static str;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        let is_sensible = (0.0..=3600.0).contains(&seconds);
        is_sensible
            .then(|| Self(Duration::from_secs_f64(seconds)))
            .ok_or("a time lies between 0 and 3600 seconds")
    }
}

impl Calibration {
    pub(super) fn read(path: &Path) -> anyhow::Result<Self> {
        let text = read_text(path, ByteSize::mib(1))?;
        Self::parse(&text)
            .with_context(|| format!("{} is not what `cadmus calibrate --json` prints", path.display()))
    }

    fn parse(text: &str) -> anyhow::Result<Self> {
        let Report { cpu, disks } = serde_json::from_str(text)?;
        let count = u16::try_from(disks.len())?;
        let profiles = disks.into_iter().filter(|disk| !disk.zones.is_empty()).map(profile);
        let disk =
            profiles.max_by_key(|disk| disk.read_time(0, ByteSize::mib(1))).context("it has no disk")?;
        let cpu = CpuProfile {
            read_per_gb: cpu.read_per_gb_s.0,
            send_per_gb: cpu.send_per_gb_s.0,
            receive_per_gb: cpu.receive_per_gb_s.0,
            http_per_gb: cpu.http_per_gb_s.0,
            per_block: cpu.per_block_s.0,
        };
        Ok(Self { cpu, disk, disks: count })
    }
}

fn profile(disk: Disk) -> DiskProfile {
    let zone = |zone: DiskZone| Zone {
        end: zone.end,
        rate: BitRate(zone.transfer_rate_bps.get()),
        switches: zone.switches.into_iter().map(|(size, time)| (size, time.0)).collect(),
    };
    DiskProfile {
        access: disk.access_time_s.0,
        stroke: disk.stroke_time_s.0,
        zones: disk.zones.into_iter().map(zone).collect(),
        write_factor: disk.write_factor,
        queue_depth: disk.queue_depth,
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::DiskNo;
    use cadmus_storage::DiskModel;

    use super::*;
    use crate::commands::calibrate::report;

    #[test]
    fn what_calibrate_prints_gives_back_its_cpu_and_its_slowest_disk() {
        let disks = vec![(DiskNo(1), DiskModel::Hdd.profile()), (DiskNo(2), DiskModel::St12550n.profile())];
        let printed = report(&cadmus::node::Calibration { cpu: CpuProfile::default(), disks }).to_string();
        let Calibration { cpu, disk, disks } = Calibration::parse(&printed).unwrap();
        assert_eq!((cpu, disk, disks), (CpuProfile::default(), DiskModel::St12550n.profile(), 2));
        assert!(Calibration::parse(&printed.replace(":1.5", ":-1.5")).is_err());
    }
}
