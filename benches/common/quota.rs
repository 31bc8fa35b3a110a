//! Holds a server to half a core, so that it runs out of processor time well before the viewers beside it do.

use std::fs;
use std::path::{Path, PathBuf};

use super::meter::family;

/// A control group, which is removed when this is dropped. It needs root.
pub struct HalfCore {
    root: &'static Path,
    group: PathBuf,
}

impl HalfCore {
    /// What a node's config counts on of half a core, as its default is 0.9 of one.
    pub const CONFIG: &str = "cores = 0.45\n";

    /// Limits `process` and its children to 5 ms in every 10.
    pub fn limit(process: u32) -> Self {
        let (root, settings): (_, &[_]) = match Path::new("/sys/fs/cgroup/cpu/cpu.cfs_quota_us").exists() {
            true => ("/sys/fs/cgroup/cpu", &[("cpu.cfs_period_us", "10000"), ("cpu.cfs_quota_us", "5000")]),
            false => ("/sys/fs/cgroup", &[("cpu.max", "5000 10000")]),
        };
        let limit = Self { root: Path::new(root), group: format!("{root}/cadmus-bench-{process}").into() };
        fs::create_dir(&limit.group).expect("this scenario needs root, to make a control group");
        for (name, value) in settings {
            fs::write(limit.group.join(name), value).unwrap();
        }
        for (member, _) in family(process) {
            fs::write(limit.group.join("cgroup.procs"), member.to_string()).unwrap();
        }
        limit
    }
}

impl Drop for HalfCore {
    fn drop(&mut self) {
        for process in fs::read_to_string(self.group.join("cgroup.procs")).unwrap_or_default().lines() {
            let _ = fs::write(self.root.join("cgroup.procs"), process);
        }
        let _ = fs::remove_dir(&self.group);
    }
}
