//! Flipped bits and an ill-timed kill in real nodes' state folders, and what the logs tell of failures.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::faults::leader;
use crate::harness::{Cluster, Process, assert_same, content, wait_for};

const TITLE: &str = "holiday-film";

/// Flips a bit of `text` wherever `file` has it.
fn flip_in(cluster: &Cluster, file: &str, text: &str) {
    let file = format!("{}/{file}", Cluster::DIR);
    let mut bytes = cluster.read(&file);
    let places =
        Vec::from_iter((0..bytes.len()).filter(|place| bytes[*place..].starts_with(text.as_bytes())));
    assert!(!places.is_empty(), "{file} lacks {text}");
    places.into_iter().for_each(|place| bytes[place + text.len() - 1] ^= 1);
    cluster.write(&file, bytes);
}

#[test]
fn a_follower_with_a_flipped_bit_fetches_the_catalog_again() {
    let mut cluster = Cluster::unmeasured(3, &[]);
    let bytes = content(1, 1 << 20);
    cluster.put(&format!("/{TITLE}"), &bytes, &[]);
    let damaged = leader(&cluster) % 3 + 1;
    cluster.stop(damaged);
    flip_in(&cluster, &format!("node-{damaged}/state/catalog/catalog.redb"), TITLE);
    cluster.start_all();
    assert!(cluster.node(damaged).log().contains("copy of the catalog is damaged"));

    // With no majority left, the answer comes from this node's own copy.
    wait_for("it to become a voter", || {
        (1..=3).any(|node| cluster.node(node).log().contains("has joined the catalog")).then_some(())
    });
    cluster.run(&["mkdir", "/later"]).ok();
    assert_same(&cluster.run(&["get", &format!("/{TITLE}"), "-"]).ok().stdout, &bytes, "the title");
    (1..=3).filter(|node| *node != damaged).for_each(|node| cluster.kill(node));
    let listing =
        wait_for("an answer", || Some(cluster.run(&["ls"])).filter(|output| output.code == Some(0)));
    assert!(listing.text().contains(TITLE));
}

#[test]
fn a_lone_node_with_flipped_bits_says_what_to_do_and_keeps_its_library() {
    let mut cluster = Cluster::unmeasured(1, &[]);
    let bytes = content(2, 1 << 20);
    cluster.put(&format!("/{TITLE}"), &bytes, &[]);
    cluster.run(&["checkpoint"]).ok();
    cluster.kill(1);
    flip_in(&cluster, "node-1/state/identity.json", "\"volumes\": {\n    \"1");
    flip_in(&cluster, "node-1/state/cpu.json", "\"secs\": 0");
    flip_in(&cluster, "node-1/disk-1/volume.tables", TITLE);
    flip_in(&cluster, "node-1/state/catalog/catalog.redb", TITLE);

    let config = Cluster::config_of(1);
    let refusal = |cluster: &Cluster| {
        let output = cluster.run(&["node", &config]);
        assert_eq!(output.code, Some(1), "{}", output.stderr);
        output.stderr
    };
    assert!(refusal(&cluster).contains("identity.json: the file is damaged"));
    fs::remove_file(cluster.path("cadmus-data/node-1/state/identity.json")).unwrap();
    assert!(refusal(&cluster).contains("run `cadmus salvage`"));
    assert!(cluster.run(&["salvage", &config]).text().contains("disk-1: kept"));
    assert_eq!(cluster.run(&["salvage", &config]).text().trim(), "no disk of this node has damaged tables");
    let log = refusal(&cluster);
    assert!(log.contains("cpu.json is damaged") && log.contains("run `cadmus recover`"), "{log}");
    fs::rename(cluster.path("cadmus-data/node-1/state/catalog"), cluster.path("away")).unwrap();

    cluster.start_all();
    cluster.run(&["recover"]).ok();
    assert_same(&cluster.run(&["get", &format!("/{TITLE}"), "-"]).ok().stdout, &bytes, "the title");
}

