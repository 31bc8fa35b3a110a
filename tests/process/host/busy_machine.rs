//! Calibrations that other work has disturbed.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Instant;

use cadmus_protocol::messages::recording::Flow;
use serde_json::json;

use super::{capacity, seconds};
use crate::harness::{Cluster, content, wait_for};

const MEASURED_AGAIN: &str = "has been measured again";

/// Writes the files of release 0.1.0 for a CPU that takes that many `milliseconds` for each block.
fn store_calibration(cluster: &Cluster, node: u32, milliseconds: u32, busy: bool) {
    let none = json!({"secs": 0, "nanos": 0});
    let profile = json!({"read_per_gb": none, "send_per_gb": none, "receive_per_gb": none, "http_per_gb": none,
        "per_block": {"secs": 0, "nanos": milliseconds * 1_000_000}});
    let conditions = json!({"debug_build": cfg!(debug_assertions), "loopback": true});
    let stored = json!({"version": 1, "conditions": conditions, "profile": profile});
    cluster.write(&format!("cadmus-data/node-{node}/state/cpu.json"), stored.to_string());
    cluster.write(
        &format!("cadmus-data/node-{node}/state/calibration.json"),
        json!({"version": 1, "busy": busy}).to_string(),
    );
}

#[test]
#[ignore = "needs a quiet machine"]
fn long_a_disturbed_calibration_of_the_first_release_is_mended_while_a_stream_plays_and_stays_so() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.put("/title", &content(1, 2 << 20), &["--rate", "100kbit"]);
    cluster.stop(1);
    // With 50 ms for each block, a core has time for fewer than 20 in a cycle.
    store_calibration(&cluster, 1, 50, true);
    cluster.start_all();
    let mut viewer = cluster.spawn(&["play", "/title", "-o", "-"]);
    wait_for("the stream", || (!viewer.stdout().is_empty()).then_some(()));

    cluster.node(1).wait_for_text(MEASURED_AGAIN);
    wait_for("a larger budget", || (capacity(&cluster, 1, Flow::Follow).cpu > 40.0).then_some(()));
    let status = cluster.run(&["status", "--json"]).json();
    assert!(viewer.is_running() && status["streams"] == 1 && status["late_blocks"] == 0, "{status}");
    drop(viewer);

    cluster.restart_all();
    assert!(capacity(&cluster, 1, Flow::Follow).cpu > 40.0);
    assert!(!cluster.stop(1).stderr.contains("machine was busy"));
}

/// Keeps every core and the disk busy while `work` is done, and for a minute at most.
fn beside_other_work(cluster: &mut Cluster, work: impl FnOnce(&mut Cluster)) {
    let is_done = AtomicBool::new(false);
    let end = Instant::now() + seconds(60);
    let goes_on = || !is_done.load(Ordering::Relaxed) && Instant::now() < end;
    let file = File::create(cluster.path("noise")).unwrap();
    thread::scope(|scope| {
        for _ in 0..2 * thread::available_parallelism().unwrap().get() {
            scope.spawn(|| while goes_on() {});
        }
        scope.spawn(|| {
            let noise = content(2, 8 << 20);
            while goes_on() {
                file.write_all_at(&noise, 0).and_then(|()| file.sync_all()).unwrap();
            }
        });
        work(cluster);
        is_done.store(true, Ordering::Relaxed);
    });
}

/// `CADMUS_STARTS` sets another number of starts than ten.
#[test]
#[ignore = "needs up to ten minutes of a quiet machine"]
fn long_four_nodes_that_start_on_a_busy_machine_agree_within_a_minute_of_quiet() {
    const NODES: [u32; 4] = [1, 2, 3, 4];
    let starts =
        std::env::var("CADMUS_STARTS").map_or(10, |count| count.parse().expect("CADMUS_STARTS is a count"));
    let mut worst: f64 = 1.0;
    for start in 1..=starts {
        let mut cluster = Cluster::init(NODES.len(), &[]);
        beside_other_work(&mut cluster, Cluster::start_all);
        let quiet_since = Instant::now();
        let at_first = NODES.map(|node| capacity(&cluster, node, Flow::Record).disk.floor());
        while quiet_since.elapsed() < seconds(60)
            && !NODES.iter().all(|node| cluster.node(*node as usize).log().contains(MEASURED_AGAIN))
        {
            thread::sleep(seconds(1));
        }
        eprintln!("start {start}: recordings at first {at_first:?}; waited {:.0?}", quiet_since.elapsed());
        // New figures count from the next cycle.
        thread::sleep(seconds(1));
        for flow in [Flow::Follow, Flow::Record] {
            let capacities = NODES.map(|node| capacity(&cluster, node, flow));
            for (name, streams) in
                [("cpu", capacities.map(|of| of.cpu)), ("disk", capacities.map(|of| of.disk))]
            {
                let least = streams.into_iter().fold(f64::MAX, f64::min);
                let spread = streams.into_iter().fold(0.0, f64::max) / least;
                eprintln!("  {flow:?}, {name}: {streams:.0?}, a spread of {spread:.2}");
                worst = worst.max(spread);
            }
        }
    }
    assert!(worst <= 1.25, "one budget was {worst:.2} times another");
}

#[test]
fn a_node_whose_calibration_was_disturbed_takes_that_of_its_neighbour_without_a_restart() {
    let mut cluster = Cluster::init(2, &["--emulate-disk", "hdd"]);
    store_calibration(&cluster, 1, 1, false);
    store_calibration(&cluster, 2, 50, true);
    cluster.start_all();
    let blocks = |node| capacity(&cluster, node, Flow::Follow).cpu;
    wait_for("equal budgets", || ((blocks(1) / blocks(2) - 1.0).abs() < 1e-5).then_some(()));
}
