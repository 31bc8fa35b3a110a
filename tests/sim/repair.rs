//! Refilling, re-striping, scrubbing and collecting, while streams play.

mod checks;

use std::collections::BTreeSet;

use cadmus::protocol::messages::directory::RequestId;
use cadmus::protocol::messages::files::{CreateFile, DraftId, OpenForWriting};
use cadmus::protocol::messages::repair::{
    Drain, Forget, GetRepairStatus, MarkMissing, RepairStatus, Restripe,
};
use cadmus::protocol::messages::storage::{
    InspectPiece, OpenPiece, ReadBlock, SyncPiece, Urgency, WriteBlock,
};
use cadmus::protocol::{
    ActorRef, BitRate, Block, BlockNo, BlockSize, ByteSize, Copies, Health, NodeId, ServerId, StoredFile,
    StripedObject,
};
use cadmus::repair::check;
use cadmus::{PlayOptions, PutOptions};
use cadmus_client::{DraftLease, ObjectWriter};
use cadmus_media::synthetic;
use cadmus_storage::DiskModel;
use tokio::time::{Instant, sleep};

use crate::crowd::{Crowd, Title, seconds};
use crate::harness::{Cluster, Visitor, assert_same, content, path, wait_for};

const RATE: BitRate = BitRate::mbit(1);

pub(crate) async fn file(client: &Visitor, name: &str) -> StoredFile {
    client.stat(&path(name)).await.unwrap().file.unwrap()
}

pub(crate) async fn repair_status(client: &Visitor) -> RepairStatus {
    wait_for("the repair status", async || {
        client.runtime().address(ActorRef::on(client.map().leader?)).send(GetRepairStatus).await.ok()
    })
    .await
}

pub(crate) async fn until_health(client: &Visitor, name: &str, health: Health) {
    wait_for(&format!("{name} to be {health}"), async || {
        (client.stat(&path(name)).await.ok()?.health == health).then_some(())
    })
    .await;
}

async fn until_on(client: &Visitor, name: &str, nodes: &[u32]) {
    let nodes: BTreeSet<NodeId> = nodes.iter().copied().map(NodeId).collect();
    wait_for(&format!("{name} to move"), async || {
        (file(client, name).await.data.layout.nodes() == nodes).then_some(())
    })
    .await;
}

async fn pieces_on(cluster: &Cluster, node: u32) -> usize {
    cluster.volume(node, 1).list(None, 100).await.unwrap().len()
}

pub(crate) async fn copy_of(client: &Visitor, object: &StripedObject, block: u32, server: ServerId) -> Block {
    let read = ReadBlock { object: object.id, block: BlockNo(block), urgency: Urgency::Prompt };
    client.runtime().address(server).send(read).await.unwrap()
}

/// Writes and syncs one copy of a block, as a client that then dies would have.
async fn write_copy(client: &Visitor, object: &StripedObject, server: ServerId, block: Block) {
    let disk = client.runtime().address(server);
    let id = object.id;
    disk.send(OpenPiece { object: id, block_size: object.block_size, expected: block.size() }).await.unwrap();
    disk.send(WriteBlock { object: id, block }).await.unwrap();
    disk.send(SyncPiece { object: id, label: None }).await.unwrap();
}

#[test]
fn a_disk_wiped_at_full_load_is_rebuilt_with_no_stall_and_then_another_node_can_die() {
    let disk_bound = (Cluster::of(4).emulate(DiskModel::St12550n), BitRate::mbit(4), 24);
    // The backups take the fault reserve, which leaves only the floor: 3% of the link, or a block in 1.5 s.
    let link_bound = (Cluster::of(4).link(BitRate::mbit(3)), BitRate(128 << 10), 40);
    for (builder, rate, length) in [disk_bound, link_bound] {
        builder.run(1, async |cluster| {
            let client = cluster.client().await;
            let clip = cadmus_media::sample_clip().to_vec();
            let titles = Title::put_many(&client, 3, rate, seconds(length), Copies::Two).await;
            client.put("/clip.mp4", &clip).await;
            let crowd = Crowd::full(&client, &titles).await;
            sleep(seconds(6)).await;
            cluster.wipe_disk(4, 1);
            cluster.restart(4).await;
            sleep(seconds(length - 16)).await;
            assert!(repair_status(&client).await.written.0 > 0, "the rebuild waits for the viewers to go");
            crowd.finish_without_a_stall().await;

            wait_for("the rebuild", async || {
                (repair_status(&client).await.repaired_files == 4).then_some(())
            })
            .await;
            cluster.kill(3);
            for title in &titles {
                assert_same(&client.get(title.entry.path.as_str()).await.unwrap(), &title.bytes, "a title");
            }
            assert_same(&client.watch("/clip.mp4").await.unwrap().0, &clip, "the clip");
        });
    }
}

