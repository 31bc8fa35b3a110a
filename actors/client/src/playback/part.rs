//! The real-time client part: the actor to which storage servers push a stream's blocks.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use actix::{
    Actor, ActorFutureExt, AsyncContext, Context, Handler, MessageResult, Recipient, SpawnHandle, WrapFuture,
};
use cadmus_protocol::messages::admission::{Attempt, Lease};
use cadmus_protocol::messages::storage::{SendBackups, Urgency};
use cadmus_protocol::messages::stream::Deliver;
use cadmus_protocol::{BlockNo, ClusterTime, Error, Pacing, Result, ServerId, StreamId};
use cadmus_runtime::Call;
use tokio::sync::oneshot;

use super::BufferLevel;
use super::course::Course;
use super::gathering::{Chunk, Gathering, Mishaps, Need, Source};
use super::way::Way;
use crate::Client;

/// How long one try at reading a missing block may take. A server that is down ends it sooner; a busy one should not.
const FETCH_DEADLINE: std::time::Duration = std::time::Duration::from_secs(20);

/// What a part shows to its handle and to the keeper of its lease without being asked.
#[derive(Debug, Default)]
pub(super) struct Notice(Mutex<Standing>);

#[derive(Debug, Default)]
pub(super) struct Standing {
    pub(super) mishaps: Mishaps,
    pub(super) level: BufferLevel,
    pub(super) lease: Option<Lease>,
    /// The servers that take no part in the stream.
    pub(super) absent: Vec<ServerId>,
}

impl Notice {
    pub(super) fn lock(&self) -> MutexGuard<'_, Standing> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What a part asks of its unit, for the admission named.
#[derive(Debug)]
pub(super) enum Wish {
    Pause(Attempt),
    Resume(Attempt),
}

impl actix::Message for Wish {
    type Result = ();
}

pub(super) struct SinkPart {
    client: Client,
    stream: StreamId,
    gathering: Gathering,
    unit: Recipient<Wish>,
    notice: Arc<Notice>,
    reader: Option<oneshot::Sender<Result<Chunk>>>,
    timer: Option<(ClusterTime, SpawnHandle)>,
}

impl SinkPart {
    pub(super) fn new(
        client: Client,
        stream: StreamId,
        gathering: Gathering,
        unit: Recipient<Wish>,
        notice: Arc<Notice>,
    ) -> Self {
        Self { client, stream, gathering, unit, notice, reader: None, timer: None }
    }

    fn now(&self) -> ClusterTime {
        self.client.runtime().clock().now()
    }

    /// Whether `attempt` is the admission that it follows. What comes for another may be of another object.
    fn follows(&self, attempt: Attempt) -> bool {
        self.gathering.course().attempt == attempt
    }

    /// Does whatever the gathering needs after a change.
    fn settle(&mut self, context: &mut Context<Self>) {
        let now = self.now();
        if let Some(reader) = self.reader.take() {
            match self.gathering.take(now) {
                Some(outcome) => drop(reader.send(outcome)),
                None => self.reader = Some(reader),
            }
        }
        let (needs, wake) = self.gathering.poll(now);
        needs.into_iter().for_each(|need| self.meet(need, context));
        for (server, block) in std::mem::take(&mut self.gathering.damaged) {
            self.client.report_if_bad(
                self.gathering.way().object.id,
                server,
                block,
                &Error::CorruptBlock { server, block },
            );
        }
        self.publish();
        if self.timer.is_none_or(|(at, _)| wake < at) {
            self.timer.take().map(|(_, timer)| context.cancel_future(timer));
            let timer = context.run_later(wake.since(now), |part, context| {
                part.timer = None;
                part.settle(context);
            });
            self.timer = Some((wake, timer));
        }
    }

    fn meet(&self, need: Need, context: &mut Context<Self>) {
        match need {
            Need::Pause(attempt) => self.unit.do_send(Wish::Pause(attempt)),
            Need::Resume(attempt) => self.unit.do_send(Wish::Resume(attempt)),
            Need::Backup(server, block) => {
                let server = self.client.runtime().address(server).within(2 * Pacing::MARGIN);
                let asked = server.send(SendBackups { stream: self.stream, blocks: vec![block] });
                let attempt = self.gathering.course().attempt;
                context.spawn(asked.into_actor(self).map(move |outcome, part, context| {
                    if outcome.is_err() && part.follows(attempt) {
                        part.gathering.backup_failed(block);
                        part.settle(context);
                    }
                }));
            }
            Need::Fetch(block) => self.fetch(block, context),
            Need::ReadAhead(block) => self.read_ahead(block, context),
        }
    }

