//! Nodes and clients of release 0.1.0 beside this build's. `CADMUS_RELEASE` names that release's binary.

use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::Duration;

use serde_json::json;

use crate::harness::{Cluster, Process, Sandbox, assert_same, content, wait_for};

const NODES: [usize; 4] = [1, 2, 3, 4];
/// One block of 32 KiB in each second.
const RATE: &str = "262144bit";
const VIEWING_SECONDS: usize = 60;
const FEED_STEP: usize = 4096;

fn release() -> PathBuf {
    std::env::var_os("CADMUS_RELEASE").expect("CADMUS_RELEASE is not set; .ci/long builds the release").into()
}

fn released(sandbox: &Sandbox, args: &[&str]) -> Process {
    Process::spawn(sandbox.command_of(&release(), args))
}

/// Replaces one node as `docs/operations.md` says.
fn replace(cluster: &mut Cluster, node: usize, program: Option<PathBuf>) {
    cluster.stop(node);
    cluster.set_program(node, program);
    cluster.start_all();
    cluster.wait_until_shown(node, "up");
    sleep(Duration::from_secs(4));
}

#[test]
fn a_new_cluster_is_at_version_1_until_the_upgrade_is_finished() {
    let mut cluster = Cluster::unmeasured(1, &[]);
    let nodes = json!([{ "name": "node-1", "release": "current" }]);
    let report = |version| json!({ "cluster_version": version, "latest_version": 2, "nodes": nodes });
    assert_eq!(cluster.run(&["upgrade", "--json"]).json(), report(1));
    assert!(cluster.run(&["upgrade"]).text().contains("any node can still be rolled back"));
    assert_eq!(cluster.run(&["upgrade", "--finish", "--json"]).json(), report(2));
    cluster.restart_all();
    assert_eq!(cluster.run(&["upgrade", "--json"]).json(), report(2));
}

#[test]
#[ignore = "needs the release's binary and a quiet machine"]
fn long_a_rolling_upgrade_and_a_rollback_make_nothing_late_and_lose_nothing() {
    let mut cluster = Cluster::init(NODES.len(), &["--emulate-disk", "hdd"]);
    for node in NODES {
        cluster.set_program(node, Some(release()));
        // The release's `init` wrote no `url`, and its nodes do not know the key.
        let is_known = |line: &&str| !line.starts_with("url = ");
        cluster.edit(&Cluster::config_of(node), |text| text.split_inclusive('\n').filter(is_known).collect());
    }
    cluster.start_all();
    let title = content(1, (2 * VIEWING_SECONDS) << 15);
    cluster.write("title", &title);
    released(&cluster, &["put", "title", "/title", "--rate", RATE]).finish().ok();

    let duration = VIEWING_SECONDS.to_string();
    let load = ["load", "/title", "--streams", "10", "--duration", &duration, "--json"];
    let mut viewers = [released(&cluster, &load), cluster.spawn(&load)];
    let mut recorder = released(&cluster, &["record", "/feed", "--peak-rate", "1Mbit"]);
    let mut input = recorder.stdin();
    let feed = content(2, 1200 * FEED_STEP);
    let is_done = AtomicBool::new(false);
    let fed = scope(|threads| {
        let feeder = threads.spawn(|| {
            let steps = feed.chunks(FEED_STEP).take_while(|_| !is_done.load(Ordering::Relaxed));
            let fed =
                steps.map(|step| input.write_all(step).map(|()| sleep(Duration::from_millis(100))).unwrap());
            fed.count() * FEED_STEP
        });
        sleep(Duration::from_secs(3));
        for node in [1, 2] {
            replace(&mut cluster, node, None);
        }
        assert!(cluster.run(&["upgrade", "--finish"]).fails(1).contains("node-3 runs an older release"));
        cluster.put("/passing", b"imported and erased in a mixed cluster", &[]);
        cluster.run(&["rm", "/passing"]).ok();
        for (node, program) in [(3, None), (4, None), (1, Some(release())), (1, None)] {
            replace(&mut cluster, node, program);
        }
        is_done.store(true, Ordering::Relaxed);
        feeder.join().unwrap()
    });
    assert!(viewers.iter_mut().all(Process::is_running), "the viewers ended before the upgrade did");
    drop(input);
    recorder.finish().ok();
    for viewer in viewers {
        let report = viewer.finish().json();
        let counts =
            ["admitted", "late_blocks", "corrupt_blocks", "failed"].map(|name| report[name].as_u64());
        assert_eq!(counts, [10, 0, 0, 0].map(Some), "{report}");
    }
    NODES.iter().for_each(|node| assert!(!cluster.node(*node).log().contains("damaged")));

    cluster.run(&["upgrade", "--finish"]).ok();
    released(&cluster, &["put", "title", "/after"]).finish().ok();
    for (path, bytes) in [("/feed", &feed[..fed]), ("/title", &title), ("/after", &title)] {
        assert_same(&released(&cluster, &["get", path, "-"]).finish().ok().stdout, bytes, path);
    }
    released(&cluster, &["load", "/title", "--streams", "2", "--duration", "2"]).finish().ok();
    assert_eq!(released(&cluster, &["ls", "--json"]).finish().json().as_array().map(Vec::len), Some(3));
    wait_for("every copy to be whole", || (cluster.run(&["check"]).code == Some(0)).then_some(()));

    cluster.stop(2);
    let refusal = released(&cluster, &["node", &Cluster::config_of(2)]).finish();
    assert!(refusal.stderr.contains("the catalog has format version 2"), "{}", refusal.stderr);
    cluster.start_all();
}