#[test]
fn a_death_a_new_leader_a_return_and_a_repair_are_each_logged_once() {
    let mut cluster = Cluster::unmeasured(3, &[]);
    cluster.put("/film", &content(3, 2 << 20), &[]);
    let old = leader(&cluster);
    let witnesses = [old % 3 + 1, (old + 1) % 3 + 1];
    let earlier = witnesses.map(|node| cluster.node(node).log().len());
    cluster.kill(old);
    cluster.wait_until_shown(old, "down");
    let new = leader(&cluster);
    fs::remove_dir_all(cluster.disk_of(old)).unwrap();
    cluster.start_node(old, &["--adopt-empty-disks"]);
    cluster.node(new).wait_for_text("repair has ended");

    for (node, earlier) in witnesses.into_iter().zip(earlier) {
        cluster.node(node).wait_for_text(&format!("node-{old} is up again"));
        let log = cluster.node(node).log().split_off(earlier);
        let mut lines = vec![
            format!("node-{old} is down"),
            format!("node-{new} leads the catalog"),
            format!("node-{old} is up again"),
        ];
        if node == new {
            lines.push(format!("repair has begun: refilling node-{old}/disk-1, starting with /film"));
            lines.push("repair has ended".to_owned());
        }
        lines.iter().for_each(|line| assert_eq!(log.matches(line).count(), 1, "{line}: {log}"));
    }
}

#[test]
#[ignore = "takes a minute"]
fn long_seeded_flips_in_a_real_node_lose_nothing() {
    let mut cluster = Cluster::unmeasured(3, &[]);
    let bytes = content(4, 2 << 20);
    cluster.put("/films/a", &bytes, &[]);
    let listing = cluster.run(&["ls", "/films", "--json"]).json();
    let mut random = SmallRng::seed_from_u64(1);
    let config = Cluster::config_of(2);
    for name in ["state/catalog/catalog.redb", "disk-1/volume.tables", "state/cpu.json"].repeat(4) {
        cluster.kill(2);
        let file = format!("{}/node-2/{name}", Cluster::DIR);
        let mut stored = cluster.read(&file);
        let used = Vec::from_iter((0..stored.len()).filter(|offset| ![0, 0xff].contains(&stored[*offset])));
        stored[used[random.random_range(..used.len())]] ^= 1 << random.random_range(0..8);
        cluster.write(&file, stored);
        let salvage = cluster.run(&["salvage", &config]);
        if salvage.code != Some(0) {
            assert!(salvage.fails(1).contains("--adopt-empty-disks"));
            fs::remove_dir_all(cluster.disk_of(2)).unwrap();
        }
        cluster.start_node(2, &["--adopt-empty-disks"]);
        cluster.wait_healthy(2);
        for _ in 0..10 {
            sleep(Duration::from_secs(1));
            match leader(&cluster) {
                2 => break,
                other => drop(cluster.stop(other)),
            }
            cluster.start_all();
        }
        wait_for("every copy to be whole", || (cluster.run(&["check"]).code == Some(0)).then_some(()));
        wait_for("the library", || {
            (cluster.run(&["ls", "/films", "--json"]).json() == listing).then_some(())
        });
        assert_same(&cluster.run(&["get", "/films/a", "-"]).ok().stdout, &bytes, name);
        assert!(!cluster.node(2).log().contains("panicked"));
    }
}

#[test]
#[ignore = "takes a minute"]
fn long_a_follower_that_is_killed_while_it_installs_a_snapshot_starts_again() {
    let mut cluster = Cluster::unmeasured(3, &[]);
    let follower = leader(&cluster) % 3 + 1;
    cluster.kill(follower);
    // A snapshot is taken after 5,000 entries. Each of these makes four directories.
    let paths = Vec::from_iter((0..5200).map(|number| format!("/{number}/a/b/c")));
    let make = |paths: &[String]| {
        cluster.spawn(&Vec::from_iter(["mkdir"].into_iter().chain(paths.iter().map(String::as_str))))
    };
    for maker in Vec::from_iter(paths.chunks(650).map(make)) {
        maker.finish_within(Duration::from_secs(300)).ok();
    }

    let mut command = cluster.command(&["node", &Cluster::config_of(follower)]);
    command.env("CADMUS_LOG", "openraft::engine=info");
    let installing = Process::spawn(command);
    wait_for("the snapshot", || installing.log().contains("install_full_snapshot").then_some(()));
    drop(installing);
    cluster.start_all();
    assert!(!cluster.node(follower).log().contains("damaged"));
}
