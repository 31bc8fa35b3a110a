//! Viewers of a title that is moved to other disks.

use cadmus::protocol::messages::repair::Drain;
use cadmus::protocol::{BitRate, BlockNo, Copies, NodeId};
use cadmus::{Entry, PlayerState};
use tokio::time::sleep;

use crate::controls::{Film, GROUP, play, rest_of, scan, watch};
use crate::crowd::{Title, seconds, usage};
use crate::harness::{Cluster, Visitor, wait_for};

/// Drains node 3, and waits until every piece of `entry` has been erased from its disk.
async fn drain(cluster: &Cluster, client: &Visitor, entry: &Entry) {
    client.ask_catalog(Drain { node: NodeId(3), disk: None, cancel: false }).await.unwrap();
    // The old objects stay for two minutes.
    sleep(seconds(120)).await;
    for object in entry.file.as_ref().unwrap().objects() {
        wait_for("the old piece to go", async || cluster.volume(3, 1).piece(object.id).await.err()).await;
    }
}

#[test]
fn a_stopped_player_steps_resumes_and_scans_after_its_title_has_moved() {
    Cluster::of(3).run(1, async |cluster| {
        let client = cluster.client().await;
        let film = Film::put(&client, "/film", 30, true).await;
        let mut players = Vec::new();
        for _ in 0..3 {
            let mut player = film.player(&client, 0, play("1")).await.unwrap();
            let mut stream = Vec::new();
            watch(&mut player, &mut stream, seconds(2)).await;
            player.stop().await.unwrap();
            players.push((player, stream));
        }
        drain(cluster, &client, &film.entry).await;

        let (mut scanning, _) = players.pop().unwrap();
        scanning.play_from(seconds(29), scan("-4")).await.unwrap();
        assert_eq!(film.numbers(&rest_of(&mut scanning).await)[0], 29 * GROUP);
        for ((mut player, mut stream), steps) in players.into_iter().zip([0, 12 * GROUP]) {
            for _ in 0..steps {
                stream.extend(player.step().await.unwrap().unwrap().data);
            }
            player.resume().await.unwrap();
            watch(&mut player, &mut stream, seconds(60)).await;
            assert_eq!(film.numbers(&stream), Vec::from_iter(0..30 * GROUP));
            assert_eq!((player.state(), player.report().late_blocks), (PlayerState::Ended, 0));
        }
    });
}

#[test]
fn a_paused_stream_lets_a_drained_disk_empty_and_is_held_on_the_new_ones() {
    Cluster::of(3).run(2, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", BitRate(128 * 1024), seconds(40), Copies::Two).await;
        let mut paused = title.play(&client).await.unwrap();
        let mut unread = title.play(&client).await.unwrap();
        paused.next().await.unwrap();
        unread.next().await.unwrap();
        paused.pause().await.unwrap();
        drain(cluster, &client, &title.entry).await;

        assert_eq!(usage(&client, 1).await.streams.len(), 2);
        assert_eq!(usage(&client, 3).await.streams, []);
        cluster.terminate(3).await;
        for playback in [paused, unread] {
            let viewing = title.watch(playback).await.unwrap();
            assert_eq!((viewing.stalls, viewing.report.late_blocks, viewing.report.backup_blocks), (0, 0, 0));
        }
    });
}

#[test]
fn a_playing_stream_that_loses_both_copies_goes_on_from_where_its_title_has_moved() {
    Cluster::of(5).run(3, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", BitRate(128 * 1024), seconds(60), Copies::Two).await;
        let old = &title.entry.file.as_ref().unwrap().data;
        let playback = title.play(&client).await.unwrap();
        let lost =
            Vec::from_iter(old.layout.holders(BlockNo(old.block_count() - 1)).map(|server| server.node));
        let faults = async {
            for &node in &lost {
                client.ask_catalog(Drain { node, disk: None, cancel: false }).await.unwrap();
            }
            wait_for("the move", async || {
                let nodes = client.stat(&title.entry.path).await.ok()?.file?.data.layout.nodes();
                lost.iter().all(|node| !nodes.contains(node)).then_some(())
            })
            .await;
            lost.iter().for_each(|node| cluster.kill(node.0));
        };
        let (viewing, ()) = tokio::join!(title.watch(playback), faults);
        assert_eq!(viewing.unwrap().report.bytes, old.size.0);
    });
}
