//! Writing one logical object: open its pieces, scatter its blocks, and make them durable.

use std::collections::BTreeMap;

use bytes::{Bytes, BytesMut};
use cadmus_protocol::messages::storage::{OpenPiece, StorageServer, SyncPiece};
use cadmus_protocol::{Block, BlockNo, Error, Message, Result, ServerId, StripedObject};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::scatterer::ScatterHandle;
use super::targets::{OnLoss, PieceSize, WriteTargets, piece_sizes};
use crate::Client;
use crate::client::STORAGE_DEADLINE;
use crate::unit::Sink;

/// Writes the blocks of one object to its storage servers. It leaves the catalog to its caller.
///
/// Nothing is visible or durable before [`finish`](Self::finish). Dropping it stops the writes.
pub struct ObjectWriter {
    client: Client,
    scatterer: ScatterHandle,
    block_size: usize,
    /// The start of the block that [`append`](Self::append) is filling.
    partial: BytesMut,
    next: BlockNo,
}

impl ObjectWriter {
    /// Opens a piece on each server of `object` that is not missing, with room for its share of `object.size`.
    ///
    /// An object of unknown size is given as empty, and grows. A server that is lost on the way is listed as
    /// missing, so long as every block keeps a copy.
    pub async fn create(client: &Client, object: StripedObject) -> Result<Self> {
        let present = object.layout.servers().iter().filter(|server| !object.missing.contains(server));
        let servers = present.copied().collect();
        let room = piece_sizes(&object, 0..object.block_count());
        Self::open(client, WriteTargets::new(object, servers, OnLoss::Degrade), room).await
    }

    /// Opens the piece of `server` alone. It must be given every block that it holds; others are passed over.
    pub async fn refill(client: &Client, mut object: StripedObject, server: ServerId) -> Result<Self> {
        object.missing.retain(|missing| *missing != server);
        let room = piece_sizes(&object, 0..object.block_count());
        Self::open(client, WriteTargets::new(object, vec![server], OnLoss::Fail), room).await
    }

    /// Opens every piece, to replace or add `blocks`. A server that was left out would keep stale bytes.
    pub(super) async fn amend(client: &Client, object: StripedObject, blocks: &[u32]) -> Result<Self> {
        let servers = object.layout.servers().to_vec();
        let room = piece_sizes(&object, blocks.iter().copied());
        Self::open(client, WriteTargets::new(object, servers, OnLoss::Fail), room).await
    }

    async fn open(
        client: &Client,
        mut targets: WriteTargets,
        room: BTreeMap<ServerId, PieceSize>,
    ) -> Result<Self> {
        let object = targets.object().id;
        let block_size = targets.object().block_size;
        let expected = |server| room.get(&server).copied().unwrap_or_default().size;
        let open = |server| OpenPiece { object, block_size, expected: expected(server) };
        ask_each(client, &mut targets, open, |_, ()| Ok(())).await?;
        Ok(Self {
            client: client.clone(),
            scatterer: ScatterHandle::start(client, targets),
            block_size: block_size.get() as usize,
            partial: BytesMut::new(),
            next: BlockNo(0),
        })
    }

    /// Sends one block, and returns when there is room for another.
    pub async fn write_block(&mut self, block: Block) -> Result<()> {
        self.scatterer.put(block).await
    }

    /// Adds bytes to those given before, cutting them into blocks from block 0 on. Whole blocks are not copied.
    pub async fn append(&mut self, mut bytes: Bytes) -> Result<()> {
        while !bytes.is_empty() {
            if self.partial.is_empty() && bytes.len() >= self.block_size {
                self.write_next(bytes.split_to(self.block_size)).await?;
                continue;
            }
            let wanted = self.block_size - self.partial.len();
            self.partial.reserve(wanted);
            self.partial.extend_from_slice(&bytes.split_to(wanted.min(bytes.len())));
            if self.partial.len() == self.block_size {
                self.write_partial().await?;
            }
        }
        Ok(())
    }

    /// Ends the object's bytes and waits until the servers have them. The result is the object as it stands.
    pub async fn drain(&mut self) -> Result<StripedObject> {
        self.write_partial().await?;
        Ok(self.scatterer.drain().await?.object().clone())
    }

    /// Makes every piece durable under `label`. The result has the final size and the servers that were lost.
    pub async fn finish(mut self, label: Option<Vec<u8>>) -> Result<StripedObject> {
        self.write_partial().await?;
        let mut targets = self.scatterer.drain().await?;
        let object = targets.object().id;
        let due = piece_sizes(targets.object(), 0..targets.object().block_count());
        // A server that restarted during the write has lost blocks that it acknowledged. Only its block count shows
        // that.
        let check = |server, blocks| {
            let whole = blocks >= due.get(&server).map_or(0, |piece| piece.blocks);
            if whole { Ok(()) } else { Err(Error::MissingPiece { server, object }) }
        };
        ask_each(&self.client, &mut targets, |_| SyncPiece { object, label: label.clone() }, check).await?;
        Ok(targets.object().clone())
    }

    async fn write_partial(&mut self) -> Result<()> {
        let data = self.partial.split().freeze();
        if data.is_empty() { Ok(()) } else { self.write_next(data).await }
    }

    async fn write_next(&mut self, data: Bytes) -> Result<()> {
        let number = self.next;
        self.next = number.next();
        self.write_block(Block::new(number, data)).await
    }
}

impl Sink for ObjectWriter {
    type Error = Error;

    async fn push(&mut self, chunk: Bytes) -> Result<()> {
        self.append(chunk).await
    }
}

/// Sends a message to every server of the write at once. One that fails, or whose reply fails `check`, is lost.
async fn ask_each<M: Message<To = StorageServer> + Clone>(
    client: &Client,
    targets: &mut WriteTargets,
    message: impl Fn(ServerId) -> M,
    check: impl Fn(ServerId, M::Reply) -> Result<()>,
) -> Result<()> {
    let mut replies = FuturesUnordered::new();
    for &server in targets.servers() {
        let reply = client.ask_storage(server, message(server), STORAGE_DEADLINE);
        replies.push(async move { (server, reply.await) });
    }
    // Wait for every reply, so that no late request creates a piece after a failed write has been cleaned up.
    let mut outcome = Ok(());
    while let Some((server, reply)) = replies.next().await {
        if let Err(cause) = reply.and_then(|reply| check(server, reply)) {
            outcome = outcome.and(targets.lose(server, cause));
        }
    }
    outcome
}
