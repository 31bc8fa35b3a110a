//! The real-time client part: the actor that drives a stream's state machine, and to which servers push its blocks.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, Handler, SpawnHandle, WrapFuture};
use bytes::Bytes;
use cadmus_protocol::messages::storage::{SendBackups, Urgency};
use cadmus_protocol::messages::stream::Deliver;
use cadmus_protocol::{Block, BlockNo, ClusterTime, Error, Pacing, Result, Step, StreamId, StripedObject};
use cadmus_runtime::Call;
use futures_util::{FutureExt, stream};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use super::agent::AgentLink;
use super::report::StreamStatus;
use super::state::{Action, BlockOrder, Chunk, Command, Delivery, Event, Need, StreamState};
use super::title::Title;
use crate::Client;
use crate::client::{Lapse, LeaseHolder, LeaseTerms, ShutdownGuard};

/// How long one try at reading a missing block may take. A server that is down ends it sooner; a busy one should not.
const FETCH_DEADLINE: Duration = Duration::from_secs(20);

pub(super) struct StreamActor {
    client: Client,
    stream: StreamId,
    state: StreamState,
    agent: Rc<AgentLink>,
    /// One for each command that has not been answered, oldest first.
    replies: VecDeque<oneshot::Sender<Result<()>>>,
    reader: Option<oneshot::Sender<Result<Chunk>>>,
    timer: Option<(ClusterTime, SpawnHandle)>,
    status: watch::Sender<StreamStatus>,
    lease_terms: watch::Sender<LeaseTerms>,
    lapses: mpsc::Sender<Lapse>,
    _guard: ShutdownGuard,
}

/// What a stream's actor is made of.
pub(super) struct StreamParts {
    pub(super) client: Client,
    pub(super) stream: StreamId,
    pub(super) title: Title,
    pub(super) read_ahead: bool,
    pub(super) status: watch::Sender<StreamStatus>,
    pub(super) guard: ShutdownGuard,
}

impl StreamActor {
    pub(super) fn new(parts: StreamParts, context: &mut Context<Self>) -> Self {
        let StreamParts { client, stream, title, read_ahead, status, guard } = parts;
        let (lapses, mut lapsed) = mpsc::channel(Lapse::QUEUE);
        context.add_message_stream(stream::poll_fn(move |task| lapsed.poll_recv(task)));
        Self {
            state: StreamState::new(stream, title.file.clone(), client.map().cycle, read_ahead),
            agent: Rc::new(AgentLink::new(client.clone(), stream, title)),
            client,
            stream,
            replies: VecDeque::new(),
            reader: None,
            timer: None,
            status,
            lease_terms: watch::Sender::default(),
            lapses,
            _guard: guard,
        }
    }

    fn now(&self) -> ClusterTime {
        self.client.runtime().clock().now()
    }

    fn apply(&mut self, event: Event, context: &mut Context<Self>) {
        self.state.handle(event, self.now());
        self.advance(context);
    }

    /// Does whatever the state machine needs after a change.
    fn advance(&mut self, context: &mut Context<Self>) {
        let now = self.now();
        let wake = self.state.advance(now);
        let status = self.state.status();
        let before = publish(&self.status, status);
        self.client.report_late(status.errors.late - before.errors.late);
        if let Some(terms) = self.state.lease_terms() {
            publish(&self.lease_terms, terms);
        }
        while context.state().alive()
            && let Some(action) = self.state.poll_action()
        {
            self.act(action, context);
        }
        if self.timer.is_none_or(|(at, _)| wake < at) {
            self.timer.take().map(|(_, timer)| context.cancel_future(timer));
            let timer = context.run_later(wake.since(now), |actor, context| {
                actor.timer = None;
                actor.advance(context);
            });
            self.timer = Some((wake, timer));
        }
    }

    fn act(&mut self, action: Action, context: &mut Context<Self>) {
        match action {
            Action::Ask(request) => {
                let agent = self.agent.clone();
                self.spawn(async move { Some(Event::Answer(agent.carry_out(request).await)) }, context);
            }
            Action::Reply(outcome) => drop(self.replies.pop_front().map(|reply| reply.send(outcome))),
            Action::Give(chunk) => drop(self.reader.take().map(|reader| reader.send(chunk))),
            Action::Get(need) => self.get(need, context),
            Action::ReportDamaged(server, block) => {
                self.client.report_if_bad(
                    self.object().id,
                    server,
                    block,
                    &Error::CorruptBlock { server, block },
                );
            }
            Action::StartRenewing => {
                let terms = self.lease_terms.subscribe();
                let holder = LeaseHolder { nodes: self.agent.nodes(), terms, lapses: self.lapses.clone() };
                self.client.keep_leases(self.stream, Some(holder));
            }
            Action::StopRenewing => self.client.keep_leases(self.stream, None),
            Action::ChangeAgent => {
                let title = Title { path: self.agent.title.path.clone(), file: self.state.title().clone() };
                self.agent = Rc::new(AgentLink::new(self.client.clone(), self.stream, title));
            }
            Action::Stop => context.stop(),
        }
    }

