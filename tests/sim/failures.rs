//! Streams through the loss of a node or a disk. The disks and links are emulated.

use std::time::Duration;

use cadmus::protocol::{BitRate, BlockNo, Copies, DiskNo, Resource};
use cadmus::{Error, PlayOptions};
use cadmus_storage::DiskModel;
use tokio::time::{Instant, sleep};

use crate::crowd::{Crowd, Title, nothing_is_reserved, seconds, usage};
use crate::harness::{Builder, Cluster, Visitor, wait_for};

const RATE: BitRate = BitRate(128 * 1024);

fn disk_bound() -> Builder {
    Cluster::of(4).emulate(DiskModel::St12550n)
}

fn link_bound() -> Builder {
    Cluster::of(4).link(BitRate::mbit(3))
}

/// Fills a cluster with streams, does `harm` once they all play, and checks that backups kept them from stalling.
fn at_full_load(builder: Builder, seed: u64, length: Duration, harm: impl AsyncFnOnce(&Cluster, &Visitor)) {
    builder.run(seed, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 5, RATE, length, Copies::Two).await;
        let crowd = Crowd::full(&client, &titles).await;
        sleep(seconds(9) + Duration::from_millis(cluster.world.random() % 1000)).await;
        harm(cluster, &client).await;
        assert!(crowd.finish_without_a_stall().await > 0, "no backup was needed");
        wait_for("the reservations to go", async || nothing_is_reserved(&client).await.then_some(())).await;
    });
}

#[test]
fn killing_any_node_at_full_load_stalls_nobody() {
    for node in 1..=4 {
        let builder = if node % 2 == 0 { disk_bound() } else { link_bound() };
        at_full_load(builder, node.into(), seconds(24), async |cluster, _| cluster.kill(node));
    }
}

#[test]
fn freezing_the_leader_at_full_load_and_thawing_it_stalls_nobody() {
    at_full_load(link_bound(), 5, seconds(35), async |cluster, client| {
        let leader = client.leader().await;
        cluster.freeze(leader);
        sleep(seconds(10)).await;
        cluster.thaw(leader);
    });
}

#[test]
fn cutting_off_a_node_at_full_load_and_healing_stalls_nobody() {
    at_full_load(link_bound(), 6, seconds(35), async |cluster, _| {
        cluster.isolate(1);
        sleep(seconds(10)).await;
        cluster.heal();
    });
}

#[test]
fn a_disk_that_takes_ten_times_as_long_hangs_or_fails_stalls_nobody() {
    at_full_load(disk_bound(), 7, seconds(24), async |cluster, _| {
        cluster.volume(2, 1).faults().slow_down(10.0)
    });
    at_full_load(link_bound(), 8, seconds(24), async |cluster, _| cluster.volume(2, 1).faults().freeze());
    at_full_load(link_bound(), 9, seconds(24), async |cluster, _| {
        cluster.volume(2, 1).faults().fail_reads(true)
    });
}

#[test]
fn on_a_single_node_the_loss_of_one_disk_stalls_nobody() {
    let builder = Cluster::of(1).disks(3).emulate(DiskModel::St12550n);
    at_full_load(builder, 10, seconds(24), async |cluster, _| cluster.volume(1, 3).faults().fail_reads(true));
}

#[test]
fn a_rolling_restart_at_full_load_stalls_nobody() {
    at_full_load(link_bound(), 11, seconds(60), async |cluster, _| {
        for node in cluster.nodes() {
            cluster.terminate(node).await;
            cluster.restart(node).await;
            sleep(seconds(5)).await;
        }
    });
}

#[test]
fn streams_start_during_a_failure_and_are_protected_again_when_it_ends() {
    for (seed, noticed) in [(12, false), (13, true)] {
        Cluster::of(4).run(seed, async |cluster| {
            let client = cluster.client().await;
            let titles = Title::put_many(&client, 4, RATE, seconds(45), Copies::Two).await;
            cluster.freeze(4);
            sleep(if noticed { seconds(6) } else { Duration::ZERO }).await;
            let crowd = Crowd::of(&client, &titles, 8).await;
            assert_eq!(crowd.admitted(), 8);
            cluster.restart(4).await;
            sleep(seconds(8)).await;
            cluster.kill(1);
            assert!(crowd.finish_without_a_stall().await > 0);
        });
    }
}

