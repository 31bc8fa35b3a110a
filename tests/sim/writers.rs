//! Writers in place that die, or that outlive their lease.

use std::pin::pin;
use std::time::Duration;

use cadmus::protocol::messages::files::{Abandon, DraftId, OpenForWriting};
use cadmus::protocol::messages::repair::FindOwner;
use cadmus::protocol::{Block, BlockNo, StripedObject};
use cadmus::repair::{check, recover};
use cadmus_client::ObjectWriter;
use tokio::time::{sleep, timeout};

use crate::crowd::seconds;
use crate::harness::{Cluster, Visitor, assert_same, content, path, wait_for};
use crate::recovery::lose_catalog;
use crate::repair::{copy_of, repair_status};

/// The striping unit of a plain file.
const BLOCK: usize = 256 << 10;

async fn write(client: &Visitor, offset: usize, bytes: &[u8]) {
    let mut writer = client.open_for_writing(&path("/a")).await.unwrap();
    writer.write_at(offset as u64, bytes).await.unwrap();
    writer.close().await.unwrap();
}

/// Opens the file and sends its first block, as a writer that then falls silent would have.
async fn write_without_syncing(client: &Visitor) -> ObjectWriter {
    let file = client.ask_catalog(OpenForWriting { draft: DraftId(1), path: path("/a") }).await.unwrap();
    let mut writer = ObjectWriter::create(client, file.data).await.unwrap();
    writer.write_block(Block::new(BlockNo(0), vec![7; BLOCK].into())).await.unwrap();
    writer.drain().await.unwrap();
    writer
}

async fn until_settled(client: &Visitor) {
    wait_for("the copies to be made equal", async || {
        (repair_status(client).await.repaired_files == 1).then_some(())
    })
    .await;
}

async fn assert_every_copy(client: &Visitor, object: &StripedObject, bytes: &[u8]) {
    for (block, expected) in (0..).zip(bytes.chunks(BLOCK)) {
        for server in object.layout.holders(BlockNo(block)) {
            assert_same(&copy_of(client, object, block, server).await.data, expected, "a copy");
        }
    }
}

#[test]
fn what_a_dead_writer_did_not_sync_is_not_synced_by_the_next() {
    Cluster::of(2).run(1, async |cluster| {
        let first = cluster.client().await;
        let second = cluster.client().await;
        let mut bytes = content(1, 2 * BLOCK);
        let data = second.put("/a", &bytes).await.file.unwrap().data;
        drop(write_without_syncing(&first).await);
        first.ask_catalog(Abandon { draft: DraftId(1) }).await.unwrap();
        until_settled(&second).await;
        write(&second, BLOCK, b"new").await;
        bytes[BLOCK..BLOCK + 3].copy_from_slice(b"new");
        assert_every_copy(&second, &data, &bytes).await;
    });
}

#[test]
fn a_writer_cannot_sync_once_its_file_has_been_settled() {
    Cluster::of(2).run(2, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, 2 * BLOCK);
        let data = client.put("/a", &bytes).await.file.unwrap().data;
        let writer = write_without_syncing(&client).await;
        until_settled(&client).await;
        assert!(writer.finish(None).await.is_err());
        assert_every_copy(&client, &data, &bytes).await;
    });
}

#[test]
fn a_writer_can_neither_add_to_nor_sync_pieces_that_another_has_opened() {
    Cluster::of(2).run(3, async |cluster| {
        let (first, second) = (cluster.client().await, cluster.client().await);
        for adds in [false, true] {
            let name = format!("/{adds}");
            let bytes = content(1, BLOCK);
            let data = first.put(&name, &bytes).await.file.unwrap().data;
            let mut earlier = ObjectWriter::create(&first, data.clone()).await.unwrap();
            let later = ObjectWriter::create(&second, data.clone()).await.unwrap();
            if adds {
                earlier.write_block(Block::new(BlockNo(0), vec![7; BLOCK].into())).await.unwrap();
            }
            assert!(earlier.finish(None).await.is_err());
            sleep(seconds(5)).await;
            assert_eq!(later.finish(None).await.unwrap().missing, []);
            assert_every_copy(&second, &data, &bytes).await;
        }
    });
}

#[test]
fn a_writer_that_was_cut_off_for_its_whole_lease_does_not_overwrite_its_successor() {
    Cluster::of(2).run(4, async |cluster| {
        let (first, second) = (cluster.client().await, cluster.client().await);
        let data = second.put("/a", b"before").await.file.unwrap().data;
        let mut writer = first.open_for_writing(&path("/a")).await.unwrap();
        writer.write_at(0, b"lapsed").await.unwrap();
        cluster.world.isolate(&first.machine);
        until_settled(&second).await;
        write(&second, 0, b"second").await;
        cluster.heal();
        sleep(seconds(10)).await;
        let refusal = writer.close().await.unwrap_err().to_string();
        assert!(refusal.starts_with("the file is no longer open for writing"), "{refusal}");
        assert_every_copy(&second, &data, b"second").await;
    });
}

#[test]
fn a_check_that_stalls_at_any_moment_and_loses_its_hold_does_not_undo_a_later_write() {
    Cluster::of(2).run(5, async |cluster| {
        let checker = cluster.client().await;
        let client = cluster.client().await;
        let name = path("/a");
        let data = client.put("/a", &content(0, 1000)).await.file.unwrap().data;
        let mut holds_lost = 0;
        for moment in 1.. {
            let primary = data.layout.primary(BlockNo(0));
            cluster.volume(primary.node.0, 1).corrupt(data.id, BlockNo(0)).await.unwrap();
            let mut checking = pin!(check(&checker, &name, drop));
            if timeout(Duration::from_millis(2 * moment), &mut checking).await.is_ok() {
                break;
            }
            sleep(seconds(1)).await;
            let record = client.ask_catalog(FindOwner { object: data.id }).await.unwrap().unwrap();
            if let Some(draft) = record.file.unwrap().writer {
                client.ask_catalog(Abandon { draft }).await.unwrap();
                holds_lost += 1;
            }
            let bytes = content(moment, 1000);
            write(&client, 0, &bytes).await;
            checking.await.unwrap();
            assert_every_copy(&client, &data, &bytes).await;
        }
        assert!(holds_lost > 2, "the check lost its hold only {holds_lost} times");
    });
}

#[test]
fn a_file_whose_extension_was_abandoned_is_recovered_with_its_old_size() {
    Cluster::of(3).run(6, async |cluster| {
        let client = cluster.client().await;
        let bytes = content(1, BLOCK + 100);
        client.put("/a", &bytes).await;
        let mut writer = client.open_for_writing(&path("/a")).await.unwrap();
        // This passes the writer's buffer, so it is stored.
        writer.write_at(bytes.len() as u64, &content(2, 17 << 20)).await.unwrap();
        drop(writer);
        until_settled(&client).await;
        let client = lose_catalog(cluster).await;
        assert_eq!(recover(&client, false).await.unwrap().found, 1);
        assert_same(&client.get("/lost+found/a").await.unwrap(), &bytes, "the file");
    });
}