    fn fetch(&self, block: BlockNo, context: &mut Context<Self>) {
        let (client, object) = (self.client.clone(), self.gathering.way().object.clone());
        let attempt = self.gathering.course().attempt;
        let read = async move {
            tokio::time::timeout(FETCH_DEADLINE, client.read_block(&object, block, Urgency::Prompt))
                .await
                .unwrap_or_else(|_| {
                    let holders: Vec<String> =
                        object.layout.holders(block).map(|server| server.to_string()).collect();
                    Err(Error::Unavailable(format!(
                        "block {block} does not come from {}",
                        holders.join(" or ")
                    )))
                })
        };
        context.spawn(read.into_actor(self).map(move |outcome, part, context| {
            let now = part.now();
            match outcome {
                _ if !part.follows(attempt) => {}
                Ok(block) => part.gathering.arrive(block, Source::Fetched, now),
                Err(error) => part.gathering.fetch_failed(block, error, now),
            }
            part.settle(context);
        }));
    }

    /// A block that cannot be read ahead is still to come on schedule.
    fn read_ahead(&self, block: BlockNo, context: &mut Context<Self>) {
        let attempt = self.gathering.course().attempt;
        let read = self.client.read_unchecked(&self.gathering.way().object, block, FETCH_DEADLINE);
        context.spawn(read.into_actor(self).map(move |copy, part, context| {
            if let Some((server, block)) = copy.filter(|_| part.follows(attempt)) {
                part.gathering.arrive(block, Source::ReadAhead(server), part.now());
                part.settle(context);
            }
        }));
    }

    fn publish(&self) {
        let (gathering, mut standing) = (&self.gathering, self.notice.lock());
        let newly_late = gathering.mishaps.late - standing.mishaps.late;
        (standing.mishaps, standing.level) = (gathering.mishaps, gathering.level());
        // Until a new admission is committed, the nodes know only the one before.
        if gathering.is_playing() {
            let needs = gathering.way().lowest_needed(gathering.first_missing());
            standing.lease = Some(Lease { stream: self.stream, attempt: gathering.course().attempt, needs });
        }
        standing.absent.clear();
        standing.absent.extend(gathering.course().absent());
        drop(standing);
        self.client.report_late(newly_late);
    }
}

impl Actor for SinkPart {
    type Context = Context<Self>;
}

impl Handler<Call<Deliver>> for SinkPart {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<Deliver>, context: &mut Context<Self>) -> Result<()> {
        let source = if call.message.backup { Source::Backup } else { Source::Primary };
        if self.follows(call.message.attempt) {
            self.gathering.arrive(call.message.block, source, self.now());
            self.settle(context);
        }
        Ok(())
    }
}

/// The reader has consumed all before `offset` and waits for more. Asking twice gives the same bytes.
pub(super) struct Take {
    pub(super) offset: u64,
    pub(super) reply: oneshot::Sender<Result<Chunk>>,
}

impl actix::Message for Take {
    type Result = ();
}

impl Handler<Take> for SinkPart {
    type Result = ();

    fn handle(&mut self, Take { offset, reply }: Take, context: &mut Context<Self>) {
        self.gathering.want(offset);
        self.reader = Some(reply);
        self.settle(context);
    }
}

/// The reader has consumed all before this offset, and no longer waits for more.
pub(super) struct Rest(pub(super) u64);

impl actix::Message for Rest {
    type Result = ();
}

impl Handler<Rest> for SinkPart {
    type Result = ();

    fn handle(&mut self, Rest(offset): Rest, _: &mut Context<Self>) {
        self.reader = None;
        self.gathering.rest_at(offset);
    }
}

/// Follows a new admission: a jump to an offset on a way, or with none a resume.
pub(super) struct Follow {
    pub(super) course: Course,
    pub(super) jump: Option<(Way, u64)>,
}

impl actix::Message for Follow {
    type Result = ();
}

impl Handler<Follow> for SinkPart {
    type Result = ();

    fn handle(&mut self, Follow { course, jump }: Follow, context: &mut Context<Self>) {
        match jump {
            Some((way, offset)) => self.gathering.jump(course, way, offset),
            None => self.gathering.follow(course),
        }
        self.settle(context);
    }
}

/// Looks at or changes the gathering, given the time.
pub(super) struct With<F>(pub(super) F);

impl<T: 'static, F: FnOnce(&mut Gathering, ClusterTime) -> T> actix::Message for With<F> {
    type Result = T;
}

impl<T: 'static, F: FnOnce(&mut Gathering, ClusterTime) -> T> Handler<With<F>> for SinkPart {
    type Result = MessageResult<With<F>>;

    fn handle(&mut self, With(change): With<F>, context: &mut Context<Self>) -> Self::Result {
        let now = self.now();
        let outcome = change(&mut self.gathering, now);
        self.settle(context);
        MessageResult(outcome)
    }
}
