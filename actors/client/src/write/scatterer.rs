//! The client part that scatters an object's blocks, and their backups, with no deadline.

use std::collections::BTreeMap;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture};
use cadmus_protocol::messages::storage::WriteBlock;
use cadmus_protocol::{Block, ByteSize, Error, Result, ServerId};
use futures_util::future::{AbortHandle, Abortable};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::targets::WriteTargets;
use crate::Client;
use crate::client::{STORAGE_DEADLINE, closed};
use crate::unit::{Owned, Window};

/// How long a block may queue behind this writer's other blocks. A server that acknowledges nothing is dropped sooner,
/// after [`STORAGE_DEADLINE`].
const QUEUE_DEADLINE: Duration = Duration::from_secs(3600);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// The handle of a [`Scatterer`], which sends blocks to the open pieces of one object.
pub(super) struct ScatterHandle(Owned<Scatterer>);

impl ScatterHandle {
    pub(super) fn start(client: &Client, targets: WriteTargets) -> Self {
        let scatterer = Scatterer {
            client: client.clone(),
            window: Window::for_writing(targets.object(), client.map().cycle),
            targets,
            writes: BTreeMap::new(),
            next_write: 0,
            last_ack: BTreeMap::new(),
            failure: None,
            wants_room: None,
            wants_end: None,
        };
        Self(Owned::start(client.runtime(), scatterer))
    }

    /// Sends `block` to its servers, and returns when there is room for another.
    pub(super) async fn put(&mut self, block: Block) -> Result<()> {
        let (room, answer) = oneshot::channel();
        self.0.address.do_send(ScatterCommand::Put(block, room));
        answer.await.map_err(|_| closed())?
    }

    /// Waits until every block has been acknowledged, or its server given up.
    pub(super) async fn drain(&mut self) -> Result<WriteTargets> {
        let (end, answer) = oneshot::channel();
        self.0.address.do_send(ScatterCommand::Drain(end));
        answer.await.map_err(|_| closed())?
    }
}

struct Scatterer {
    client: Client,
    targets: WriteTargets,
    window: Window,
    /// The writes in flight, oldest first.
    writes: BTreeMap<u64, PendingWrite>,
    next_write: u64,
    /// When each server last acknowledged a block.
    last_ack: BTreeMap<ServerId, Instant>,
    failure: Option<Error>,
    wants_room: Option<oneshot::Sender<Result<()>>>,
    wants_end: Option<oneshot::Sender<Result<WriteTargets>>>,
}

struct PendingWrite {
    server: ServerId,
    size: ByteSize,
    sent: Instant,
    cancel: AbortHandle,
}

enum ScatterCommand {
    Put(Block, oneshot::Sender<Result<()>>),
    Drain(oneshot::Sender<Result<WriteTargets>>),
}

impl actix::Message for ScatterCommand {
    type Result = ();
}

impl Actor for Scatterer {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(WATCH_INTERVAL, |part, _| part.drop_silent_server());
    }
}

impl Handler<ScatterCommand> for Scatterer {
    type Result = ();

    fn handle(&mut self, command: ScatterCommand, context: &mut Context<Self>) {
        match command {
            ScatterCommand::Put(block, room) => {
                self.wants_room = Some(room);
                if self.failure.is_none() {
                    match self.targets.place(block.number, block.size()) {
                        Ok(servers) => {
                            servers.into_iter().for_each(|to| self.send(to, block.clone(), context))
                        }
                        Err(error) => self.failure = Some(error),
                    }
                }
            }
            ScatterCommand::Drain(end) => self.wants_end = Some(end),
        }
        self.answer();
    }
}

impl Scatterer {
    fn send(&mut self, server: ServerId, block: Block, context: &mut Context<Self>) {
        let id = self.next_write;
        let size = block.size();
        let (cancel, cancelled) = AbortHandle::new_pair();
        self.next_write += 1;
        self.window.take(size);
        self.writes.insert(id, PendingWrite { server, size, sent: Instant::now(), cancel });
        let client = self.client.clone();
        let message = WriteBlock { object: self.targets.object().id, block };
        let write = async move { client.ask_storage(server, message, QUEUE_DEADLINE).await };
        context.spawn(Abortable::new(write, cancelled).into_actor(self).map(move |reply, part, _| {
            if let Some(write) = part.writes.remove(&id) {
                part.window.observe(write.sent.elapsed());
                part.window.release(write.size);
            }
            match reply {
                Ok(Ok(())) => drop(part.last_ack.insert(server, Instant::now())),
                Ok(Err(cause)) => part.lose(server, cause),
                Err(_cancelled) => {}
            }
            part.answer();
        }));
    }

    fn drop_silent_server(&mut self) {
        let silent = self.writes.values().find(|write| {
            let last_ack =
                self.last_ack.get(&write.server).map_or(write.sent, |last_ack| write.sent.max(*last_ack));
            last_ack.elapsed() >= STORAGE_DEADLINE
        });
        if let Some(&PendingWrite { server, .. }) = silent {
            self.lose(server, Error::Unavailable(format!("{server} has stopped taking blocks")));
            self.answer();
        }
    }

    fn lose(&mut self, server: ServerId, cause: Error) {
        tracing::debug!(object = %self.targets.object().id, "giving up on {server}: {cause}");
        if let Err(failure) = self.targets.lose(server, cause) {
            self.failure.get_or_insert(failure);
        }
        self.writes.values().filter(|write| write.server == server).for_each(|write| write.cancel.abort());
    }

    fn answer(&mut self) {
        let outcome = self.failure.clone().map_or(Ok(()), Err);
        let has_room = self.window.admits(self.targets.object().block_size.size());
        if let Some(room) = self.wants_room.take_if(|_| has_room || outcome.is_err()) {
            drop(room.send(outcome.clone()));
        }
        if let Some(end) = self.wants_end.take_if(|_| self.writes.is_empty() || outcome.is_err()) {
            drop(end.send(outcome.map(|()| self.targets.clone())));
        }
    }
}