#[test]
fn draining_a_node_whose_links_are_full_stalls_nobody() {
    Cluster::of(4).link(BitRate::mbit(3)).run(14, async |cluster| {
        let client = cluster.client().await;
        let titles = Title::put_many(&client, 3, BitRate(128 * 1024), seconds(24), Copies::Two).await;
        let crowd = Crowd::full(&client, &titles).await;
        client.ask_catalog(Drain { node: NodeId(4), disk: None, cancel: false }).await.unwrap();
        sleep(seconds(15)).await;
        assert!(repair_status(&client).await.written.0 > 0, "the move waits for the viewers to go");
        assert_eq!(crowd.finish_without_a_stall().await, 0);
        for title in &titles {
            until_on(&client, title.entry.path.as_str(), &[1, 2, 3]).await;
        }
    });
}

#[test]
fn an_idle_rebuild_reaches_seven_tenths_of_the_disks_write_speed() {
    Cluster::of(4).emulate(DiskModel::St12550n).run(2, async |cluster| {
        let client = cluster.client().await;
        for name in ["/a", "/b", "/c"] {
            client.put(name, &content(1, 24 << 20)).await;
        }
        cluster.wipe_disk(4, 1);
        cluster.try_start(4).await.unwrap();
        let start = Instant::now();
        let status = wait_for("the rebuild", async || {
            Some(repair_status(&client).await).filter(|status| status.repaired_files == 3)
        })
        .await;
        // A quarter of two copies of 72 MiB, in 144 blocks, at the speed of the disk's outermost zone.
        assert_eq!((status.written, status.pending_files), (ByteSize::mib(36), 0));
        let least = DiskModel::St12550n.profile().write_time(0, BlockSize::PLAIN.size()) * 144;
        let share = least.div_duration_f64(start.elapsed());
        assert!(share >= 0.7, "the rebuild ran at {share:.2} of the disk's speed");
    });
}

#[test]
fn a_rebuild_goes_on_under_the_next_leader() {
    Cluster::of(4).emulate(DiskModel::St12550n).run(3, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, 16 << 20);
        client.put("/a", &bytes).await;
        cluster.wipe_disk(4, 1);
        cluster.try_start(4).await.unwrap();
        let status = wait_for("progress", async || {
            Some(repair_status(&client).await).filter(|status| status.written.0 > 0)
        })
        .await;
        assert_eq!((status.pending_files, status.pending + status.written), (1, ByteSize::mib(8)));
        let leader = client.leader().await;
        cluster.kill(leader);
        sleep(seconds(5)).await;
        cluster.restart(leader).await;
        until_health(&client, "/a", Health::Ok).await;
        cluster.kill(leader);
        assert_same(&client.get("/a").await.unwrap(), &bytes, "the file");
    });
}

#[test]
fn a_node_that_returns_catches_up() {
    Cluster::of(2).run(4, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, 2 << 20);
        cluster.terminate(2).await;
        assert_eq!(client.put("/a", &bytes).await.health, Health::Degraded);
        sleep(seconds(2)).await;
        assert_eq!(repair_status(&client).await.obstacle.as_deref(), Some("/a: it waits for node-2/disk-1"));
        cluster.restart(2).await;
        until_health(&client, "/a", Health::Ok).await;
        cluster.volume(1, 1).faults().fail_reads(true);
        assert_same(&client.get("/a").await.unwrap(), &bytes, "the file");
    });
}

