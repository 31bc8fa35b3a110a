//! Stores that releases have written, which every later one must open. `tests/stores/make.sh` packs them.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::{Cluster, Process, Sandbox, assert_same};

/// Each file's path, kind and copies, as the script stored them.
const FILES: [(&str, &str, u64); 7] = [
    ("/caf\u{e9}.txt", "file", 2),
    ("/empty", "file", 2),
    ("/films/plain.mp4", "media", 2),
    ("/films/tracks.mkv", "media", 2),
    ("/recorded.ts", "media", 2),
    ("/staggered", "media", 2),
    ("/steady", "media", 1),
];

/// Those that the first store lacks.
const LATER_FILES: [(&str, &str, u64); 3] =
    [("/raw-recording", "media", 2), ("/sets", "media", 2), ("/strided", "media", 1)];

fn unpack(release: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/stores/{release}.tar.gz"));
    let mut tar = Command::new("tar");
    tar.args(["--no-same-owner", "-xzf"]).arg(archive).current_dir(sandbox.path(""));
    Process::spawn(tar).finish().ok();
    for (holder, role) in [("node-1", "node"), ("client", "admin")] {
        sandbox.run(&["cert", "issue", holder, "--role", role, "--certs", "cadmus-data/certs"]).ok();
    }
    sandbox
}

fn assert_whole(cluster: &Cluster, store: &str) {
    let original = |path: &str| cluster.read(&format!("originals{path}"));
    let later = LATER_FILES.into_iter().filter(|_| store != STORES[0]);
    for (path, kind, copies) in FILES.into_iter().chain(later) {
        let entry = cluster.run(&["stat", path, "--json"]).json();
        assert_eq!([&entry["kind"], &entry["health"]], [kind, "ok"], "{path}");
        assert_eq!(entry["copies"], copies, "{path}");
        assert_same(&cluster.run(&["get", path, "-"]).ok().stdout, &original(path), path);
    }
    assert_eq!(cluster.run(&["stat", "/nothing", "--json"]).json()["kind"], "directory");
    cluster.run(&["stat", "/removed"]).fails(1);
    let check = cluster.run(&["check", "--json"]).json();
    assert_eq!(check["rewritten_blocks"], 0);

    // Playing reads the timetable, packaging the video index or the journal, and a scan the companion.
    let played = cluster.run(&["play", "/films/tracks.mkv", "-o", "-"]).ok().stdout;
    assert_same(&played, &original("/films/tracks.mkv"), "the title");
    for (title, codec) in [("films/plain.mp4", "avc1"), ("recorded.ts", "mp4a")] {
        let playlist = cluster.get(1, &format!("/hls/{title}/master.m3u8"));
        assert!(String::from_utf8_lossy(&playlist.body).contains(codec), "{title}: {}", playlist.status);
    }
    let scan = cluster.run(&["play", "/films/plain.mp4", "--scan", "--speed", "1", "-o", "-"]).ok().stdout;
    let first_frame = scan.windows(4).position(|kind| kind == b"mdat").expect("the scan has no frame") + 4;
    let frame = &scan[first_frame..][..32];
    assert!(original("/films/plain.mp4").windows(frame.len()).any(|stored| stored == frame));
}

/// The first has volumes of version 1.
const STORES: [&str; 2] = ["0.1.0", "f56f9e8"];

#[test]
fn a_released_store_opens_whole_and_takes_more() {
    for store in STORES {
        let cluster = Cluster::serve_in(unpack(store), &[]);
        cluster.put("/films/new", &[7; 300_000], &[]);
        assert_whole(&cluster, store);
    }
}

#[test]
fn the_disks_of_a_released_store_are_enough_to_recover_its_catalog() {
    for store in STORES {
        let sandbox = unpack(store);
        fs::remove_dir_all(sandbox.path("cadmus-data/state/catalog")).unwrap();
        let cluster = Cluster::serve_in(sandbox, &[]);
        cluster.run(&["recover"]).ok();
        assert_whole(&cluster, store);
    }
}

#[test]
fn the_catalog_of_a_released_store_is_migrated_to_version_2() {
    let mut cluster = Cluster::serve_in(unpack("f56f9e8"), &[]);
    cluster.run(&["upgrade", "--finish"]).ok();
    cluster.restart_all();
    assert_whole(&cluster, "f56f9e8");
}
