//! Imports, downloads and writes in place, through the client library.

use std::time::Duration;

use bytes::Bytes;
use cadmus::protocol::messages::files::{DraftId, Publish};
use cadmus::protocol::messages::repair::BeginMove;
use cadmus::protocol::messages::storage::Urgency;
use cadmus::protocol::{
    ActorRef, BitRate, BlockNo, ByteSize, Copies, Health, NodeId, StoredFile, StripedObject,
};
use cadmus::{Entry, Error, PlayOptions, PutOptions};
use cadmus_client::ObjectWriter;
use cadmus_storage::DiskModel;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::harness::{Cluster, Visitor, assert_same, content, path, wait_for};

/// The striping unit of a plain file.
const BLOCK: usize = 256 << 10;

fn data(entry: &Entry) -> &StripedObject {
    &entry.file.as_ref().unwrap().data
}

fn one_copy() -> PutOptions {
    PutOptions { copies: Some(Copies::One), ..PutOptions::default() }
}

/// Whether no disk holds anything of a size with a test's files, and no name is left.
async fn is_empty(cluster: &Cluster, client: &Visitor) -> bool {
    let holds_little = |node| cluster.volume(node, 1).space().used < ByteSize::mib(1);
    cluster.nodes().into_iter().all(holds_little) && client.list(&path("/")).await.unwrap().is_empty()
}

#[test]
fn files_of_sizes_around_block_edges_come_back_whole_and_in_ranges() {
    Cluster::of(3).run(1, async |cluster| {
        let client = cluster.client().await;
        for size in [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK, 3 * BLOCK + 1, 7 * BLOCK - 1] {
            let name = format!("/sizes/{size}");
            let bytes = content(size as u64, size);
            assert_eq!(client.put(&name, &bytes).await.health, Health::Ok);
            assert_same(&client.get(&name).await.unwrap(), &bytes, &name);
            let file = client.open(&path(&name)).await.unwrap();
            for (offset, length) in [(0, 0), (1, 1), (BLOCK - 1, 2), (BLOCK, BLOCK), (size / 2, usize::MAX)] {
                let expected = &bytes[offset.min(size)..offset.saturating_add(length).min(size)];
                assert_same(&file.read_at(offset as u64, length).await.unwrap(), expected, &name);
            }
        }
    });
}

#[test]
fn a_stream_of_unknown_length_is_stored_with_or_without_a_rate() {
    Cluster::of(2).run(2, async |cluster| {
        let client = cluster.client().await;
        for (size, rate) in [(0, None), (0, Some(800_000)), (1_500_000, None), (1_500_000, Some(800_000))] {
            let bytes = content(2, size);
            let options = PutOptions { rate: rate.map(BitRate), replace: true, ..PutOptions::default() };
            let entry = client.put_reader(&bytes[..], &path("/stream"), options).await.unwrap().entry;
            let duration = entry.file.unwrap().media.map(|media| media.duration);
            assert_eq!(duration, rate.filter(|_| size > 0).map(|_| Duration::from_secs(15)));
            assert_same(&client.get("/stream").await.unwrap(), &bytes, "the stream");
        }
    });
}

#[test]
fn a_title_keeps_its_index_and_timetable() {
    Cluster::of(2).run(3, async |cluster| {
        let frames = cadmus_media::synthetic::steady(BitRate(800_000), Duration::from_secs(20));
        cluster.client().await.put("/title.mp4", &cadmus_media::synthetic::mp4(&frames, 3)).await;
        let reader = cluster.client().await;
        let file = reader.stat(&path("/title.mp4")).await.unwrap().file.unwrap();
        let index = reader.index(&file).await.unwrap();
        assert_eq!((index.tracks[0].samples.len(), index.duration()), (500, Duration::from_secs(20)));
        // 100,000 bytes play in a second.
        let due = Duration::from_secs_f64(f64::from(10 * file.data.block_size.get()) / 1e5);
        let timetable = reader.timetable(&file).await.unwrap();
        assert!(timetable.due(BlockNo(10)).abs_diff(due) < Duration::from_millis(300));
    });
}

