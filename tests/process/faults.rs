//! Real processes fail while the cluster carries all that it will admit. `cadmus load` judges every block.
//!
//! The disks are emulated and the titles thin, so that it is the disks that are full and not the processor.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use crate::harness::{Cluster, Lan, Process, Signal, assert_same, content, wait_for};

const NODES: [usize; 4] = [1, 2, 3, 4];
const DISKS: [&str; 2] = ["--emulate-disk", "st12550n"];
/// One block of 32 KiB in each second.
const RATE: &str = "262144bit";
const TITLE_SIZE: usize = 60 << 15;
const TITLES: u64 = 4;
/// More than four such disks can read in a second.
const OFFERED: u64 = 200;

fn unshared(config: String) -> String {
    format!("cache = \"0B\"\n{config}")
}

fn stocked(cluster: Cluster) -> Cluster {
    (0..TITLES).for_each(|title| cluster.write(&format!("films/{title}"), content(title, TITLE_SIZE)));
    cluster.run(&["put", "films", "--rate", RATE]).ok();
    cluster
}

pub(crate) fn four_nodes() -> Cluster {
    let mut cluster = Cluster::init(NODES.len(), &DISKS);
    NODES.iter().for_each(|node| cluster.edit(&Cluster::config_of(*node), unshared));
    cluster.start_all();
    stocked(cluster)
}

fn status(cluster: &Cluster) -> Value {
    cluster.run(&["status", "--json"]).json()
}

pub(crate) fn leader(cluster: &Cluster) -> usize {
    wait_for("a leader", || {
        let status = status(cluster);
        let number: usize = status["leader"].as_str()?.strip_prefix("node-")?.parse().ok()?;
        (status["nodes"][number - 1]["state"] == "up").then_some(number)
    })
}

/// As many streams as the cluster admits.
pub(crate) struct FullLoad {
    process: Process,
    seconds: u64,
}

impl FullLoad {
    /// Returns once admission has answered every request. They play for `seconds` from about then.
    pub(crate) fn start(cluster: &Cluster, seconds: u64) -> Self {
        let streams = OFFERED.to_string();
        let duration = seconds.to_string();
        let process =
            cluster.spawn(&["load", "/films", "--streams", &streams, "--duration", &duration, "--json"]);
        let mut before = Value::Null;
        wait_for("a full cluster", || {
            sleep(Duration::from_millis(250));
            let now = status(cluster);
            let is_steady = std::mem::replace(&mut before, now["streams"].clone()) == now["streams"];
            (is_steady && now["headroom"].as_f64()? < 0.1).then_some(())
        });
        Self { process, seconds }
    }

    /// Asserts that the streams are still playing, and that all then end without a stall, thanks to backups.
    #[track_caller]
    pub(crate) fn survives(mut self) {
        assert!(self.process.is_running(), "the load ended before the fault did");
        let output = self.process.finish();
        eprintln!("{}", String::from_utf8_lossy(&output.stdout));
        let report = output.json();
        let count = |name: &str| report[name].as_u64().unwrap();
        assert_eq!(["late_blocks", "corrupt_blocks", "failed"].map(count), [0; 3]);
        assert!(count("admitted") >= OFFERED / 3 && report["refused_by"]["disk"].as_u64() > Some(0));
        assert!(count("blocks") >= count("admitted") * self.seconds / 2 && count("backup_blocks") > 0);
    }
}

#[test]
#[ignore = "needs a minute of a quiet machine"]
fn long_killing_any_one_of_four_nodes_stalls_nobody() {
    let mut cluster = four_nodes();
    let first = leader(&cluster);
    let mut victims = NODES;
    victims.sort_by_key(|node| *node != first);
    for victim in victims {
        let load = FullLoad::start(&cluster, 10);
        sleep(Duration::from_secs(2));
        cluster.kill(victim);
        load.survives();
        cluster.start_all();
        cluster.wait_until_shown(victim, "up");
    }
}

#[test]
#[ignore = "needs a quiet machine"]
fn long_freezing_the_leader_and_thawing_it_stalls_nobody() {
    let mut cluster = four_nodes();
    let victim = leader(&cluster);
    let load = FullLoad::start(&cluster, 16);
    sleep(Duration::from_secs(2));
    cluster.node(victim).signal(Signal::STOP);
    sleep(Duration::from_secs(8));
    cluster.node(victim).signal(Signal::CONT);
    load.survives();
    cluster.wait_until_shown(victim, "up");
}

#[test]
#[ignore = "needs root, iproute2, nftables and a quiet machine"]
fn long_cutting_the_leader_off_and_letting_it_back_stalls_nobody() {
    const VIEWERS: usize = 5;
    let lan = Lan::new(VIEWERS);
    let _visit = lan.enter(VIEWERS);
    let cluster = stocked(lan.start(NODES.len(), &DISKS, unshared));
    let victim = leader(&cluster);
    let load = FullLoad::start(&cluster, 18);
    sleep(Duration::from_secs(2));
    lan.cut(victim, &Vec::from_iter((1..=VIEWERS).filter(|host| *host != victim)));
    sleep(Duration::from_secs(6));
    cluster.wait_until_shown(victim, "down");
    lan.heal();
    load.survives();
    cluster.wait_until_shown(victim, "up");
}