/// Fills a cluster while disk 2 of node 1 is out, brings that back, and then does `harm`.
fn after_a_disk_has_returned(builder: Builder, seed: u64, harm: impl FnOnce(&Cluster)) {
    builder.emulate(DiskModel::St12550n).run(seed, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 4, RATE, seconds(60), Copies::Two).await;
        let is_reserved = async || {
            let mut resources = usage(&client, 1).await.resources.into_iter();
            let disk = resources.find(|usage| usage.resource == Resource::Disk(DiskNo(2))).unwrap();
            disk.reserved.iter().any(|share| *share > 0.0)
        };
        let backups = async || {
            client
                .status()
                .await
                .unwrap()
                .usage
                .values()
                .map(|usage| usage.counters.backup_blocks)
                .sum::<u64>()
        };
        cluster.volume(1, 2).faults().fail_reads(true);
        let crowd = Crowd::full(&client, &titles).await;
        sleep(seconds(8)).await;
        assert!(!is_reserved().await);

        cluster.volume(1, 2).faults().fail_reads(false);
        sleep(seconds(10)).await;
        let before = backups().await;
        sleep(seconds(4)).await;
        assert!(is_reserved().await);
        assert_eq!(backups().await, before, "some stream still does without the disk");

        harm(cluster);
        assert!(crowd.finish_without_a_stall().await > before);
        wait_for("the reservations to go", async || nothing_is_reserved(&client).await.then_some(())).await;
    });
}

#[test]
fn streams_that_started_without_a_disk_take_it_back_and_outlast_a_second_failure() {
    after_a_disk_has_returned(Cluster::of(3).disks(2), 18, |cluster| cluster.kill(2));
    after_a_disk_has_returned(Cluster::of(1).disks(3), 19, |cluster| {
        cluster.volume(1, 3).faults().fail_reads(true)
    });
}

#[test]
fn streams_play_on_with_no_catalog_and_no_agent() {
    let split = Cluster::of(3).configure(|config| {
        let control = config.id.0 == 1;
        config.name_servers.truncate(1);
        (config.names, config.files, config.streams) = (control, control, control);
        config.disks.retain(|_| !control);
    });
    split.run(14, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 2, RATE, seconds(40), Copies::Two).await;
        let crowd = Crowd::of(&client, &titles, 4).await;
        cluster.kill(1);
        assert_eq!(crowd.finish_without_a_stall().await, 0);
    });
}

#[test]
fn control_resumes_through_another_agent_whichever_node_dies() {
    Cluster::of(3).run(15, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(100), Copies::Two).await;
        let mut playback = title.play(&client).await.unwrap();
        for node in cluster.nodes() {
            cluster.kill(node);
            playback.seek(RATE.size_in(seconds(u64::from(node) * 25)).0).await.unwrap();
            playback.next().await.unwrap().unwrap();
            cluster.restart(node).await;
            sleep(seconds(4)).await;
        }
        assert_eq!(title.watch(playback).await.unwrap().report.late_blocks, 0);
    });
}

#[test]
fn a_damaged_block_comes_from_its_other_copy_in_time() {
    Cluster::of(3).run(16, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", RATE, seconds(20), Copies::Two).await;
        let data = &title.entry.file.as_ref().unwrap().data;
        for block in [0, 3, 12].map(BlockNo) {
            cluster.volume(data.layout.primary(block).node.0, 1).corrupt(data.id, block).await.unwrap();
        }
        let viewing = title.watch(title.play(&client).await.unwrap()).await.unwrap();
        assert_eq!((viewing.stalls, viewing.report.corrupt_blocks, viewing.report.backup_blocks), (0, 3, 3));
    });
}

#[test]
fn with_both_copies_out_of_reach_the_error_names_the_title_and_the_nodes_and_other_titles_play() {
    Cluster::of(5).run(17, async |cluster| {
        let client = cluster.client().await;
        let long = Title::put(&client, "/long", RATE, seconds(90), Copies::Two).await;
        let short = Title::put(&client, "/short", RATE, seconds(1), Copies::Two).await;
        let holders: Vec<u32> = short
            .entry
            .file
            .as_ref()
            .unwrap()
            .data
            .layout
            .holders(BlockNo(0))
            .map(|server| server.node.0)
            .collect();
        let lost: Vec<u32> =
            cluster.nodes().into_iter().filter(|node| !holders.contains(node)).take(2).collect();
        let names_all = |error: Error| {
            let text = error.to_string();
            assert!(
                text.contains("/long") && lost.iter().all(|node| text.contains(&format!("node-{node}"))),
                "{text}"
            );
        };
        let playback = long.play(&client).await.unwrap();
        lost.iter().for_each(|node| cluster.kill(*node));
        let killed = Instant::now();
        names_all(long.watch(playback).await.unwrap_err());
        assert!(killed.elapsed() < seconds(40));
        names_all(client.play_entry(&long.entry, PlayOptions::default()).await.err().unwrap());
        short.watch(short.play(&client).await.unwrap()).await.unwrap();
    });
}