#[test]
fn writes_at_any_offset_agree_with_a_model() {
    Cluster::of(3).run(4, async |cluster| {
        let client = cluster.client().await;
        let name = path("/scratch");
        let below = |limit: usize| client.runtime().random() as usize % limit;
        let mut model = Vec::new();
        let mut revision = client.put("/scratch", &[]).await.file.unwrap().revision;
        for session in 0..6 {
            let mut writer = client.open_for_writing(&name).await.unwrap();
            for write in 0..5 {
                // One write passes the writer's buffer, so that later ones change blocks that it has stored.
                let length = if (session, write) == (4, 1) { 17 << 20 } else { 1 + below(2 * BLOCK) };
                let offset = below(model.len() + 3 * BLOCK);
                let bytes = content(below(1000) as u64, length);
                writer.write_at(offset as u64, &bytes).await.unwrap();
                model.resize(model.len().max(offset + length), 0);
                model[offset..offset + length].copy_from_slice(&bytes);
            }
            let file = writer.close().await.unwrap().file.unwrap();
            assert_ne!(std::mem::replace(&mut revision, file.revision), file.revision);
            assert_same(&client.get("/scratch").await.unwrap(), &model, "the file");
        }
        cluster.kill(2);
        assert_same(&client.get("/scratch").await.unwrap(), &model, "the backups");
    });
}

#[test]
fn a_file_has_one_writer_until_that_closes_or_is_dropped() {
    Cluster::of(1).run(5, async |cluster| {
        let first = cluster.client().await;
        let second = cluster.client().await;
        let name = path("/shared");
        first.put("/shared", b"before").await;
        let mut writer = first.open_for_writing(&name).await.unwrap();
        writer.write_at(0, b"never closed").await.unwrap();
        // The lease would have ended by now had it not been renewed.
        sleep(Duration::from_secs(45)).await;
        assert_eq!(second.open_for_writing(&name).await.err(), Some(Error::Conflict(name.clone())));
        drop(writer);
        sleep(Duration::from_secs(1)).await;
        second.open_for_writing(&name).await.unwrap().close().await.unwrap();
        assert_eq!(first.get("/shared").await.unwrap(), b"before");
    });
}

#[test]
fn of_two_imports_to_one_name_exactly_one_is_kept() {
    Cluster::of(3).run(6, async |cluster| {
        let clients = [cluster.client().await, cluster.client().await];
        let versions = [1, 2].map(|seed| Bytes::from(content(seed, 5 * BLOCK)));
        let name = path("/contested");
        let put = |who: usize| clients[who].put_bytes(versions[who].clone(), &name, PutOptions::default());
        let winner = match tokio::join!(biased; put(0), put(1)) {
            (Ok(_), Err(Error::AlreadyExists(_) | Error::Conflict(_))) => 0,
            (Err(Error::AlreadyExists(_) | Error::Conflict(_)), Ok(_)) => 1,
            outcomes => panic!("{outcomes:?}"),
        };
        assert_same(&clients[0].get("/contested").await.unwrap(), &versions[winner], "the winner's file");
    });
}

#[test]
fn an_import_outlives_a_node_that_dies_or_freezes_on_the_way() {
    for fail in [Cluster::kill, Cluster::freeze] {
        Cluster::of(3).emulate(DiskModel::St12550n).run(7, async |cluster| {
            let client = cluster.client().await;
            let bytes = Bytes::from(content(7, 40 * BLOCK));
            let name = path("/film");
            let leader = client.leader().await;
            let began = Instant::now();
            let (imported, ()) = tokio::join!(
                biased;
                client.put_bytes(bytes.clone(), &name, PutOptions::default()),
                async {
                    sleep(Duration::from_millis(700)).await;
                    fail(cluster, leader);
                }
            );
            let imported = imported.unwrap();
            assert!(began.elapsed() < Duration::from_secs(20), "{:?}", began.elapsed());
            assert_eq!(imported.entry.health, Health::Degraded);
            assert!(imported.warnings[0].contains(&format!("without node-{leader}")), "{imported:?}");
            assert_same(&client.get("/film").await.unwrap(), &bytes, "the film");
        });
    }
}

