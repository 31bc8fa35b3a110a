//! Copying blocks: back onto a server that lacks them, or into new objects elsewhere.

use std::cell::Cell;
use std::collections::BTreeSet;

use cadmus_client::{Client, DraftLease, ObjectWriter, piece_label};
use cadmus_protocol::messages::files::Draft;
use cadmus_protocol::messages::repair::{BeginMove, KeptFile, MarkRefilled};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{
    Block, BlockNo, ByteSize, Error, ObjectId, ObjectPath, Result, ServerId, StripedObject,
};
use futures_util::{Stream, StreamExt, TryStreamExt, future, stream};

use crate::bad_blocks::inventory;
use crate::policy::is_better_spread;
use crate::requests::{await_link, in_flight, inspect, patch};

/// A refill syncs after this much, which is the most that an interruption loses.
const SYNC_BATCH: ByteSize = ByteSize::mib(256);

/// Reads `blocks` in order, each once this node's link has room to fetch it and to send it `copies` times.
fn fetch(
    client: &Client,
    object: &StripedObject,
    blocks: impl Iterator<Item = BlockNo>,
    copies: u8,
) -> impl Stream<Item = Result<Block>> {
    // Reserve the link for one block at a time. Otherwise, on a busy link, no block would have all its turns until the
    // last one did.
    let cleared = move |block| async move {
        await_link(client, object.size_of(block), 1 + copies).await.map(|()| block)
    };
    let read =
        move |block: Result<BlockNo>| async move { client.read_block(object, block?, Urgency::Bulk).await };
    stream::iter(blocks).then(cleared).map(read).buffered(in_flight(object))
}

/// Gives `server` the blocks that it lacks of one of a file's objects, and tells the catalog.
///
/// If some blocks have no reachable copy, it copies the rest and then fails.
pub(crate) async fn refill(
    client: &Client,
    path: &ObjectPath,
    file: &KeptFile,
    (id, server): (ObjectId, ServerId),
    progress: &impl Fn(ByteSize),
) -> Result<()> {
    let Some(object) = file.stored.objects().find(|object| object.id == id) else { return Ok(()) };
    let mut present = inspect(client, id, server).await?;
    if file.stored.media.is_none() && !present.is_empty() {
        // A disk that was out of the cluster for a while may have missed writes in place.
        let others = inventory(client, object).await?;
        present.retain(|block, own| {
            others.values().filter_map(|sums| sums.get(block)).all(|other| other == own)
        });
    }
    let lacking: Vec<BlockNo> =
        object.blocks_on(server).filter(|block| !present.contains_key(block)).collect();
    let blocks = blocks_with_source(client, object, server, &lacking).await?;

    let source = StripedObject { missing: vec![server], ..object.clone() };
    let label = piece_label(path, &file.stored)?;
    let failure = Cell::new(None);
    let mut batches: Vec<&[BlockNo]> =
        blocks.chunks((SYNC_BATCH.0 / object.block_size.size().0) as usize).collect();
    if lacking.is_empty() {
        // Even a server that holds none of the blocks has a piece, with the label.
        batches.push(&[]);
    }
    for batch in batches {
        let readable = fetch(client, &source, batch.iter().copied(), 1).filter_map(|block| {
            let block = block.map_err(|error| failure.set(Some(error))).ok();
            future::ready(block.inspect(|block| progress(block.size())).map(Ok))
        });
        let expected = batch.iter().map(|block| object.size_of(*block)).sum();
        patch(client, (object, server), expected, readable, Some(label.clone()), None).await?;
    }
    if blocks.len() < lacking.len() {
        let count = lacking.len() - blocks.len();
        return Err(Error::Unavailable(format!(
            "{count} of the blocks that {server} lacks have no other copy within reach"
        )));
    }
    failure.take().map_or(Ok(()), Err)?;
    // A server that restarted during the refill has lost blocks that it acknowledged.
    let present = inspect(client, id, server).await?;
    if !lacking.iter().all(|block| present.contains_key(block)) {
        return Err(Error::MissingPiece { server, object: id });
    }
    client.ask_catalog(MarkRefilled { object: id, server, generation: file.generation }).await
}

/// Those of `blocks` that can be read from a server other than `target`. A server that is itself being refilled counts
/// for the blocks that it has.
async fn blocks_with_source(
    client: &Client,
    object: &StripedObject,
    target: ServerId,
    blocks: &[BlockNo],
) -> Result<Vec<BlockNo>> {
    let map = client.map();
    let is_source = |server: &ServerId| *server != target && map.serves(*server);
    let mut remnants = BTreeSet::new();
    for &server in object.missing.iter().filter(|server| is_source(server)) {
        remnants.extend(inspect(client, object.id, server).await?.into_keys());
    }
    let has_copy = |block: &BlockNo| {
        object
            .layout
            .holders(*block)
            .filter(is_source)
            .any(|other| !object.missing.contains(&other) || remnants.contains(block))
    };
    Ok(blocks.iter().copied().filter(has_copy).collect())
}

/// Copies a file into new objects and swaps them in. With `only_wider`, it copies nothing and returns false unless the
/// new layout spreads the file better.
pub(crate) async fn relocate(
    client: &Client,
    path: &ObjectPath,
    file: &KeptFile,
    only_wider: bool,
    progress: &impl Fn(ByteSize),
) -> Result<bool> {
    let old = &file.stored;
    let lease = DraftLease::new(client);
    let begin = BeginMove { draft: lease.id, object: old.data.id, generation: file.generation };
    let Draft { data, index } = client.ask_catalog(begin).await?;
    if only_wider && !is_better_spread(&old.data, data.layout.servers().len(), data.layout.nodes().len() > 1)
    {
        return Ok(false);
    }
    let mut new = old.clone();
    for (object, placed) in new.objects_mut().zip([data, index]) {
        // An index object that holds a key-frame companion has larger blocks than the one that was placed.
        *object = StripedObject { size: object.size, block_size: object.block_size, ..placed };
    }
    let label = piece_label(path, &new)?;
    // The index goes first, so that recovery never finds whole data without it.
    for (from, to) in old.objects().zip(new.objects()).collect::<Vec<_>>().into_iter().rev() {
        let mut writer = ObjectWriter::create(client, to.clone()).await?;
        let copies = to.layout.copies().count();
        let mut blocks = Box::pin(fetch(client, from, (0..from.block_count()).map(BlockNo), copies));
        while let Some(block) = blocks.try_next().await? {
            progress(ByteSize(block.size().0 * u64::from(copies)));
            writer.write_block(block).await?;
        }
        if let Some(server) = writer.finish(Some(label.clone())).await?.missing.first() {
            return Err(Error::Unavailable(format!("{server} failed while the file was moved onto it")));
        }
    }
    lease.publish(new).await.map(|_| true)
}
