//! A physical object that is open for work with no deadline: imports, reads, repair.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use actix::{Actor, Context, Handler, ResponseFuture};
use cadmus_protocol::messages::link::{AwaitLink, Claim};
use cadmus_protocol::messages::storage::{
    InspectPiece, OpenPiece, ReadBlock, SyncPiece, Urgency, VerifyBlock, WriteBlock,
};
use cadmus_protocol::{Block, BlockNo, Checksum, Error, ObjectId, Peer, Result};
use cadmus_runtime::Call;
use tokio::sync::OnceCell;

use super::parts::ServerResources;
use super::resident::ResidentBlocks;
use crate::Piece;

pub(super) struct TransferObject(Rc<TransferState>);

/// Who has the piece open for writing, which is whoever opened it last.
pub(super) type Writer = Rc<Cell<Option<Peer>>>;

struct TransferState {
    resources: Rc<ServerResources>,
    object: ObjectId,
    writer: Writer,
    /// The extents, loaded by the first read. Reads that wait for them go on in their order of arrival.
    piece: RefCell<Rc<OnceCell<Arc<Piece>>>>,
    /// Cleared whenever the extents are.
    resident: RefCell<Rc<ResidentBlocks>>,
}

impl TransferObject {
    pub(super) fn new(resources: Rc<ServerResources>, object: ObjectId, writer: Writer) -> Self {
        Self(Rc::new(TransferState {
            resources,
            object,
            writer,
            piece: RefCell::default(),
            resident: RefCell::default(),
        }))
    }
}

impl TransferState {
    async fn piece(&self) -> Result<Arc<Piece>> {
        let piece = self.piece.borrow().clone();
        piece.get_or_try_init(|| self.resources.parts.disk.volume().piece(self.object)).await.cloned()
    }

    fn forget_piece(&self) {
        self.piece.take();
        self.resident.take();
    }

    async fn read(
        &self,
        piece: &Arc<Piece>,
        block: BlockNo,
        urgency: Urgency,
        reader: Peer,
    ) -> Result<Block> {
        let disk = &self.resources.parts.disk;
        disk.read(disk.turn_to_read(piece, block, Claim::Slack(urgency), reader).await?, piece, block).await
    }

    /// Another writer may open the piece at any `await`, so there must be none between this check and the volume call.
    fn check_writer(&self, sender: Peer) -> Result<()> {
        if self.writer.get() == Some(sender) {
            return Ok(());
        }
        let object = self.object;
        let server = self.resources.parts.disk.volume().server();
        Err(Error::Invalid(format!("{object} is not open for writing on {server}, or is open for another")))
    }

    fn check(&self, block: &Block) -> Result<()> {
        let server = self.resources.parts.disk.volume().server();
        block.is_intact().then_some(()).ok_or(Error::CorruptBlock { server, block: block.number })
    }
}

impl Actor for TransferObject {
    type Context = Context<Self>;
}

impl Handler<Call<ReadBlock>> for TransferObject {
    type Result = ResponseFuture<Result<Block>>;

    fn handle(&mut self, call: Call<ReadBlock>, _: &mut Context<Self>) -> Self::Result {
        let open = self.0.clone();
        call.answer(|ReadBlock { block, urgency, .. }, from| async move {
            let parts = &open.resources.parts;
            let resident = open.resident.borrow().clone();
            let piece = open.piece().await?;
            let read =
                resident.get((from.peer, urgency, block), open.read(&piece, block, urgency, from.peer));
            // A reader in this process needs no link, and bounds what it holds itself.
            if from.peer == parts.runtime.peer() {
                return read.await;
            }
            let room = open.resources.transfer_buffers.occupy(from.peer, urgency, piece.block_size()).await;
            let block = read.await?;
            parts
                .link
                .turn(AwaitLink { size: block.size(), claim: Claim::Slack(urgency), user: from.peer })
                .await?;
            Ok(Block { data: room.until_sent(block.data), ..block })
        })
    }
}