#[test]
fn with_a_node_down_files_are_stored_and_read_but_not_written_in_place() {
    Cluster::of(3).run(8, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(8, 9 * BLOCK);
        let before = client.put("/before", &bytes).await;
        cluster.terminate(3).await;
        client.put("/after", &bytes).await;
        for name in ["/before", "/after"] {
            assert_same(&client.get(name).await.unwrap(), &bytes, name);
        }
        let refused = client.open_for_writing(&path("/before")).await.err().unwrap();
        assert!(refused.to_string().contains("node-3"), "{refused}");
        sleep(Duration::from_secs(1)).await;
        assert_eq!(client.stat(&path("/before")).await.unwrap().file, before.file);
    });
}

#[test]
fn a_frozen_node_holds_up_neither_lookups_nor_reads_for_long() {
    Cluster::of(3).run(9, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(9, 20 * BLOCK);
        client.put("/file", &bytes).await;
        cluster.freeze(client.leader().await % 3 + 1);
        let began = Instant::now();
        for _ in 0..20 {
            client.stat(&path("/file")).await.unwrap();
        }
        assert_same(&client.get("/file").await.unwrap(), &bytes, "the file");
        assert!(began.elapsed() < Duration::from_secs(3), "{:?}", began.elapsed());
    });
}

#[test]
fn a_corrupt_block_is_read_from_its_backup_and_never_returned() {
    Cluster::of(2).run(10, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(10, 4 * BLOCK);
        for entry in [client.put("/two", &bytes).await, client.put_with("/one", &bytes, one_copy()).await] {
            let node = data(&entry).layout.primary(BlockNo(2)).node.0;
            cluster.volume(node, 1).corrupt(data(&entry).id, BlockNo(2)).await.unwrap();
        }
        assert_same(&client.get("/two").await.unwrap(), &bytes, "the file with two copies");
        let error = client.get("/one").await.unwrap_err().to_string();
        assert!(error.contains("/one") && error.contains("checksum"), "{error}");
    });
}

#[test]
fn with_both_copies_out_of_reach_the_error_names_the_file_and_the_nodes() {
    Cluster::of(5).run(11, async |cluster| {
        let client = cluster.client().await;
        let entry = client.put("/film", &content(11, 25 * BLOCK)).await;
        cluster.kill(4);
        cluster.kill(5);
        let read = client.read(&entry, 0..u64::MAX, Urgency::Bulk).unwrap().collect();
        let error = timeout(Duration::from_secs(15), read).await.unwrap().unwrap_err().to_string();
        assert!(["/film", "node-4", "node-5"].iter().all(|name| error.contains(name)), "{error}");
    });
}

#[test]
fn an_import_that_is_dropped_leaves_nothing() {
    Cluster::of(2).emulate(DiskModel::St12550n).run(12, async |cluster| {
        let client = cluster.client().await;
        let import = timeout(Duration::from_secs(1), client.put("/dropped", &content(12, 40 * BLOCK))).await;
        assert!(import.is_err() && !is_empty(cluster, &client).await);
        let began = Instant::now();
        wait_for("the pieces to go", async || is_empty(cluster, &client).await.then_some(())).await;
        assert!(began.elapsed() < Duration::from_secs(10), "it took a lease to end: {:?}", began.elapsed());
    });
}

#[test]
fn a_stream_that_fills_a_disk_fails_and_leaves_nothing() {
    let small = Cluster::of(2).configure(|config| config.disks[0].capacity = Some(ByteSize::mib(8)));
    small.run(13, async |cluster| {
        let client = cluster.client().await;
        let options = PutOptions { rate: Some(BitRate::mbit(4)), ..PutOptions::default() };
        let outcome = client.put_reader(&content(13, 12 << 20)[..], &path("/large"), options).await;
        assert!(matches!(outcome, Err(Error::DiskFull(_))), "{outcome:?}");
        wait_for("the pieces to go", async || is_empty(cluster, &client).await.then_some(())).await;
    });
}

