//! A physical object that is open at a steady rate: for a recording, or for a viewer who follows one.
//!
//! Its table is one number, the blocks that it may move in a cycle. A block that arrives in one cycle is written
//! at the head of the next at the latest, and synced straight after.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use actix::{Actor, ActorContext, Addr, Context, Handler, ResponseFuture};
use cadmus_protocol::messages::link::{AwaitLink, Claim};
use cadmus_protocol::messages::recording::{Flow, FollowBlock, OpenRecording, RecordBlock, SyncRecording};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{
    Allowance, Block, BlockNo, BlockSize, ByteSize, Cycle, CycleLength, Error, Grant, ObjectId, Peer, Result,
    StreamId,
};
use cadmus_runtime::Call;

use super::parts::ServerResources;

/// For how many cycles at the full rate extents are set aside. They are topped up when half are used.
const CYCLES_AHEAD: u32 = 16;
const MOST_AHEAD: ByteSize = ByteSize::mib(128);
/// A recording has its data and its journal.
const MAX_OBJECTS: usize = 2;

/// What the admission controller has granted a steady stream on one server.
#[derive(Clone, Copy)]
pub(crate) struct RateAssignment {
    pub(crate) stream: StreamId,
    pub(crate) client: Peer,
    pub(crate) flow: Flow,
    pub(crate) object: ObjectId,
    pub(crate) block_size: BlockSize,
    pub(crate) cycle: CycleLength,
    /// The most blocks in a cycle.
    pub(crate) blocks: u32,
}

impl actix::Message for RateAssignment {
    type Result = ();
}

/// The server's hold on a record object. Dropping it closes the object.
pub(super) struct Steady {
    actor: Addr<RecordObject>,
    port: Rc<Port>,
}

impl Steady {
    pub(super) fn start(resources: Rc<ServerResources>, assignment: RateAssignment) -> Self {
        let port = Rc::new(Port {
            resources,
            assignment,
            blocks: Allowance::new(assignment.blocks.max(1).into()).into(),
            syncs: Allowance::new(1).into(),
            unsynced: Cell::default(),
            open: RefCell::default(),
            used: Cell::default(),
        });
        Self { actor: RecordObject(port.clone()).start(), port }
    }

    pub(super) fn uses(&self, object: ObjectId) -> bool {
        self.port.assignment.object == object || self.port.open.borrow().contains_key(&object)
    }

    /// Its actor, if it was admitted for `client` and in the direction `flow`.
    pub(super) fn actor_for(&self, client: Peer, flow: Flow) -> Option<&Addr<RecordObject>> {
        (self.port.assignment.client == client && self.port.assignment.flow == flow).then_some(&self.actor)
    }
}

impl Drop for Steady {
    fn drop(&mut self) {
        self.actor.do_send(Close);
    }
}

pub(super) struct RecordObject(Rc<Port>);

impl Actor for RecordObject {
    type Context = Context<Self>;
}

/// What the requests of one stream share while they wait for the disk.
struct Port {
    resources: Rc<ServerResources>,
    assignment: RateAssignment,
    blocks: RefCell<Allowance>,
    syncs: RefCell<Allowance>,
    /// The latest cycle that a block since the last sync was given. The sync belongs to it too.
    unsynced: Cell<Option<Cycle>>,
    /// The pieces that are open for writing.
    open: RefCell<BTreeMap<ObjectId, BlockSize>>,
    /// What has been written since extents were last set aside.
    used: Cell<u64>,
}

impl Port {
    fn present(&self) -> Cycle {
        self.assignment.cycle.cycle_at(self.resources.now())
    }

    fn take(&self, allowance: &RefCell<Allowance>, first: Cycle) -> Result<Grant> {
        let grant = allowance.borrow_mut().take(1, first, self.present());
        grant.ok_or(Error::Overloaded(self.resources.parts.runtime.peer()))
    }

    /// A journal is small and nothing stalls for it, so it has no reservation.
    fn claim(&self, grant: Option<Grant>) -> Claim {
        grant.map_or(Claim::Slack(Urgency::Prompt), |grant| grant.claim(self.present()))
    }

    fn block_size(&self, object: ObjectId) -> Result<BlockSize> {
        let not_open = || Error::Invalid(format!("{object} is not open for {}", self.assignment.stream));
        self.open.borrow().get(&object).copied().ok_or_else(not_open)
    }

    /// Larger blocks than were priced would take other streams' time.
    fn check_reserved(&self, block_size: BlockSize) -> Result<()> {
        let other =
            || Error::Invalid(format!("{} was admitted with another block size", self.assignment.stream));
        (block_size == self.assignment.block_size).then_some(()).ok_or_else(other)
    }

    fn ahead(&self) -> ByteSize {
        let block_size = self.assignment.block_size;
        let blocks = self.assignment.blocks.saturating_mul(CYCLES_AHEAD).min(block_size.count(MOST_AHEAD));
        ByteSize(u64::from(blocks) * block_size.size().0)
    }

    async fn open(&self, object: ObjectId, block_size: BlockSize) -> Result<()> {
        if self.block_size(object).is_err() && self.open.borrow().len() >= MAX_OBJECTS {
            return Err(Error::Invalid(format!("a recording writes at most {MAX_OBJECTS} objects")));
        }
        let is_data = object == self.assignment.object;
        is_data.then(|| self.check_reserved(block_size)).transpose()?;
        self.open.borrow_mut().insert(object, block_size);
        let volume = self.resources.parts.disk.volume();
        volume.open_piece(object, block_size, ByteSize(0)).await?;
        if is_data {
            self.set_aside().await?;
        }
        Ok(())
    }

