//! Checkpoints: the library's names, written as a striped object so that the disks alone can restore them.

mod v1;

use std::time::Duration;

use cadmus_client::{Client, DraftLease, ObjectWriter, piece_label};
use cadmus_protocol::messages::repair::{BeginCheckpoint, GetEdits, ListRevoked};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::stored::Versioned;
use cadmus_protocol::{BlockNo, ByteSize, ObjectPath, Result, StoredFile, StripedObject, records};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

pub(crate) use self::v1::Row;
use crate::requests::{self, await_link, in_flight};
use crate::state::RepairState;

const CONTENT_TYPE: &str = "application/x-cadmus-checkpoint";
/// The pause after a checkpoint is at least this many times as long as writing it took.
const REST: u32 = 20;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);

/// Writes a checkpoint whenever one is due and the catalog has changed.
pub(crate) async fn run(shared: &RepairState) {
    let client = &shared.client;
    let mut rest = Duration::ZERO;
    loop {
        sleep(shared.config.checkpoint_every.max(rest).max(SHORTEST_PAUSE)).await;
        let start = Instant::now();
        if client.ask_catalog(GetEdits).await.is_ok_and(|edits| edits.made != edits.checkpointed) {
            match write_checkpoint(client).await {
                Ok(_) => rest = REST * start.elapsed(),
                Err(error) => tracing::warn!(%error, "cannot write a checkpoint of the catalog"),
            }
        }
    }
}

/// Writes a checkpoint in place of the last, and returns the number of files in it.
///
/// The catalog is read a page at a time. A file that is renamed meanwhile has one of its two names.
pub async fn write_checkpoint(client: &Client) -> Result<u64> {
    let edits = client.ask_catalog(GetEdits).await?.made;
    let mut rows = vec![Row::Taken(client.runtime().wall_time())];
    let mut listing = requests::records(client, None, false);
    while let Some(record) = listing.try_next().await? {
        let path = record.path;
        let modified = record.modified;
        match record.file {
            _ if path.is_root() => {}
            Some(kept) => rows.push(Row::File {
                path,
                modified,
                torn: kept.torn || kept.writer.is_some(),
                file: Box::new(kept.stored),
            }),
            None => rows.push(Row::Directory(path)),
        }
    }
    let files = rows.iter().filter(|row| matches!(row, Row::File { .. })).count() as u64;
    rows.extend(client.ask_catalog(ListRevoked).await?.into_iter().map(Row::Revoked));
    let bytes = bytes::Bytes::from(records::encode(Row::VERSION, rows)?);

    let lease = DraftLease::new(client);
    let size = ByteSize(bytes.len() as u64);
    let data =
        StripedObject { size, ..client.ask_catalog(BeginCheckpoint { draft: lease.id, size }).await?.data };
    let mut writer = ObjectWriter::create(client, data.clone()).await?;
    for span in (0..data.block_count()).map(|block| data.span(BlockNo(block))) {
        await_link(client, ByteSize(span.end - span.start), data.layout.copies().count()).await?;
        writer.append(bytes.slice(span.start as usize..span.end as usize)).await?;
    }
    let mut file = StoredFile { data, content_type: CONTENT_TYPE.to_owned(), media: None, revision: edits };
    file.data = writer.finish(Some(piece_label(&ObjectPath::root(), &file)?)).await?;
    lease.publish(file).await.map(|_| files)
}

pub(crate) async fn read(client: &Client, object: &StripedObject) -> Result<Vec<Row>> {
    let blocks = stream::iter(0..object.block_count())
        .map(|block| client.read_block(object, BlockNo(block), Urgency::Bulk));
    let bytes = blocks.buffered(in_flight(object)).map_ok(|block| block.data.to_vec()).try_concat().await?;
    records::migrate(&bytes)
}
