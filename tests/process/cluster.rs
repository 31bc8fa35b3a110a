//! Four `cadmus node` processes.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::harness::{Cluster, Process, Signal, assert_same, content, shared_media, wait_for};

#[test]
fn four_nodes_return_a_file_through_get_play_and_http_and_again_after_all_restart() {
    let mut cluster = Cluster::unmeasured(4, &["--cycle", "250ms"]);
    let bytes = content(1, 1_000_003);
    cluster.put("/films/title", &bytes, &["--rate", "4Mbit"]);
    for round in ["at first", "after the restart"] {
        let status = cluster.run(&["status", "--json"]).json();
        let states = status["nodes"].as_array().unwrap().iter().map(|node| node["state"].as_str().unwrap());
        assert_eq!(Vec::from_iter(states), ["up"; 4], "{round}");
        let play = cluster.spawn(&["play", "/films/title", "-o", "-"]);
        assert_same(&cluster.run(&["get", "/films/title", "-"]).ok().stdout, &bytes, round);
        assert_same(&cluster.get(4, "/media/films/title").body, &bytes, round);
        assert_same(&play.finish().ok().stdout, &bytes, round);
        if round == "at first" {
            cluster.restart_all();
        }
    }
}

#[test]
fn two_copies_take_twice_the_size_and_each_server_holds_its_share() {
    const SIZE: u64 = 12 << 20;
    let cluster = Cluster::unmeasured(4, &[]);
    let bytes = content(2, SIZE as usize);
    cluster.put("/big", &bytes, &[]);
    assert_eq!(cluster.run(&["stat", "/big", "--json"]).json()["copies"], 2);

    // The disks themselves are searched, for 64 bytes from the start of each 4 KiB of the file.
    let marks: std::collections::HashSet<&[u8]> = bytes.chunks(4096).map(|page| &page[..64]).collect();
    let held_in = |file: &Path| {
        let stored = fs::read(file).unwrap();
        stored.chunks_exact(4096).filter(|page| marks.contains(&page[..64])).count() as u64 * 4096
    };
    let held = [1, 2, 3, 4].map(|node| {
        let files = fs::read_dir(cluster.disk_of(node)).unwrap().map(|entry| entry.unwrap().path());
        files.map(|file| held_in(&file)).sum::<u64>()
    });
    assert_eq!(held.iter().sum::<u64>(), 2 * SIZE, "{held:?}");
    assert!(held.iter().all(|share| share.abs_diff(SIZE / 2) <= SIZE / 20), "{held:?}");
}

#[test]
fn nodes_find_each_other_by_host_name_and_one_that_stops_is_shown_down() {
    let mut cluster = Cluster::start(2, &["--host", "localhost", "--emulate-disk", "hdd"]);
    cluster.stop(2);
    cluster.wait_until_shown(2, "down");
}

#[test]
fn a_second_signal_ends_a_node_that_is_waiting_to_hand_over() {
    let mut cluster = Cluster::start(2, &["--emulate-disk", "hdd"]);
    // With the only name server frozen, node 2 waits for an answer to its last heartbeat.
    cluster.node(1).signal(Signal::STOP);
    for signal in [Signal::STOP, Signal::TERM, Signal::INT] {
        cluster.node(2).signal(signal);
    }
    let code = cluster.end(2, Signal::CONT).code;
    assert!(matches!(code, Some(130 | 143)), "{code:?}");
}

#[test]
#[ignore = "needs ../shared/media"]
fn long_real_media_comes_back_byte_for_byte_and_again_after_all_restart() {
    let mut cluster = Cluster::unmeasured(4, &[]);
    let files = shared_media();
    let path_of = |file: &Path| format!("/{}", file.file_name().unwrap().display());
    let is_title =
        |file: &Path| ["mp4", "m4a", "mov", "ts"].iter().any(|kind| file.extension().unwrap() == *kind);
    assert!(files.iter().any(|file| is_title(file)));
    for file in &files {
        cluster.run(&["put", file.to_str().unwrap(), &path_of(file)]).ok();
    }
    for round in ["at first", "after the restart"] {
        // Only speed 1 gives the stored bytes, so the titles play side by side for as long as the longest lasts.
        let play = |file| {
            let mut play = cluster.spawn(&["play", &path_of(file), "--wait", "60s", "-o", "-"]);
            wait_for("the first bytes", || (!play.is_running() || !play.stdout().is_empty()).then_some(()));
            play
        };
        let plays: Vec<(&Path, Process)> =
            files.iter().filter(|file| is_title(file)).map(|file| (file.as_path(), play(file))).collect();
        for file in &files {
            let got = cluster.run(&["get", &path_of(file), "-"]).ok().stdout;
            assert_same(&got, &fs::read(file).unwrap(), &format!("get {} {round}", file.display()));
        }
        for (file, play) in plays {
            let played = play.finish_within(Duration::from_secs(480)).ok().stdout;
            assert_same(&played, &fs::read(file).unwrap(), &format!("play {} {round}", file.display()));
        }
        if round == "at first" {
            cluster.restart_all();
        }
    }
}
