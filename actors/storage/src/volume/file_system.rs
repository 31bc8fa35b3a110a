//! Whether a volume's reads reach a disk. Some file systems accept direct I/O and still answer from a cache.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;

use procfs_core::process::MountInfo;

/// How many times one page is read to see whether each read reaches a device.
const TRIAL_READS: u64 = 16;

/// The file system under a volume.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileSystem {
    /// Its type as the kernel names it, such as `ext4` or `zfs`. It is empty for a block device, or if unknown.
    pub name: String,
    /// Whether it may answer reads from a cache, so that the disk behind it cannot be measured.
    pub hides_disk: bool,
    /// Whether it must show that its reads reach a device.
    needs_trial: bool,
}

impl FileSystem {
    /// What follows from the mount that `file` lies on.
    pub(super) fn under(file: &File) -> Self {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).unwrap_or_default();
        let mounts = fs::read("/proc/self/mountinfo").unwrap_or_default();
        let id = field(&info, "mnt_id:");
        let mounts = String::from_utf8_lossy(&mounts);
        let mut mounts = mounts.lines().filter_map(|line| MountInfo::from_line(line).ok());
        let mount = mounts.find(|mount| u64::try_from(mount.mnt_id).ok() == id);
        mount.map(|mount| Self::of(&mount, is_marked_compressed(file))).unwrap_or_default()
    }

    fn of(mount: &MountInfo, is_marked_compressed: bool) -> Self {
        let compresses = |(option, value): (&String, &Option<String>)| {
            option.starts_with("compress") && !matches!(value.as_deref(), Some("no" | "none"))
        };
        let family = mount.fs_type.split('.').next().unwrap_or_default();
        let hides_disk = match family {
            // These have a cache of their own, or at a server, and count reads from it as a device's.
            "zfs" | "nfs" | "nfs4" | "cifs" | "smb3" | "ceph" | "lustre" | "9p" | "virtiofs" | "fuse"
            | "fuseblk" => true,
            // What it has compressed is read through the page cache.
            "btrfs" => is_marked_compressed || mount.super_options.iter().any(compresses),
            _ => false,
        };
        let is_memory = matches!(family, "tmpfs" | "ramfs");
        Self { name: mount.fs_type.clone(), hides_disk, needs_trial: !hides_disk && !is_memory }
    }

    /// Whether it passes reads on to file systems or devices that its own device number does not lead to.
    pub fn is_layered(&self) -> bool {
        matches!(self.name.as_str(), "overlay" | "btrfs" | "bcachefs")
    }

    /// Reads `length` bytes with `read` again and again, and asks the kernel whether a device gave them each time.
    pub(super) fn try_out(
        &mut self,
        length: u64,
        mut read: impl FnMut() -> io::Result<()>,
    ) -> io::Result<()> {
        if !self.needs_trial {
            return Ok(());
        }
        let before = DeviceReads::now();
        (0..TRIAL_READS).try_for_each(|_| read())?;
        self.hides_disk = match before.zip(DeviceReads::now()) {
            Some((before, after)) => after.since(before) < length * TRIAL_READS,
            None => self.is_layered(),
        };
        Ok(())
    }
}

/// The bytes that have been read from block devices.
#[derive(Clone, Copy)]
struct DeviceReads {
    by_this_thread: u64,
    /// ZFS under an overlay adds what its cache answers to a thread's count, but not to this.
    by_the_machine: u64,
}

impl DeviceReads {
    fn now() -> Option<Self> {
        let count = |file, label| field(&fs::read_to_string(file).ok()?, label);
        Some(Self {
            by_this_thread: count("/proc/thread-self/io", "read_bytes:")?,
            by_the_machine: count("/proc/vmstat", "pgpgin ")? << 10,
        })
    }

    fn since(self, before: Self) -> u64 {
        let own = self.by_this_thread.saturating_sub(before.by_this_thread);
        own.min(self.by_the_machine.saturating_sub(before.by_the_machine))
    }
}

fn field(report: &str, label: &str) -> Option<u64> {
    report.lines().find_map(|line| line.strip_prefix(label))?.trim().parse().ok()
}

#[cfg(target_os = "linux")]
fn is_marked_compressed(file: &File) -> bool {
    rustix::fs::ioctl_getflags(file).is_ok_and(|flags| flags.contains(rustix::fs::IFlags::COMPRESSED))
}

#[cfg(not(target_os = "linux"))]
fn is_marked_compressed(_: &File) -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mounted(name: &str, options: &str, is_marked_compressed: bool) -> FileSystem {
        let line = format!("61 27 0:52 / /video rw,relatime shared:7 - {name} source rw,{options}");
        FileSystem::of(&MountInfo::from_line(&line).unwrap(), is_marked_compressed)
    }

    #[test]
    fn file_systems_with_a_cache_of_their_own_are_known_by_their_mounts() {
        for (name, options, hides_disk) in [
            ("zfs", "xattr,noacl", true),
            ("nfs4", "vers=4.2", true),
            ("fuse.mergerfs", "user_id=0", true),
            ("btrfs", "compress=zstd:3,subvol=/", true),
            ("btrfs", "compress-force=lzo", true),
            ("btrfs", "subvol=/compress", false),
            ("ext4", "data=ordered", false),
        ] {
            assert_eq!(mounted(name, options, false).hides_disk, hides_disk, "{name} with {options}");
        }
        assert!(mounted("btrfs", "subvol=/", true).hides_disk);
    }

    #[test]
    fn reads_that_reach_no_device_give_a_cache_away_unless_the_volume_lives_in_memory() {
        for (name, hides_disk) in [("overlay", true), ("tmpfs", false)] {
            let mut file_system = mounted(name, "", false);
            file_system.try_out(4096, || Ok(())).unwrap();
            assert_eq!(file_system.hides_disk, hides_disk, "{name}");
        }
    }
}
