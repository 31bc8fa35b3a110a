//! Rewriting single blocks whose copies are bad or unequal.

use std::collections::{BTreeMap, BTreeSet};

use cadmus_client::{Client, DraftLease, piece_label};
use cadmus_protocol::messages::files::Abandon;
use cadmus_protocol::messages::repair::{FindOwner, HoldFile, MarkSettled};
use cadmus_protocol::messages::storage::{ReadBlock, Urgency};
use cadmus_protocol::{Block, BlockNo, ByteSize, Checksum, Error, ObjectId, Result, ServerId, StripedObject};
use futures_util::future::try_join_all;
use futures_util::stream;

use crate::requests::{STORAGE_TIMEOUT, await_link, in_flight, inspect, patch};

/// The result of rewriting bad copies.
#[derive(Default)]
pub(crate) struct RewriteOutcome {
    /// The number of copies that were rewritten.
    pub(crate) rewritten: u64,
    /// The blocks that have no good copy on a reachable server.
    pub(crate) lost: Vec<BlockNo>,
}

/// The checksums that each server has.
pub(crate) type Inventory = BTreeMap<ServerId, BTreeMap<BlockNo, Checksum>>;

/// Asks the servers of `object` that should have their piece, and can be read, what they have.
pub(crate) async fn inventory(client: &Client, object: &StripedObject) -> Result<Inventory> {
    let map = client.map();
    let servers = object
        .layout
        .servers()
        .iter()
        .filter(|server| map.serves(**server) && !object.missing.contains(server));
    let ask = async |server: &ServerId| Ok::<_, Error>((*server, inspect(client, object.id, *server).await?));
    try_join_all(servers.map(ask)).await.map(BTreeMap::from_iter)
}

/// The blocks whose two copies were written with different bytes.
pub(crate) fn unequal(object: &StripedObject, inventory: &Inventory) -> BTreeSet<BlockNo> {
    let differ = |block: &BlockNo| {
        let mut sums = object.layout.holders(*block).filter_map(|server| inventory.get(&server)?.get(block));
        sums.next().zip(sums.next()).is_some_and(|(primary, backup)| primary != backup)
    };
    (0..object.block_count()).map(BlockNo).filter(differ).collect()
}

/// Locks the file that owns `object` against writers, and returns the object's current state.
async fn hold(client: &Client, object: ObjectId) -> Result<(DraftLease, StripedObject)> {
    let lease = DraftLease::new(client);
    let file = client.ask_catalog(HoldFile { draft: lease.id, object }).await?;
    let held = file.objects().find(|each| each.id == object).cloned();
    Ok((lease, held.ok_or_else(|| unowned(object))?))
}

fn unowned(object: ObjectId) -> Error {
    Error::Invalid(format!("no file has {object} any more"))
}

/// Rewrites each copy of `blocks` that is bad, or that differs from a good primary.
pub(crate) async fn rewrite_bad_copies(
    client: &Client,
    object: ObjectId,
    blocks: BTreeSet<BlockNo>,
) -> Result<RewriteOutcome> {
    let (lease, object) = hold(client, object).await?;
    let outcome = rewrite(client, &lease, &object, blocks).await;
    // Dropping the lease releases the file too, but in the background, so the next rewrite could find it still locked.
    client.ask_catalog(Abandon { draft: lease.id }).await?;
    outcome
}

/// Makes the copies of a torn file equal, and returns the number that it rewrote. Each block ends up old or new.
pub(crate) async fn equalize_copies(client: &Client, object: ObjectId) -> Result<u64> {
    let (lease, object) = hold(client, object).await?;
    reclaim(client, &lease, &object).await?;
    let inventory = inventory(client, &object).await?;
    if let Some(server) = object.layout.servers().iter().find(|server| !inventory.contains_key(server)) {
        return Err(Error::Unavailable(format!("it waits for {server}")));
    }
    let mut blocks = unequal(&object, &inventory);
    // A writer that was extending the file has left the last block too long.
    blocks.extend(object.block_count().checked_sub(1).map(BlockNo));
    let outcome = rewrite(client, &lease, &object, blocks).await?;
    client.ask_catalog(MarkSettled { draft: lease.id }).await?;
    Ok(outcome.rewritten)
}

/// Reopens every piece, so that the interrupted writer can no longer sync it, and rewrites its label.
///
/// That writer's labels may state a size that the file never reached, and recovery would trust them.
async fn reclaim(client: &Client, hold: &DraftLease, object: &StripedObject) -> Result<()> {
    let record = client.ask_catalog(FindOwner { object: object.id }).await?;
    let (path, file) =
        record.and_then(|record| Some((record.path, record.file?))).ok_or_else(|| unowned(object.id))?;
    let label = piece_label(&path, &file.stored)?;
    let reclaim = |server: &ServerId| {
        patch(client, (object, *server), ByteSize(0), stream::empty(), Some(label.clone()), Some(hold))
    };
    try_join_all(object.layout.servers().iter().map(reclaim)).await.map(drop)
}

async fn rewrite(
    client: &Client,
    hold: &DraftLease,
    object: &StripedObject,
    blocks: BTreeSet<BlockNo>,
) -> Result<RewriteOutcome> {
    let blocks = Vec::from_iter(blocks);
    let mut outcome = RewriteOutcome::default();
    for batch in blocks.chunks(in_flight(object)) {
        let mut patches = BTreeMap::<ServerId, Vec<Block>>::new();
        let copies = try_join_all(batch.iter().map(|block| read_copies(client, object, *block))).await?;
        for (&number, copies) in batch.iter().zip(copies) {
            let Some(good) = copies.iter().find_map(|(_, copy)| copy.as_ref()) else {
                outcome.lost.push(number);
                continue;
            };
            let truth = Block::new(number, good.data.slice(..object.size_of(number).0 as usize));
            for (server, _) in copies.iter().filter(|(_, copy)| copy.as_ref() != Some(&truth)) {
                patches.entry(*server).or_default().push(truth.clone());
            }
        }
        for (server, blocks) in patches {
            let count = blocks.len() as u64;
            let size = blocks.iter().map(Block::size).sum();
            let blocks = stream::iter(blocks.into_iter().map(Ok));
            patch(client, (object, server), size, blocks, None, Some(hold)).await?;
            tracing::info!(object = %object.id, %server, blocks = count, "rewrote bad blocks from their other copies");
            outcome.rewritten += count;
        }
    }
    Ok(outcome)
}

/// Reads each copy of a block that should be reachable, the primary first. A bad copy is `None`.
async fn read_copies(
    client: &Client,
    object: &StripedObject,
    block: BlockNo,
) -> Result<Vec<(ServerId, Option<Block>)>> {
    let map = client.map();
    let size = object.size_of(block);
    let holders =
        object.layout.holders(block).filter(|server| map.serves(*server) && !object.missing.contains(server));
    await_link(client, size, 3).await?;
    let read = async |server| {
        let request = ReadBlock { object: object.id, block, urgency: Urgency::Bulk };
        match client.ask_storage(server, request, STORAGE_TIMEOUT).await {
            Ok(copy) => Ok((server, Some(copy).filter(|copy| copy.is_intact() && copy.size() >= size))),
            Err(error) if is_damage(&error) => Ok((server, None)),
            Err(error) => Err(error),
        }
    };
    try_join_all(holders.map(read)).await
}

/// Whether a read failed because of the stored data, as opposed to the network or the server's availability.
pub(crate) fn is_damage(error: &Error) -> bool {
    matches!(error, Error::CorruptBlock { .. } | Error::Disk { .. } | Error::MissingPiece { .. })
}