    fn get(&self, need: Need, context: &mut Context<Self>) {
        let attempt = self.state.attempt();
        match need {
            Need::Backup(server, block) => {
                let server = self.client.runtime().address(server).within(2 * Pacing::MARGIN);
                let asked = server.send(SendBackups { stream: self.stream, blocks: vec![block] });
                self.spawn(
                    asked.map(move |sent| sent.err().map(|_| Event::BackupFailed(attempt, block))),
                    context,
                );
            }
            Need::Fetch(block) => {
                let fetched =
                    fetch(self.client.clone(), self.object().clone(), block).map(move |copy| match copy {
                        Ok(copy) => Some(Event::Block(attempt, copy, Delivery::Fetched)),
                        Err(error) => Some(Event::FetchFailed(attempt, block, error)),
                    });
                self.spawn(fetched, context);
            }
            // A block that cannot be read ahead is still to come on schedule.
            Need::ReadAhead(block) => {
                let read = self.client.read_unchecked(self.object(), block, FETCH_DEADLINE);
                let arrival = move |(server, copy)| Event::Block(attempt, copy, Delivery::ReadAhead(server));
                self.spawn(read.map(move |copy| copy.map(arrival)), context);
            }
            // The state machine meets these itself.
            Need::Pause(_) | Need::Resume(_) => {}
        }
    }

    fn object(&self) -> &StripedObject {
        &self.state.buffer().order().object
    }

    fn spawn(&self, work: impl Future<Output = Option<Event>> + 'static, context: &mut Context<Self>) {
        context.spawn(work.into_actor(self).map(|event, actor, context| {
            event.into_iter().for_each(|event| actor.apply(event, context));
        }));
    }
}

/// Swaps in `value` and returns the one before. Nobody waits for a change, so nobody is woken.
fn publish<T>(channel: &watch::Sender<T>, mut value: T) -> T {
    channel.send_if_modified(|published| {
        std::mem::swap(published, &mut value);
        false
    });
    value
}

async fn fetch(client: Client, object: StripedObject, block: BlockNo) -> Result<Block> {
    timeout(FETCH_DEADLINE, client.read_block(&object, block, Urgency::Prompt)).await.unwrap_or_else(|_| {
        let holders = Vec::from_iter(object.layout.holders(block).map(|server| server.to_string()));
        Err(Error::Unavailable(format!("block {block} does not come from {}", holders.join(" or "))))
    })
}

impl Actor for StreamActor {
    type Context = Context<Self>;
}

impl Handler<Call<Deliver>> for StreamActor {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<Deliver>, context: &mut Context<Self>) -> Result<()> {
        let Deliver { attempt, block, backup, .. } = call.message;
        let delivery = if backup { Delivery::Backup } else { Delivery::Primary };
        self.apply(Event::Block(attempt, block, delivery), context);
        Ok(())
    }
}

impl Handler<Lapse> for StreamActor {
    type Result = ();

    fn handle(&mut self, lapse: Lapse, context: &mut Context<Self>) {
        self.state.handle_lapse(lapse, &self.client.map());
        self.advance(context);
    }
}

/// What the reader sends.
pub(super) enum FromReader {
    /// It is carried out whether or not anyone still waits for the reply.
    Command(Command, oneshot::Sender<Result<()>>),
    /// It has consumed all before this offset and waits for more. Asking twice gives the same bytes.
    Take(u64, oneshot::Sender<Result<Chunk>>),
    /// It has consumed all before this offset, and no longer waits.
    Rest(u64),
    /// It wants the block of this step if the buffer holds it, and does not move.
    Peek(BlockOrder, Step, oneshot::Sender<Option<Bytes>>),
}

impl actix::Message for FromReader {
    type Result = ();
}

impl Handler<FromReader> for StreamActor {
    type Result = ();

    fn handle(&mut self, message: FromReader, context: &mut Context<Self>) {
        match message {
            FromReader::Command(command, reply) => {
                self.replies.push_back(reply);
                self.apply(Event::Command(command), context);
            }
            FromReader::Take(offset, reply) => {
                self.reader = Some(reply);
                self.apply(Event::Want(offset), context);
            }
            // A command follows, which must not find the stream resuming because the reader has made room.
            FromReader::Rest(offset) => self.state.handle(Event::Rest(offset), self.now()),
            FromReader::Peek(order, step, reply) => drop(reply.send(self.state.buffer().peek(&order, step))),
        }
    }
}