#[test]
fn on_an_idle_node_transfers_reach_70_percent_of_the_disk_and_of_the_link() {
    let size = ByteSize::mib(24);
    let link = BitRate::mbit(100);
    let disk_time = DiskModel::St12550n.profile().transfer_time(0, size);
    let slow_disk = Cluster::of(1).emulate(DiskModel::St12550n);
    for (builder, ideal) in [(slow_disk, disk_time), (Cluster::of(1).link(link), link.time_for(size))] {
        builder.run(14, async |cluster| {
            let client = cluster.client().await;
            let began = Instant::now();
            client.put("/bulk", &content(14, size.0 as usize)).await;
            let put = began.elapsed();
            client.get("/bulk").await.unwrap();
            let shares = [put, began.elapsed() - put].map(|time| ideal.div_duration_f64(time));
            assert!(shares.iter().all(|share| *share >= 0.7), "{shares:?} of the speed that takes {ideal:?}");
        });
    }
}

#[test]
fn a_download_follows_a_file_that_is_striped_anew_but_not_one_that_is_replaced() {
    Cluster::of(2).run(15, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(15, 12 * BLOCK);
        let entry = client.put("/moving", &bytes).await;
        let old = entry.file.clone().unwrap();
        let start = || client.read(&entry, 0..u64::MAX, Urgency::Bulk).unwrap();
        let mut across_move = start();
        let across_replacement = start();
        let first = across_move.next().await.unwrap().unwrap();

        let files = client.runtime().address(ActorRef::on(NodeId(1)));
        let draft = DraftId(15);
        let placed = files.send(BeginMove { draft, object: old.data.id, generation: 0 }).await.unwrap();
        let mut writer = ObjectWriter::create(&client, placed.data).await.unwrap();
        writer.append(bytes.clone().into()).await.unwrap();
        let file = StoredFile { data: writer.finish(None).await.unwrap(), ..old.clone() };
        files.send(Publish { draft, file }).await.unwrap();
        // The catalog leaves the old pieces to their readers for this long.
        sleep(Duration::from_secs(120)).await;
        for node in cluster.nodes() {
            wait_for("the old piece to go", async || cluster.volume(node, 1).piece(old.data.id).await.err())
                .await;
        }
        assert_same(&[first, across_move.collect().await.unwrap()].concat(), &bytes, "the moved file");

        let replace = PutOptions { replace: true, ..PutOptions::default() };
        client.put_with("/moving", &content(16, bytes.len()), replace).await;
        assert!(across_replacement.collect().await.unwrap_err().to_string().contains("replaced"));
    });
}

#[test]
fn an_import_just_after_a_node_restarts_is_whole() {
    Cluster::of(2).run(16, async |cluster| {
        let client = cluster.client().await;
        client.put("/before", &content(16, 2 * BLOCK)).await;
        cluster.restart(2).await;
        assert_eq!(client.put("/after", &content(17, 2 * BLOCK)).await.health, Health::Ok);
    });
}

#[test]
fn transfers_trickle_through_a_full_node_and_make_no_block_late() {
    Cluster::of(1).link(BitRate::mbit(10)).run(17, async |cluster| {
        let viewer = cluster.client().await;
        let copier = cluster.client().await;
        viewer.put_title("/title", BitRate(400_000), Duration::from_secs(200)).await;
        let mut playbacks = Vec::new();
        while let Ok(playback) = viewer.play(&path("/title"), PlayOptions::default()).await {
            playbacks.push(playback);
        }
        assert!(playbacks.len() >= 18, "{} streams do not fill the link", playbacks.len());
        let watch = join_all(playbacks.iter_mut().map(
            async |playback| {
                while playback.next().await.unwrap().is_some() {}
            },
        ));
        let bytes = content(17, 6 * BLOCK);
        let copy = async {
            copier.put("/bulk", &bytes).await;
            copier.get("/bulk").await.unwrap()
        };
        tokio::select! {
            biased;
            _ = watch => panic!("the transfers were starved"),
            copied = copy => assert_same(&copied, &bytes, "the file"),
        }
        assert!(playbacks.iter().all(|playback| playback.report().late_blocks == 0));
    });
}