#[test]
fn a_refill_replaces_a_block_that_is_there_but_stale() {
    Cluster::of(2).run(12, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, 1 << 20);
        let data = client.put("/a", &bytes).await.file.unwrap().data;
        let server = data.layout.primary(BlockNo(0));
        write_copy(&client, &data, server, Block::new(BlockNo(0), vec![7; 1 << 18].into())).await;
        client.ask_catalog(MarkMissing { object: data.id, server }).await.unwrap();
        until_health(&client, "/a", Health::Ok).await;
        assert_same(&copy_of(&client, &data, 0, server).await.data, &bytes[..1 << 18], "the copy");
        assert_eq!(repair_status(&client).await.written, ByteSize::kib(256));
    });
}

#[test]
fn a_refill_finds_the_one_stale_block_of_a_piece_that_is_listed_in_pages() {
    Cluster::of(2).run(16, async |cluster| {
        let client = cluster.client().await;
        let count = InspectPiece::PAGE as u32 + 2;
        let bytes = content(1, count as usize * 4096);
        let lease = DraftLease::new(&client);
        let create = CreateFile {
            draft: lease.id,
            path: path("/a"),
            replace: false,
            size: None,
            block_size: ByteSize::kib(4).try_into().unwrap(),
            copies: None,
            striping: cadmus::protocol::Striping::Cyclic,
        };
        let data = client.ask_catalog(create).await.unwrap().data;
        let mut writer = ObjectWriter::create(&client, data).await.unwrap();
        writer.append(bytes.clone().into()).await.unwrap();
        let data = writer.finish(None).await.unwrap();
        let content_type = "text/plain".to_owned();
        lease
            .publish(StoredFile { data: data.clone(), content_type, media: None, revision: 1 })
            .await
            .unwrap();

        let last = count - 1;
        let server = ServerId::new(1, 1);
        let numbers_after = async |after: Option<u32>| {
            let request = InspectPiece { object: data.id, after: after.map(BlockNo) };
            let page = client.runtime().address(server).send(request).await.unwrap();
            page.into_iter().map(|(block, _)| block.0)
        };
        assert!(numbers_after(None).await.eq(0..last - 1));
        assert!(numbers_after(Some(last - 2)).await.eq([last - 1, last]));
        assert_eq!(numbers_after(Some(u32::MAX)).await.count(), 0);

        write_copy(&client, &data, server, Block::new(BlockNo(last), vec![7; 4096].into())).await;
        client.ask_catalog(MarkMissing { object: data.id, server }).await.unwrap();
        until_health(&client, "/a", Health::Ok).await;
        assert_same(
            &copy_of(&client, &data, last, server).await.data,
            &bytes[bytes.len() - 4096..],
            "the copy",
        );
        assert_eq!(repair_status(&client).await.written, ByteSize::kib(4));
    });
}

#[test]
fn files_leave_a_node_that_stays_away_and_spread_back_when_it_has_returned() {
    let patience = |config: &mut cadmus::config::NodeConfig| {
        (config.repair.away_after, config.repair.spread_after) = (seconds(20), seconds(10))
    };
    Cluster::of(4).configure(patience).run(5, async |cluster| {
        let client = cluster.client().await;
        let title = client.put_title("/title", RATE, seconds(20)).await;
        let before = client.stat(&path("/title")).await.unwrap();
        cluster.kill(4);
        sleep(seconds(20)).await;
        assert_eq!(client.stat(&path("/title")).await.unwrap().file, before.file);
        until_on(&client, "/title", &[1, 2, 3]).await;
        let after = client.stat(&path("/title")).await.unwrap();
        assert_eq!((after.health, after.modified), (Health::Ok, before.modified));
        assert_eq!(after.file.unwrap().revision, before.file.unwrap().revision);

        cluster.restart(4).await;
        until_on(&client, "/title", &[1, 2, 3, 4]).await;
        cluster.kill(1);
        assert_same(&client.get("/title").await.unwrap(), &title, "the title");
    });
}