#[test]
#[ignore = "needs a quiet machine"]
fn long_a_rolling_restart_stalls_nobody() {
    let mut cluster = four_nodes();
    let load = FullLoad::start(&cluster, 30);
    for node in NODES {
        cluster.stop(node);
        cluster.start_all();
    }
    load.survives();
}

#[test]
#[ignore = "needs a quiet machine"]
fn long_a_wiped_disk_is_rebuilt_under_load_and_then_another_node_can_die() {
    let mut cluster = four_nodes();
    let load = FullLoad::start(&cluster, 25);
    cluster.kill(4);
    fs::remove_dir_all(cluster.disk_of(4)).unwrap();
    fs::create_dir(cluster.disk_of(4)).unwrap();
    cluster.start_node(4, &["--adopt-empty-disks"]);
    wait_for("the rebuild", || {
        let status = status(&cluster);
        (status["repair"]["repaired_files"] == TITLES && status["degraded_objects"] == 0).then_some(())
    });
    load.survives();

    cluster.kill(2);
    for title in 0..TITLES {
        let stored = cluster.run(&["get", &format!("/films/{title}"), "-"]).ok().stdout;
        assert_same(&stored, &content(title, TITLE_SIZE), "the title");
    }
}

#[test]
#[ignore = "needs root, the blkio controller of cgroup v1 and a quiet machine"]
fn long_a_disk_that_takes_ten_times_as_long_stalls_nobody() {
    let mut cluster = four_nodes();
    let load = FullLoad::start(&cluster, 16);
    sleep(Duration::from_secs(2));
    // Admission counts 21 ms for a block.
    let _throttle = Throttle::new(&mut cluster, 3, 4);
    load.survives();
    cluster.kill(3);
}

/// A control group in which the kernel limits a node's reads of the real disk under its volume.
struct Throttle(PathBuf);

impl Throttle {
    const ROOT: &str = "/sys/fs/cgroup/blkio";

    fn new(cluster: &mut Cluster, node: usize, reads_per_second: u32) -> Self {
        let device = fs::metadata(cluster.disk_of(node)).unwrap().dev();
        let process = cluster.node(node).id();
        let group = Self(format!("{}/cadmus-test-{process}", Self::ROOT).into());
        fs::create_dir(&group.0).unwrap();
        let limit = format!("{}:{} {reads_per_second}", rustix::fs::major(device), rustix::fs::minor(device));
        fs::write(group.0.join("blkio.throttle.read_iops_device"), limit).unwrap();
        fs::write(group.0.join("cgroup.procs"), process.to_string()).unwrap();
        group
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        for process in fs::read_to_string(self.0.join("cgroup.procs")).unwrap_or_default().lines() {
            let _ = fs::write(format!("{}/cgroup.procs", Self::ROOT), process);
        }
        let _ = fs::remove_dir(&self.0);
    }
}

#[test]
fn the_stream_past_capacity_exits_with_3_and_gets_the_slot_of_a_client_that_is_killed() {
    // The link is narrowed after the import, which would take half a minute on it.
    let mut cluster = Cluster::start(1, &["--link-rate", "1Gbit"]);
    cluster.put("/long", &content(1, 4 << 20), &["--rate", "500kbit"]);
    cluster
        .edit(&Cluster::config_of(1), |text| text.replace("link_rate = \"1Gbit\"", "link_rate = \"1Mbit\""));
    cluster.restart_all();
    let first = cluster.spawn(&["play", "/long", "-o", "-"]);
    wait_for("the first stream", || (status(&cluster)["streams"] == 1).then_some(()));
    let refusal = cluster.run(&["play", "/long", "-o", "-"]).fails(3);
    assert!(refusal.contains("not enough network on node-1"), "{refusal}");

    first.signal(Signal::KILL);
    // The title lasts for 67 s, so only the end of the first stream's lease can make room in time.
    let mut second = cluster.spawn(&["play", "/long", "--wait", "30s", "-o", "-"]);
    wait_for("the second stream", || (!second.is_running() || !second.stdout().is_empty()).then_some(()));
    assert!(second.is_running(), "{}", second.log());

    let mut waiters = Vec::new();
    for place in 1..=2 {
        let mut waiter = cluster.spawn(&["play", "/long", "--wait", "60s", "-o", "-"]);
        waiter.wait_for_text(&format!("waiting for room: number {place} in the queue"));
        waiters.push(waiter);
    }
    assert_eq!(status(&cluster)["waiting"], 2);
    waiters[0].signal(Signal::KILL);
    waiters[1].wait_for_text("number 1 in the queue");
}