impl Handler<Call<VerifyBlock>> for TransferObject {
    type Result = ResponseFuture<Result<()>>;

    fn handle(&mut self, call: Call<VerifyBlock>, _: &mut Context<Self>) -> Self::Result {
        let open = self.0.clone();
        call.answer(|request, from| async move {
            open.check(&open.read(&open.piece().await?, request.block, Urgency::Bulk, from.peer).await?)
        })
    }
}

impl Handler<Call<InspectPiece>> for TransferObject {
    type Result = ResponseFuture<Result<Vec<(BlockNo, Checksum)>>>;

    fn handle(&mut self, call: Call<InspectPiece>, _: &mut Context<Self>) -> Self::Result {
        let open = self.0.clone();
        call.answer(|request, _| async move {
            let piece = open.piece().await?;
            let page = piece.blocks_after(request.after).take(InspectPiece::PAGE);
            Ok(page.map(|(block, location)| (block, location.checksum)).collect())
        })
    }
}

impl Handler<Call<OpenPiece>> for TransferObject {
    type Result = ResponseFuture<Result<()>>;

    fn handle(&mut self, call: Call<OpenPiece>, _: &mut Context<Self>) -> Self::Result {
        let open = self.0.clone();
        call.answer(|OpenPiece { object, block_size, expected }, from| async move {
            let volume = open.resources.parts.disk.volume();
            open.writer.set(Some(from.peer));
            // Otherwise this writer's sync would also commit the blocks that a dead writer left.
            volume.discard_unsynced(object).await;
            volume.open_piece(object, block_size, expected).await
        })
    }
}

impl Handler<Call<WriteBlock>> for TransferObject {
    type Result = ResponseFuture<Result<()>>;

    fn handle(&mut self, call: Call<WriteBlock>, _: &mut Context<Self>) -> Self::Result {
        let open = self.0.clone();
        call.answer(|WriteBlock { object, block }, from| async move {
            let parts = &open.resources.parts;
            let size = block.size();
            // The block is here already. Holding back the reply until the link had room for it is what regulates
            // receiving, since a writer sends the next block only then.
            parts.link.turn(AwaitLink { size, claim: Claim::Slack(Urgency::Bulk), user: from.peer }).await?;
            let _turn = parts
                .disk
                .turn_to_write(parts.disk.volume().next_write_offset(object), size, from.peer)
                .await?;
            open.check(&block)?;
            open.check_writer(from.peer)?;
            parts.disk.volume().write(object, block).await
        })
    }
}

impl Handler<Call<SyncPiece>> for TransferObject {
    type Result = ResponseFuture<Result<u32>>;

    fn handle(&mut self, call: Call<SyncPiece>, _: &mut Context<Self>) -> Self::Result {
        let open = self.0.clone();
        // A sync runs to its end even if the sender gives up, so that the extents held here are never stale.
        Box::pin(async move {
            let disk = &open.resources.parts.disk;
            let _turn = disk.turn_for_tables(call.from.peer).await?;
            open.check_writer(call.from.peer)?;
            open.writer.set(None);
            let blocks = disk.volume().sync_piece(open.object, call.message.label).await;
            open.forget_piece();
            blocks
        })
    }
}

/// A recording has synced the piece, so the extents held here are stale.
pub(super) struct Reload;

impl actix::Message for Reload {
    type Result = ();
}

impl Handler<Reload> for TransferObject {
    type Result = ();

    fn handle(&mut self, _: Reload, _: &mut Context<Self>) {
        self.0.forget_piece();
    }
}

/// The writer has gone: what it did not sync is dropped.
pub(super) struct Discard;

impl actix::Message for Discard {
    type Result = ();
}

impl Handler<Discard> for TransferObject {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, _: Discard, _: &mut Context<Self>) -> Self::Result {
        let open = self.0.clone();
        Box::pin(async move { open.resources.parts.disk.volume().discard_unsynced(open.object).await })
    }
}
