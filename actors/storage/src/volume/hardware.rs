//! What the system says about the device under a volume.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Dev, major, makedev, minor};

use super::file_system::FileSystem;

/// How many layers of partitions and mappings are looked through.
const DEEPEST_STACK: usize = 8;

/// The physical device under a file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct PhysicalDevice {
    /// Equal for all partitions and logical volumes of one disk.
    pub(super) number: u64,
    pub(super) said_to_rotate: bool,
    pub(super) file_system: FileSystem,
}

impl PhysicalDevice {
    pub(super) fn under(file: &File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let is_device = metadata.file_type().is_block_device();
        let number = if is_device { metadata.rdev() } else { metadata.dev() };
        let file_system = if is_device { FileSystem::default() } else { FileSystem::under(file) };
        let disk = Self::described_in(Path::new("/sys/dev/block"), number).unwrap_or_else(|| {
            // It may lie on any of the machine's disks. Calibration tells a platter by its flushes.
            let disks = fs::read_dir("/sys/block").into_iter().flatten().flatten();
            let mut real = disks.map(|disk| disk.path()).filter(|disk| disk.join("device").exists());
            let said_to_rotate = file_system.is_layered() && real.any(|disk| rotates(&disk));
            Self { number, said_to_rotate, ..Self::default() }
        });
        Ok(Self { file_system, ..disk })
    }

    fn described_in(devices: &Path, number: u64) -> Option<Self> {
        let entry = devices.join(format!("{}:{}", major(number as Dev), minor(number as Dev)));
        let stack = std::iter::successors(entry.canonicalize().ok(), |device| layer_below(device));
        let disk = stack.take(DEEPEST_STACK).last()?;
        let numbers = fs::read_to_string(disk.join("dev")).ok()?;
        let (major, minor) = numbers.trim().split_once(':')?;
        Some(Self {
            number: makedev(major.parse().ok()?, minor.parse().ok()?) as _,
            said_to_rotate: rotates(&disk),
            ..Self::default()
        })
    }
}

fn rotates(disk: &Path) -> bool {
    // Virtual disks claim to rotate whatever lies behind them.
    let is_virtual = ["vd", "xvd", "loop"].iter().any(|prefix| {
        disk.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
    });
    !is_virtual && fs::read_to_string(disk.join("queue/rotational")).is_ok_and(|flag| flag.trim() == "1")
}

/// The disk of a partition, or the one device under a mapping. An array counts as a disk of its own.
fn layer_below(device: &Path) -> Option<PathBuf> {
    if device.join("partition").exists() {
        return device.parent().map(Path::to_owned);
    }
    let mut members = fs::read_dir(device.join("slaves")).ok()?;
    match (members.next(), members.next()) {
        (Some(Ok(only)), None) => only.path().canonicalize().ok(),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_partition_and_a_logical_volume_on_one_disk_are_one_device() {
        let root = tempfile::tempdir().unwrap();
        let at = |path: &str| root.path().join(path);
        for (file, text) in [
            ("sda/dev", "8:0\n"),
            ("sda/queue/rotational", "1\n"),
            ("sda/sda1/partition", "1\n"),
            ("sda/sda2/partition", "2\n"),
            ("dm-0/dev", "253:0\n"),
        ] {
            fs::create_dir_all(at(file).parent().unwrap()).unwrap();
            fs::write(at(file), text).unwrap();
        }
        fs::create_dir(at("dm-0/slaves")).unwrap();
        for (link, target) in [("8:1", "sda/sda1"), ("253:0", "dm-0"), ("dm-0/slaves/sda2", "sda/sda2")] {
            symlink(at(target), at(link)).unwrap();
        }
        let disk =
            Some(PhysicalDevice { number: makedev(8, 0), said_to_rotate: true, ..PhysicalDevice::default() });
        assert_eq!(PhysicalDevice::described_in(root.path(), makedev(8, 1)), disk);
        assert_eq!(PhysicalDevice::described_in(root.path(), makedev(253, 0)), disk);
        assert_eq!(PhysicalDevice::described_in(root.path(), makedev(0, 40)), None);
    }
}