#[test]
fn files_spread_onto_a_new_node_and_a_new_disk() {
    Cluster::of(2).disks(2).configure(|config| config.repair.spread_after = seconds(5)).run(
        13,
        async |cluster| {
            let client = cluster.client().await;
            let bytes = content(1, 3 << 20);
            let mut spare = None;
            cluster.reconfigure(1, |config| spare = config.disks.pop());
            cluster.terminate(2).await;
            client.ask_catalog(Forget { request: RequestId(1), node: NodeId(2) }).await.unwrap();
            let on_one_node = client.put("/a", &bytes).await.file.unwrap().data.layout;
            assert_eq!((on_one_node.nodes().len(), on_one_node.servers().len()), (1, 2));

            let width = async |servers| {
                let has_width =
                    async || (file(&client, "/a").await.data.layout.servers().len() == servers).then_some(());
                wait_for(&format!("a group of {servers}"), has_width).await;
            };
            cluster.restart(2).await;
            width(4).await;
            cluster.restart(1).await;
            width(3).await;
            cluster.reconfigure(1, |config| config.disks.extend(spare));
            cluster.restart(1).await;
            width(4).await;
            cluster.kill(2);
            assert_same(&client.get("/a").await.unwrap(), &bytes, "the file");
        },
    );
}

#[test]
fn a_node_is_drained_while_a_viewer_finishes_on_it_and_is_then_forgotten() {
    Cluster::of(4).configure(|config| config.repair.checkpoint_every = seconds(3600)).run(
        6,
        async |cluster| {
            let client = cluster.client().await;
            let title = client.put_title("/title", BitRate(200_000), seconds(150)).await;
            let clip = cadmus_media::sample_clip().to_vec();
            client.put("/clip.mp4", &clip).await;
            let drain = async {
                sleep(seconds(3)).await;
                client.ask_catalog(Drain { node: NodeId(4), disk: None, cancel: false }).await.unwrap();
                until_on(&client, "/title", &[1, 2, 3]).await;
                until_on(&client, "/clip.mp4", &[1, 2, 3]).await;
            };
            let (bytes, report) = tokio::join!(biased; client.watch("/title"), drain).0.unwrap();
            assert_same(&bytes, &title, "the viewer's bytes");
            assert_eq!((report.late_blocks, report.backup_blocks), (0, 0));
            wait_for("the old pieces to go", async || (pieces_on(cluster, 4).await == 0).then_some(())).await;

            cluster.terminate(4).await;
            client.ask_catalog(Forget { request: RequestId(1), node: NodeId(4) }).await.unwrap();
            sleep(seconds(1)).await;
            let status = client.status().await.unwrap();
            assert_eq!((status.map.nodes.len(), status.library.unwrap().degraded), (3, 0));
            assert_same(&client.watch("/clip.mp4").await.unwrap().0, &clip, "the clip");
        },
    );
}

#[test]
fn a_move_that_has_nowhere_to_go_says_why_and_loses_nothing() {
    Cluster::of(2).run(7, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, 1 << 20);
        let before = client.put("/a", &bytes).await.file.unwrap();
        let drain = |cancel| client.ask_catalog(Drain { node: NodeId(2), disk: None, cancel });
        drain(false).await.unwrap();
        let obstacle = wait_for("an obstacle", async || repair_status(&client).await.obstacle).await;
        assert_eq!(obstacle, "/a: too few disks are up to hold two copies");
        drain(true).await.unwrap();
        assert_eq!(client.ask_catalog(Restripe { path: path("/") }).await, Ok(1));
        wait_for("the move", async || (file(&client, "/a").await.data.id != before.data.id).then_some(()))
            .await;
        assert_same(&client.get("/a").await.unwrap(), &bytes, "the file");
    });
}

#[test]
fn a_title_with_a_key_frame_companion_leaves_a_drained_node_whole() {
    Cluster::of(3).run(15, async |cluster| {
        let client = cluster.client().await;
        let film = synthetic::mp4(&synthetic::steady(RATE, seconds(30)), 1);
        client.put_with("/film", &film, PutOptions { key_frames: true, ..PutOptions::default() }).await;
        let index_object = async || {
            let index = file(&client, "/film").await.index().unwrap().clone();
            let mut bytes = Vec::new();
            for block in (0..index.block_count()).map(BlockNo) {
                bytes.extend(client.read_block(&index, block, Urgency::Prompt).await.unwrap().data);
            }
            bytes
        };
        let before = index_object().await;
        assert!(before.len() > film.len() / 25, "the index object lacks the key frames");
        client.ask_catalog(Drain { node: NodeId(3), disk: None, cancel: false }).await.unwrap();
        until_on(&client, "/film", &[1, 2]).await;
        assert_same(&index_object().await, &before, "the index object");
    });
}
