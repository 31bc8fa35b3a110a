//! Nodes in real control groups.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::thread::sleep;

use cadmus_protocol::BitRate;
use cadmus_protocol::messages::recording::Flow;
use serde_json::Value;

use super::title::Title;
use super::viewers::{Crowd, Site};
use super::{after_script, capacity, seconds};
use crate::harness::{Cluster, Process, content, wait_for};

/// A group within another that holds the limits, below the test's own. It must outlive its processes.
struct Group {
    outer: PathBuf,
}

impl Group {
    fn new(controller: &str) -> Self {
        let own = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = own.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            controllers.split(',').any(|name| name == controller).then_some(path)
        });
        let name = format!("cadmus-test-{:x}", rand::random::<u32>());
        let outer = PathBuf::from(format!("/sys/fs/cgroup/{controller}{}/{name}", own.unwrap()));
        fs::create_dir_all(outer.join("inner")).unwrap();
        Self { outer }
    }

    /// A group with that many milliseconds of processor time in every hundred.
    fn with_quota(milliseconds: u32) -> Self {
        let group = Self::new("cpu");
        group.set_quota(milliseconds);
        group
    }

    fn set_quota(&self, milliseconds: u32) {
        self.set("cpu.cfs_period_us", 100_000);
        self.set("cpu.cfs_quota_us", milliseconds * 1000);
    }

    fn set(&self, file: &str, value: u32) {
        fs::write(self.outer.join(file), value.to_string()).unwrap();
    }

    fn spawn(&self, cluster: &Cluster, args: &[&str]) -> Process {
        after_script(cluster, &[], &format!("echo $$ > '{}/inner/cgroup.procs'", self.outer.display()), args)
    }

    fn start_node(&self, cluster: &Cluster) -> Process {
        let mut node = self.spawn(cluster, &["node", &Cluster::config_of(1)]);
        node.wait_healthy(cluster.port(1));
        node
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = fs::remove_dir(self.outer.join("inner"));
        let _ = fs::remove_dir(&self.outer);
    }
}

/// A node that measures nothing, and whose every block costs a millisecond of processor time.
fn priced_node() -> Cluster {
    let cluster = Cluster::init(1, &["--emulate-disk", "hdd"]);
    let costs =
        "[cpu]\nread_per_gb = 0\nsend_per_gb = 0\nreceive_per_gb = 0\nhttp_per_gb = 0\nper_block = '1ms'";
    cluster.edit(&Cluster::config_of(1), |text| text + costs);
    cluster
}

#[test]
#[ignore = "needs root and the controllers of cgroup v1"]
fn the_cpu_budget_follows_a_quota_of_part_of_a_core_as_it_changes() {
    let cluster = priced_node();
    let group = Group::with_quota(25);
    let _node = group.start_node(&cluster);
    let blocks = || capacity(&cluster, 1, Flow::Follow).cpu;
    // A quarter of a second, less the margins, holds that many milliseconds.
    assert!((100.0..250.0).contains(&blocks()), "{}", blocks());
    group.set_quota(10);
    wait_for("a smaller budget", || (30.0..100.0).contains(&blocks()).then_some(()));
    group.set_quota(25);
    wait_for("the first budget", || (100.0..250.0).contains(&blocks()).then_some(()));
}

#[test]
#[ignore = "needs root and the controllers of cgroup v1"]
fn defaults_follow_the_memory_limit_and_the_cores_that_are_allowed() {
    let cluster = Cluster::init(1, &[]);
    let check = ["node", &Cluster::config_of(1), "--check"];
    let group = Group::new("memory");
    group.set("memory.limit_in_bytes", 512 << 20);
    let settings = group.spawn(&cluster, &check).finish().text();
    assert!(settings.contains("two buffers of 64") && settings.contains("buffer of 128"), "{settings}");

    cluster.edit(&Cluster::config_of(1), |text| format!("machine_share = 0.5\n{text}"));
    let settings = after_script(&cluster, &["taskset", "1"], "", &check).finish().text();
    assert!(settings.contains("0.45"), "{settings}");
}

#[test]
#[ignore = "needs root and the controllers of cgroup v1"]
fn load_ends_when_its_time_is_up_although_the_node_is_far_from_answering_everyone() {
    let cluster = priced_node();
    let group = Group::with_quota(100);
    let _node = group.start_node(&cluster);
    cluster.put("/title", &content(1, 2 << 20), &["--rate", "100kbit"]);
    group.set_quota(5);
    let load = cluster.run(&["load", "/title", "--streams", "20000", "--duration", "1s", "--json"]);
    let report: Value = serde_json::from_slice(&load.stdout).expect(&load.stderr);
    let count = |name: &str| report[name].as_u64().unwrap();
    assert!(count("unanswered") > 0 && count("admitted") > 0, "{report}");
    assert_eq!(count("requested"), 20_000);
}

/// Offers a node twice what it can carry, first over QUIC and then over HTTP.
fn nobody_stalls_on(milliseconds: u32) {
    let cluster = Cluster::init(1, &[]);
    let group = Group::with_quota(milliseconds);
    let _node = group.start_node(&cluster);
    let titles = Title::stock(&cluster, "films", 4, BitRate::mbit(4), seconds(40));
    let offered = (2.0 * capacity(&cluster, 1, Flow::Follow).cpu) as usize;

    let streams = offered.to_string();
    let load =
        cluster.run(&["load", "/films", "--streams", &streams, "--duration=15s", "--random-start", "--json"]);
    eprintln!("{milliseconds}% of a core, QUIC: {}", String::from_utf8_lossy(&load.stdout));
    let report = load.json();
    assert!(report["admitted"].as_u64() > Some(offered as u64 / 10) && report["refused"].as_u64() > Some(0));

    wait_for("the streams to end", || {
        (cluster.run(&["status", "--json"]).json()["streams"] == 0).then_some(())
    });
    let site = Site::gateway((Ipv4Addr::LOCALHOST, cluster.port(1)).into());
    let crowd = Crowd::arrive(&site, &titles, offered, seconds(3));
    sleep(seconds(20));
    let tally = crowd.leave();
    eprintln!(
        "{milliseconds}% of a core, HTTP: {} came, {} refused, {} stalled",
        tally.arrived, tally.refused, tally.stalled
    );
    assert!(tally.stalled == 0 && tally.refused > 0 && tally.smooth() > offered / 10);
}

#[test]
#[ignore = "needs root, the controllers of cgroup v1 and a minute of a quiet machine"]
fn long_nobody_who_is_admitted_stalls_on_a_quarter_of_a_core() {
    nobody_stalls_on(25);
}

#[test]
#[ignore = "needs root, the controllers of cgroup v1 and a minute of a quiet machine"]
fn long_nobody_who_is_admitted_stalls_on_a_tenth_of_a_core() {
    nobody_stalls_on(10);
}