    /// A disk that has no room for all that may still have some, so only a write finds it full.
    async fn set_aside(&self) -> Result<()> {
        self.used.set(0);
        let volume = self.resources.parts.disk.volume();
        match volume.open_piece(self.assignment.object, self.assignment.block_size, self.ahead()).await {
            Err(Error::DiskFull(_)) => Ok(()),
            outcome => outcome,
        }
    }

    async fn write(&self, object: ObjectId, block: Block) -> Result<()> {
        let disk = &self.resources.parts.disk;
        let size = block.size();
        let block_size = self.block_size(object)?;
        let volume = disk.volume();
        if !block.is_intact() {
            return Err(Error::CorruptBlock { server: volume.server(), block: block.number });
        }
        let is_data = object == self.assignment.object;
        let grant = is_data.then(|| self.take(&self.blocks, self.present() + 1)).transpose()?;
        let _room = grant.map(|grant| self.resources.k_buffers.occupy(grant.cycle, size));
        let offset = volume.next_write_offset(object);
        let _turn = disk.claim_write(offset, size, self.claim(grant), self.assignment.client).await?;
        volume.write(object, block).await?;
        if let Some(grant) = grant {
            self.blocks.borrow_mut().settle(grant, self.present());
            self.unsynced.set(self.unsynced.get().max(Some(grant.cycle.min(self.present() + 1))));
            self.used.set(self.used.get() + if size == block_size.size() { size.0 } else { 0 });
        }
        Ok(())
    }

    async fn sync(&self, object: ObjectId, label: Vec<u8>) -> Result<u32> {
        self.block_size(object)?;
        let disk = &self.resources.parts.disk;
        let is_data = object == self.assignment.object;
        let first = || self.unsynced.take().unwrap_or(self.present() + 1);
        let grant = is_data.then(|| self.take(&self.syncs, first())).transpose()?;
        let _turn = disk.claim_tables(self.claim(grant), self.assignment.client).await?;
        let blocks = disk.volume().sync_open_piece(object, label).await?;
        grant.inspect(|grant| self.syncs.borrow_mut().settle(*grant, self.present()));
        if is_data && self.used.get() >= self.ahead().0 / 2 {
            self.set_aside().await?;
        }
        Ok(blocks)
    }

    async fn read(&self, number: BlockNo) -> Result<Block> {
        let parts = &self.resources.parts;
        let user = self.assignment.client;
        let grant = self.take(&self.blocks, self.present() + 1)?;
        // The piece is not kept, since it would keep every earlier version of the last block from reuse.
        let piece = parts.disk.volume().piece_around(self.assignment.object, number).await?;
        self.check_reserved(piece.block_size())?;
        let turn = parts.disk.turn_to_read(&piece, number, grant.claim(self.present()), user).await?;
        let _room = self.resources.k_buffers.occupy(grant.cycle, piece.block_size().size());
        let block = parts.disk.read(turn, &piece, number).await?;
        parts.link.turn(AwaitLink { size: block.size(), claim: grant.claim(self.present()), user }).await?;
        self.blocks.borrow_mut().settle(grant, self.present());
        parts.meters.count_sent(block.size(), false);
        Ok(block)
    }
}

impl Handler<Call<OpenRecording>> for RecordObject {
    type Result = ResponseFuture<Result<()>>;

    fn handle(&mut self, call: Call<OpenRecording>, _: &mut Context<Self>) -> Self::Result {
        let port = self.0.clone();
        call.answer(|request, _| async move { port.open(request.object, request.block_size).await })
    }
}

impl Handler<Call<RecordBlock>> for RecordObject {
    type Result = ResponseFuture<Result<()>>;

    fn handle(&mut self, call: Call<RecordBlock>, _: &mut Context<Self>) -> Self::Result {
        let port = self.0.clone();
        call.answer(|request, _| async move { port.write(request.object, request.block).await })
    }
}

impl Handler<Call<SyncRecording>> for RecordObject {
    type Result = ResponseFuture<Result<u32>>;

    fn handle(&mut self, call: Call<SyncRecording>, _: &mut Context<Self>) -> Self::Result {
        let port = self.0.clone();
        call.answer(|request, _| async move { port.sync(request.object, request.label).await })
    }
}

impl Handler<Call<FollowBlock>> for RecordObject {
    type Result = ResponseFuture<Result<Block>>;

    fn handle(&mut self, call: Call<FollowBlock>, _: &mut Context<Self>) -> Self::Result {
        let port = self.0.clone();
        call.answer(|request, _| async move { port.read(request.block).await })
    }
}

/// Drops what was not synced, and gives back the extents that were set aside.
struct Close;

impl actix::Message for Close {
    type Result = ();
}

impl Handler<Close> for RecordObject {
    type Result = ResponseFuture<()>;

    fn handle(&mut self, Close: Close, context: &mut Context<Self>) -> Self::Result {
        context.stop();
        let port = self.0.clone();
        Box::pin(async move {
            for object in port.open.take().into_keys() {
                port.resources.parts.disk.volume().discard_unsynced(object).await;
            }
        })
    }
}
