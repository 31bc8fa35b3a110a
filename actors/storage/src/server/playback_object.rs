//! A physical object that is open for playback: one stream's read table on one server, and its port to the client.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use actix::{Actor, ActorContext, Addr, AsyncContext, Context, Handler, WrapFuture};
use cadmus_protocol::messages::link::{AwaitLink, Claim};
use cadmus_protocol::messages::stream::Deliver;
use cadmus_protocol::{BlockNo, Cycle, Pacing, Read, Result};

use super::feed::Feed;
use super::parts::{Assignment, ServerResources};

/// How many cycles ahead of the present reads are handed to the disk's schedule.
const PLANNED_AHEAD: u64 = 2;

/// The server's handle on a playback object. Dropping it cancels every read and send.
pub(super) struct Playing {
    actor: Addr<PlaybackObject>,
    port: Rc<PlaybackPort>,
    /// How many of the table's primary reads have been handed to the disk's schedule.
    planned: Cell<usize>,
    /// The backups that have been asked for lately, so that each is sent once.
    backups: RefCell<BTreeSet<(u32, BlockNo)>>,
}

impl Playing {
    pub(super) fn start(
        resources: Rc<ServerResources>,
        assignment: Assignment,
        start: Cycle,
        opening: Cycle,
        feed: Option<Rc<Feed>>,
    ) -> Self {
        let port =
            Rc::new(PlaybackPort { resources, assignment, start, opening, feed, needs: Cell::default() });
        let playing = Self {
            actor: PlaybackObject(port.clone()).start(),
            port,
            planned: Cell::new(0),
            backups: RefCell::default(),
        };
        let last = playing.port.present() + PLANNED_AHEAD;
        playing.port.feed.iter().for_each(|feed| feed.plan_through(last));
        playing.plan_through(last);
        playing
    }

    /// Schedules the primary reads up to cycle `last`. One that the client has fetched for itself wakes no actor.
    pub(super) fn plan_through(&self, last: Cycle) {
        let unplanned = &self.port.assignment.table.primary[self.planned.get()..];
        for read in unplanned.iter().take_while(|read| self.port.start + u64::from(read.slot) <= last) {
            self.planned.update(|planned| planned + 1);
            if self.port.is_needed(read.block) {
                self.actor.do_send(PlaybackCommand::Push { read: *read, backup: false });
            }
        }
    }

    pub(super) fn skip_to(&self, block: BlockNo) {
        self.port.needs.set(block);
    }

    /// Schedules those of `blocks` whose reserved cycle is near.
    pub(super) fn send_backups(&self, blocks: &[BlockNo]) {
        let port = &self.port;
        let mut asked = self.backups.borrow_mut();
        let present = port.present();
        let delay = port.assignment.pacing.backup_delay();
        let is_near = |slot: u32| {
            let cycle = port.start + u64::from(slot) + delay;
            !port.is_stale(cycle) && cycle <= present + delay + PLANNED_AHEAD
        };
        asked.retain(|(slot, _)| is_near(*slot));
        for read in blocks.iter().filter_map(|block| port.assignment.table.backup_of(*block)) {
            if is_near(read.slot) && asked.insert((read.slot, read.block)) {
                self.actor.do_send(PlaybackCommand::Push { read, backup: true });
            }
        }
    }
}

impl Drop for Playing {
    fn drop(&mut self) {
        self.actor.do_send(PlaybackCommand::Stop);
    }
}

struct PlaybackObject(Rc<PlaybackPort>);

impl Actor for PlaybackObject {
    type Context = Context<Self>;
}

enum PlaybackCommand {
    Push { read: Read, backup: bool },
    Stop,
}

impl actix::Message for PlaybackCommand {
    type Result = ();
}

impl Handler<PlaybackCommand> for PlaybackObject {
    type Result = ();

    fn handle(&mut self, command: PlaybackCommand, context: &mut Context<Self>) {
        match command {
            PlaybackCommand::Push { read, backup } => {
                context.spawn(self.0.clone().push(read, backup).into_actor(self));
            }
            PlaybackCommand::Stop => context.stop(),
        }
    }
}

