//! The requests to the catalog and to storage servers that every kind of repair makes.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_client::{Client, DraftLease};
use cadmus_protocol::messages::link::{AwaitLink, Claim};
use cadmus_protocol::messages::repair::{FileId, ListRecords, Record};
use cadmus_protocol::messages::storage::{
    InspectPiece, ListPieces, OpenPiece, PieceSummary, SyncPiece, Urgency, WriteBlock,
};
use cadmus_protocol::{
    ActorRef, Block, BlockNo, ByteSize, Checksum, ClusterMap, Error, NodeInfo, ObjectId, Peer, Result,
    ServerId, StripedObject,
};
use futures_util::future::OptionFuture;
use futures_util::{Stream, TryStreamExt, stream};

/// How long a storage server may take to answer. At full load it serves very little work that has no deadline.
pub(crate) const STORAGE_TIMEOUT: Duration = Duration::from_mins(10);

/// The catalog's records that follow `after`, or only the files among them that need repair.
pub(crate) fn records(
    client: &Client,
    after: Option<FileId>,
    needing_repair: bool,
) -> impl Stream<Item = Result<Record>> {
    let pages = stream::try_unfold(after, move |after| async move {
        let page = client.ask_catalog(ListRecords { after, needing_repair }).await?;
        Ok(page
            .last()
            .map(|record| record.id)
            .map(|last| (stream::iter(page.into_iter().map(Ok)), Some(last))))
    });
    Box::pin(pages.try_flatten())
}

/// The pieces on `server`, a page at a time.
pub(crate) fn pieces(client: &Client, server: ServerId) -> impl Stream<Item = Result<Vec<PieceSummary>>> {
    Box::pin(stream::try_unfold(None, move |after| async move {
        let page = client.ask_storage(server, ListPieces { after }, STORAGE_TIMEOUT).await?;
        Ok(page.last().map(|piece| piece.object).map(|last| (page, Some(last))))
    }))
}

/// The servers that can be read.
pub(crate) fn serving(map: &ClusterMap) -> impl Iterator<Item = ServerId> {
    map.nodes
        .iter()
        .flat_map(NodeInfo::servers)
        .map(|(server, _)| server)
        .filter(|server| map.serves(*server))
}

/// The blocks of `object` that `server` has, which is none if it has no piece.
pub(crate) async fn inspect(
    client: &Client,
    object: ObjectId,
    server: ServerId,
) -> Result<BTreeMap<BlockNo, Checksum>> {
    let mut blocks = Vec::new();
    loop {
        let after = blocks.last().map(|(block, _)| *block);
        let page = match client.ask_storage(server, InspectPiece { object, after }, STORAGE_TIMEOUT).await {
            Err(Error::MissingPiece { .. }) => return Ok(BTreeMap::new()),
            page => page?,
        };
        blocks.extend_from_slice(&page);
        if page.len() < InspectPiece::PAGE {
            return Ok(BTreeMap::from_iter(blocks));
        }
    }
}

/// Waits until this node's link has slack for `transfers` of `size`, since repair's blocks pass through it.
pub(crate) async fn await_link(client: &Client, size: ByteSize, transfers: u8) -> Result<()> {
    let runtime = client.runtime();
    let user @ Peer::Node(node) = runtime.peer() else { return Ok(()) };
    for _ in 0..transfers {
        let turn = AwaitLink { size, claim: Claim::Slack(Urgency::Bulk), user };
        runtime.address(ActorRef::on(node)).within(STORAGE_TIMEOUT).send(turn).await?;
    }
    Ok(())
}

/// How many blocks of `object` to keep in flight at each stage, so that no disk sits idle.
pub(crate) fn in_flight(object: &StripedObject) -> usize {
    (ByteSize::mib(4).0 / object.block_size.size().0).clamp(4, 16) as usize
}

/// Adds `blocks`, of about `expected` in all, to the piece on `server`, or replaces them there, and syncs it.
///
/// If `hold` is given and its lease has expired, the blocks are not synced, since a writer may have replaced them after
/// they were read.
pub(crate) async fn patch(
    client: &Client,
    (object, server): (&StripedObject, ServerId),
    expected: ByteSize,
    blocks: impl Stream<Item = Result<Block>>,
    label: Option<Vec<u8>>,
    hold: Option<&DraftLease>,
) -> Result<()> {
    let confirm = async || OptionFuture::from(hold.map(DraftLease::confirm)).await.transpose();
    confirm().await?;
    let open = OpenPiece { object: object.id, block_size: object.block_size, expected };
    client.ask_storage(server, open, STORAGE_TIMEOUT).await?;
    let write = |block| client.ask_storage(server, WriteBlock { object: object.id, block }, STORAGE_TIMEOUT);
    let written = blocks.try_for_each_concurrent(in_flight(object), write).await;
    confirm().await?;
    // What did arrive is kept, and the room that was set aside for the rest is freed.
    let synced = client.ask_storage(server, SyncPiece { object: object.id, label }, STORAGE_TIMEOUT).await;
    written.and(synced.map(drop))
}
