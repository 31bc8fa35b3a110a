//! The limits that the process's control groups set, in version 1 or 2 of their interface.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cadmus_protocol::ByteSize;
use procfs_core::process::MountInfo;
use procfs_core::{FromRead, ProcessCGroups};

/// A limit on processor time: `time` in every `period`, after which all threads are stopped until the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CpuQuota {
    pub(crate) time: Duration,
    pub(crate) period: Duration,
}

impl CpuQuota {
    pub(crate) fn cores(self) -> f64 {
        self.time.div_duration_f64(self.period)
    }

    /// How long a thread that has used it up is stopped for.
    pub(crate) fn pause(self) -> Duration {
        self.period.saturating_sub(self.time)
    }
}

/// The folders of the process's control groups and of those above them, whose limits hold too.
pub(crate) struct ControlGroups {
    folders: Vec<PathBuf>,
}

impl ControlGroups {
    pub(crate) fn own() -> Self {
        let read = |file| String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned();
        Self::find(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo"))
    }

    fn find(memberships: &str, mounts: &str) -> Self {
        let memberships = ProcessCGroups::from_read(memberships.as_bytes()).map_or(Vec::new(), |all| all.0);
        let mut folders = Vec::new();
        for mount in mounts.lines().filter_map(|line| MountInfo::from_line(line).ok()) {
            let membership = memberships.iter().find(|membership| match mount.fs_type.as_str() {
                "cgroup2" => membership.controllers.is_empty(),
                "cgroup" => membership.controllers.iter().any(|controller| {
                    matches!(controller.as_str(), "cpu" | "memory")
                        && mount.super_options.contains_key(controller)
                }),
                _ => false,
            });
            // A container is given only its own part of the tree, whose path the kernel still reports in full.
            let root = mount.root.replace(r"\040", " ").replace(r"\134", r"\");
            if let Some(group) = membership.and_then(|own| Path::new(&own.pathname).strip_prefix(&root).ok())
            {
                folders.extend(group.ancestors().map(|group| mount.mount_point.join(group)));
            }
        }
        Self { folders }
    }

    /// The quota that gives the least time.
    pub(crate) fn cpu_quota(&self) -> Option<CpuQuota> {
        let quotas = self.folders.iter().filter_map(|folder| quota_in(folder));
        quotas.min_by(|one, other| one.cores().total_cmp(&other.cores()))
    }

    /// The least memory past which the process is killed or held up.
    pub(crate) fn memory(&self) -> Option<ByteSize> {
        let files = ["memory.max", "memory.high", "memory.limit_in_bytes"];
        let limits = self.folders.iter().flat_map(|folder| files.map(|file| number_in(&folder.join(file))));
        limits.flatten().min().map(ByteSize)
    }
}

/// Where there is no limit, version 2 has `max` and version 1 has -1.
fn quota_in(folder: &Path) -> Option<CpuQuota> {
    let (time, period) = match fs::read_to_string(folder.join("cpu.max")) {
        Ok(line) => {
            let (time, period) = line.trim().split_once(' ')?;
            (time.parse().ok()?, period.parse().ok()?)
        }
        Err(_) => {
            (number_in(&folder.join("cpu.cfs_quota_us"))?, number_in(&folder.join("cpu.cfs_period_us"))?)
        }
    };
    (time > 0 && period > 0)
        .then(|| CpuQuota { time: Duration::from_micros(time), period: Duration::from_micros(period) })
}

pub(super) fn number_in(file: &Path) -> Option<u64> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The quota's time and period in milliseconds, and the memory, in a tree of `files`. `@` stands for its place.
    fn limits(memberships: &str, mounts: &str, files: &[(&str, &str)]) -> (Option<[u128; 2]>, Option<u64>) {
        let tree = tempfile::tempdir().unwrap();
        for (file, text) in files {
            let file = tree.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, format!("{text}\n")).unwrap();
        }
        let groups = ControlGroups::find(memberships, &mounts.replace('@', tree.path().to_str().unwrap()));
        let quota = groups.cpu_quota().map(|quota| [quota.time, quota.period].map(|time| time.as_millis()));
        (quota, groups.memory().map(|limit| limit.0))
    }

    const UNIFIED: &str = "30 24 0:26 / @ rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate";

    #[test]
    fn the_tightest_of_nested_limits_holds_in_version_2() {
        let files = [
            ("pods/cpu.max", "50000 200000"),
            ("pods/memory.max", "3000"),
            ("pods/one/cpu.max", "max 100000"),
            ("pods/one/memory.high", "2000"),
            ("pods/one/node/cpu.max", "40000 100000"),
            ("pods/one/node/memory.max", "max"),
            ("pods/other/cpu.max", "1000 100000"),
        ];
        assert_eq!(limits("0::/pods/one/node\n", UNIFIED, &files), (Some([50, 200]), Some(2000)));
        assert_eq!(limits("0::/\n", UNIFIED, &files), (None, None));
    }

    #[test]
    fn each_controller_of_version_1_has_a_tree_of_its_own() {
        let mounts = "37 36 0:33 / @/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n\
                      38 36 0:34 / @/memory rw - cgroup cgroup rw,memory\n\
                      39 36 0:35 / @/unified rw - cgroup2 cgroup2 rw";
        let files = [
            ("cpu,cpuacct/a/cpu.cfs_quota_us", "10000"),
            ("cpu,cpuacct/a/cpu.cfs_period_us", "100000"),
            ("cpu,cpuacct/a/b/cpu.cfs_quota_us", "-1"),
            ("cpu,cpuacct/a/b/cpu.cfs_period_us", "100000"),
            ("memory/memory.limit_in_bytes", "9223372036854771712"),
            ("memory/a/memory.limit_in_bytes", "1"),
            ("memory/c/memory.limit_in_bytes", "4096"),
        ];
        let memberships = "4:memory:/c/d\n3:cpuset:/\n2:cpu,cpuacct:/a/b\n0::/\n";
        assert_eq!(limits(memberships, mounts, &files), (Some([10, 100]), Some(4096)));
    }

    #[test]
    fn a_container_finds_its_own_group_at_the_mount_point() {
        let mounts = r"37 36 0:33 /docker/a\134x2db @ ro - cgroup cgroup rw,cpu";
        let files = [("cpu.cfs_quota_us", "150000"), ("cpu.cfs_period_us", "100000")];
        assert_eq!(limits(r"1:cpu:/docker/a\x2db", mounts, &files), (Some([150, 100]), None));
    }

    #[test]
    fn files_that_make_no_sense_set_no_limit() {
        for text in ["", "25000", "25000 0", "many 100000"] {
            assert_eq!(limits("0::/\n", UNIFIED, &[("cpu.max", text), ("memory.max", "-")]), (None, None));
        }
    }
}