/// Moves one stream's blocks from the disk to the client part.
struct PlaybackPort {
    resources: Rc<ServerResources>,
    assignment: Assignment,
    start: Cycle,
    opening: Cycle,
    /// Where the blocks come from, if the stream shares its reads.
    feed: Option<Rc<Feed>>,
    /// The first block that the client still needs.
    needs: Cell<BlockNo>,
}

impl PlaybackPort {
    fn present(&self) -> Cycle {
        self.assignment.pacing.cycle.cycle_at(self.resources.now())
    }

    /// Whether a read that was reserved for `cycle` is too old to be of use.
    fn is_stale(&self, cycle: Cycle) -> bool {
        self.assignment.pacing.cycle.end_of(cycle.max(self.opening) + 1) + Pacing::MARGIN
            < self.resources.now()
    }

    fn is_needed(&self, block: BlockNo) -> bool {
        block >= self.needs.get()
    }

    /// Whether to send `block`. A requested backup is always wanted, whatever the client last said that it needs.
    fn is_wanted(&self, block: BlockNo, backup: bool) -> bool {
        (backup || self.is_needed(block)) && !self.resources.parts.meters.is_retiring()
    }

    /// The claim on the disk or the link of work that the read table puts in `cycle`.
    fn claim(&self, cycle: Cycle, in_opening: bool, read: Read, backup: bool) -> Claim {
        let present = self.present();
        match (in_opening, backup) {
            (true, false) => Claim::Opening { cycle: self.opening, slot: read.slot },
            (true, true) if present < self.opening => Claim::Opening { cycle: self.opening, slot: read.slot },
            (_, true) => Claim::Backup(cycle.max(present)),
            (false, false) => Claim::Reserved(cycle),
        }
    }

    /// Reads a block in its cycle and sends it in the next. The client part makes up for one that does not come.
    async fn push(self: Rc<Self>, read: Read, backup: bool) {
        if let Err(error) = self.try_push(read, backup).await {
            tracing::debug!(stream = %self.assignment.stream, block = %read.block, backup, "not delivered: {error}");
        }
    }

    async fn try_push(&self, read: Read, backup: bool) -> Result<()> {
        let Assignment { stream, sink, pacing, piece, .. } = &self.assignment;
        let parts = &self.resources.parts;
        let cycle = self.start + u64::from(read.slot) + if backup { pacing.backup_delay() } else { 0 };
        let in_opening = cycle < self.opening;
        if self.is_stale(cycle) || !self.is_wanted(read.block, backup) {
            return Ok(());
        }
        let claim = self.claim(cycle, in_opening, read, backup);
        let (block, _room) = match &self.feed {
            Some(feed) if backup => (feed.backup(read.block, cycle.max(self.opening), claim).await?, None),
            Some(feed) => (feed.primary(read).await?, None),
            None => {
                let turn = parts.disk.turn_to_read(piece, read.block, claim, sink.peer).await?;
                if !self.is_wanted(read.block, backup) {
                    return Ok(());
                }
                let room =
                    self.resources.k_buffers.occupy(cycle.max(self.opening), piece.block_size().size());
                (parts.disk.read(turn, piece, read.block).await?, Some(room))
            }
        };

        let size = block.size();
        let claim = self.claim(cycle + 1, in_opening, read, backup);
        parts.link.turn(AwaitLink { size, claim, user: sink.peer }).await?;
        // At the deadline the QUIC stream is reset, so a receiver that stands still cannot hold the buffer.
        let deadline = pacing.cycle.end_of((cycle + 1).max(self.present())) + 2 * Pacing::MARGIN;
        let port = parts.runtime.address(*sink).within(deadline.since(self.resources.now()));
        port.send(Deliver { stream: *stream, attempt: self.assignment.attempt, block, backup }).await?;
        parts.meters.count_sent(size, backup);
        Ok(())
    }
}
