//! Nodes as they are assembled, started and stopped.

use std::time::Duration;

use cadmus::node::NodeError;
use cadmus::protocol::{BitRate, Health, NodeId};
use cadmus_storage::VolumeError;
use tokio::time::sleep;

use crate::harness::{Cluster, assert_same, content, path, wait_for};

#[test]
fn four_nodes_store_and_play_a_title_and_again_after_all_are_killed() {
    Cluster::of(4).run(1, async |cluster| {
        let client = cluster.client().await;
        let title = client.put_title("/title", BitRate::mbit(1), Duration::from_secs(10)).await;
        let stored = client.stat(&path("/title")).await.unwrap().file.unwrap();
        assert_eq!(
            stored.data.layout.servers().len(),
            4,
            "an import right after the start is striped over all"
        );
        for round in ["at first", "after the restart"] {
            assert_same(&client.get("/title").await.unwrap(), &title, round);
            let (played, report) = client.watch("/title").await.unwrap();
            assert_same(&played, &title, round);
            assert_eq!(report.late_blocks, 0, "{round}");
            cluster.nodes().into_iter().for_each(|node| cluster.kill(node));
            cluster.start_all().await;
        }
    });
}

#[test]
fn a_seed_repeats_a_run_packet_for_packet() {
    let digest = |seed| {
        Cluster::of(3).run(seed, async |cluster| {
            cluster.world.set_loss(0.01);
            let client = cluster.client().await;
            client.put_title("/title", BitRate::mbit(1), Duration::from_secs(4)).await;
            cluster.restart(client.leader().await).await;
            client.watch("/title").await.unwrap();
            cluster.world.digest()
        })
    };
    let first = digest(7);
    assert_eq!(digest(7), first);
    assert_ne!(digest(8), first);
}

#[test]
fn a_node_is_ready_only_while_a_majority_keeps_the_catalog() {
    Cluster::of(3).run(2, async |cluster| {
        let readiness = |node| cluster.with_node(node, |node| node.readiness());
        cluster.partition(&[1]);
        let cause = wait_for("the minority to notice", async || readiness(1).err()).await;
        assert!(cause.to_string().contains("no leader"), "{cause}");
        cluster.ready(2).await;
        cluster.heal();
        cluster.ready(1).await;

        cluster.freeze(2);
        cluster.freeze(3);
        wait_for("the survivor to notice", async || readiness(1).err()).await;
        cluster.thaw(2);
        cluster.ready(1).await;
    });
}

#[test]
fn a_terminated_leader_hands_over_before_it_goes() {
    Cluster::of(3).run(3, async |cluster| {
        let client = cluster.client().await;
        let leader = client.leader().await;
        cluster.terminate(leader).await;
        let map = client.status().await.unwrap().map;
        assert!(!map.is_up(NodeId(leader)) && map.leader.is_some_and(|next| next.0 != leader), "{map:?}");
    });
}

#[test]
fn a_wiped_disk_is_adopted_only_when_asked_and_its_files_stay_readable() {
    Cluster::of(3).run(4, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, 2_000_000);
        assert_eq!(client.put("/file", &bytes).await.health, Health::Ok);
        let before = cluster.volume(3, 1).id();
        cluster.wipe_disk(3, 1);
        cluster.reconfigure(3, |config| config.adopt_empty_disks = false);
        let refusal = cluster.try_start(3).await;
        assert!(matches!(refusal, Err(NodeError::Volume(VolumeError::MissingMount { .. }))), "{refusal:?}");

        cluster.reconfigure(3, |config| config.adopt_empty_disks = true);
        cluster.restart(3).await;
        assert_ne!(cluster.volume(3, 1).id(), before);
        assert_same(&client.get("/file").await.unwrap(), &bytes, "from the other copies");
    });
}

#[test]
fn a_node_with_another_cycle_length_says_so_and_is_never_ready() {
    Cluster::of(2).run(5, async |cluster| {
        cluster.kill(2);
        cluster.reconfigure(2, |config| config.cycle = "500ms".parse().unwrap());
        cluster.try_start(2).await.unwrap();
        sleep(Duration::from_secs(20)).await;
        let cause = cluster.with_node(2, |node| node.readiness()).unwrap_err().to_string();
        assert!(cause.contains("500ms"), "{cause}");
    });
}

#[test]
fn a_rolling_restart_makes_no_block_late() {
    Cluster::of(4).run(6, async |cluster| {
        let client = cluster.client().await;
        let title = client.put_title("/title", BitRate(400_000), Duration::from_secs(40)).await;
        let roll = async {
            for node in cluster.nodes() {
                sleep(Duration::from_secs(4)).await;
                cluster.terminate(node).await;
                sleep(Duration::from_secs(2)).await;
                cluster.restart(node).await;
            }
        };
        let (watched, ()) = tokio::join!(biased; client.watch("/title"), roll);
        let (played, report) = watched.unwrap();
        assert_same(&played, &title, "the title");
        assert!(report.late_blocks == 0 && report.backup_blocks > 0, "{report:?}");
    });
}

#[test]
fn a_listed_node_that_stays_away_holds_up_readiness_only_for_a_few_seconds() {
    Cluster::of(4).run(7, async |cluster| {
        cluster.kill(4);
        cluster.kill(3);
        sleep(Duration::from_secs(10)).await;
        cluster.try_start(3).await.unwrap();
        let readiness = || cluster.with_node(3, |node| node.readiness());
        sleep(Duration::from_secs(4)).await;
        assert_eq!(readiness().unwrap_err().to_string(), "other nodes are still joining");
        sleep(Duration::from_secs(4)).await;
        assert_eq!(readiness(), Ok(()));
    });
}
