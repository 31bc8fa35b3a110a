//! Losing the catalog on one name server, and on all of them.

use std::time::Duration;

use cadmus::protocol::Health;
use cadmus::protocol::messages::repair::{ListRevoked, Restripe, Revoke};
use cadmus::repair::{Recovery, check, recover, write_checkpoint};
use tokio::time::sleep;

use crate::harness::{Cluster, Visitor, assert_same, content, path, wait_for};
use crate::repair::{file, repair_status, until_health};

pub(crate) async fn lose_catalog(cluster: &Cluster) -> Visitor {
    cluster.nodes().into_iter().for_each(|node| cluster.wipe_state(node));
    cluster.start_all().await;
    cluster.client().await
}

/// Every path in the library, each directory before what it holds.
async fn tree(client: &Visitor) -> Vec<String> {
    let mut paths = Vec::new();
    let mut pending = vec![path("/")];
    while let Some(directory) = pending.pop() {
        for entry in client.list(&directory).await.unwrap() {
            paths.push(entry.path.to_string());
            pending.extend(entry.file.is_none().then_some(entry.path));
        }
    }
    paths.sort();
    paths
}

#[test]
fn the_disks_alone_bring_back_the_library() {
    Cluster::of(4).configure(|config| config.repair.checkpoint_every = Duration::from_secs(20)).run(
        1,
        async |cluster| {
            let client = cluster.client().await;
            let clip = cadmus_media::sample_clip().to_vec();
            client.put("/incoming/clip.mp4", &clip).await;
            client.rename(&path("/incoming"), &path("/films")).await.unwrap();
            client.mkdir(&path("/empty")).await.unwrap();
            client.put("/nothing", &[]).await;
            for (seed, name) in (0..).zip(["/erased", "/moved", "/taken"]) {
                client.put(name, &content(seed, 1 << 20)).await;
            }
            client.ask_catalog(Revoke { serial: 77 }).await.unwrap();
            sleep(Duration::from_secs(23)).await;

            client.remove(&path("/erased"), false).await.unwrap();
            client.put("/films/newer", &content(3, 1 << 20)).await;
            let before = file(&client, "/moved").await;
            client.ask_catalog(Restripe { path: path("/moved") }).await.unwrap();
            wait_for("the move", async || (file(&client, "/moved").await != before).then_some(())).await;
            sleep(Duration::from_secs(2)).await;

            let client = lose_catalog(cluster).await;
            assert!(tree(&client).await.is_empty());
            client.put("/taken", b"since").await;
            sleep(Duration::from_secs(15)).await;
            let status = repair_status(&client).await;
            assert!(status.foreign_pieces > 0 && status.collected_pieces == 0, "{status:?}");

            let recovery = recover(&client, false).await.unwrap();
            assert_eq!((recovery.restored, recovery.found, recovery.damaged), (3, 2, vec![]));
            let found = ["/lost+found", "/lost+found/films", "/lost+found/films/newer", "/lost+found/taken"];
            let expected =
                [&["/empty", "/films", "/films/clip.mp4"][..], &found, &["/moved", "/nothing", "/taken"]];
            assert_eq!(tree(&client).await, expected.concat());
            assert_same(&client.watch("/films/clip.mp4").await.unwrap().0, &clip, "the clip");
            for (seed, name) in (1..).zip(["/moved", "/lost+found/taken", "/lost+found/films/newer"]) {
                assert_same(&client.get(name).await.unwrap(), &content(seed, 1 << 20), name);
            }
            assert_eq!(client.ask_catalog(ListRevoked).await.unwrap(), [77]);
            assert_eq!(recover(&client, false).await.unwrap(), Recovery::default());
            wait_for("the warning to end", async || {
                (repair_status(&client).await.foreign_pieces == 0).then_some(())
            })
            .await;
            // Six files, one index and the new checkpoint.
            assert_eq!(cluster.volume(1, 1).list(None, 100).await.unwrap().len(), 8);
        },
    );
}

#[test]
fn recovery_waits_for_every_disk_unless_told_otherwise_and_rebuilds_one_that_was_lost_too() {
    Cluster::of(4).run(2, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, 3 << 20);
        client.put("/a", &bytes).await;
        write_checkpoint(&client).await.unwrap();
        let client = lose_catalog(cluster).await;
        cluster.terminate(4).await;
        let refusal = recover(&client, false).await.unwrap_err().to_string();
        assert!(refusal.starts_with("cannot search node-4/disk-1"), "{refusal}");
        assert!(tree(&client).await.is_empty());
        assert_eq!(recover(&client, true).await.unwrap().restored, 1);
        assert_same(&client.get("/a").await.unwrap(), &bytes, "the file");

        cluster.wipe_disk(4, 1);
        let client = lose_catalog(cluster).await;
        assert_eq!(recover(&client, false).await.unwrap().restored, 1);
        until_health(&client, "/a", Health::Ok).await;
        let findings = check(&client, &path("/"), drop).await.unwrap();
        assert_eq!((findings.files, findings.blocks, findings.problems), (1, 24, vec![]));
    });
}

#[test]
fn a_leader_that_loses_everything_rejoins_and_the_cluster_can_then_lose_another() {
    Cluster::of(3).run(3, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, 2 << 20);
        client.put("/a", &bytes).await;
        let leader = client.leader().await;
        cluster.wipe_state(leader);
        cluster.wipe_disk(leader, 1);
        cluster.restart(leader).await;
        wait_for("the rebuild", async || (repair_status(&client).await.repaired_files == 1).then_some(()))
            .await;
        cluster.kill(leader % 3 + 1);
        client.rename(&path("/a"), &path("/b")).await.unwrap();
        assert_same(&client.get("/b").await.unwrap(), &bytes, "the file");
    });
}

#[test]
fn without_a_majority_nothing_is_written_and_titles_still_start() {
    Cluster::of(4).configure(|config| config.disks.retain(|_| config.id.0 > 2)).run(4, async |cluster| {
        let client = cluster.client().await;
        let clip = cadmus_media::sample_clip().to_vec();
        client.put("/clip.mp4", &clip).await;
        sleep(Duration::from_secs(1)).await;
        cluster.kill(1);
        cluster.kill(2);
        let refusal = client.mkdir(&path("/new")).await.unwrap_err().to_string();
        assert!(refusal.starts_with("the catalog has no leader"), "{refusal}");
        assert_same(&client.watch("/clip.mp4").await.unwrap().0, &clip, "the clip");
    });
}
