//! The storage server: the actor for one disk, which opens and closes its physical objects.

mod buffers;
mod feed;
mod parts;
mod playback_object;
mod record_object;
mod resident;
mod transfer_object;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, Addr, Context, Handler, ResponseActFuture, ResponseFuture, WrapFuture};
use cadmus_protocol::messages::recording::{Flow, FollowBlock, OpenRecording, RecordBlock, SyncRecording};
use cadmus_protocol::messages::storage::{
    self, ErasePiece, InspectPiece, ListPieces, OpenPiece, PieceSummary, ReadBlock, SendBackups, SyncPiece,
    VerifyBlock, WriteBlock,
};
use cadmus_protocol::{
    ActorRef, BlockNo, ClusterTime, Cycle, Error, Message, ObjectId, Peer, Result, StreamId,
};
use cadmus_runtime::{Call, CycleClock, Phase, Place, Tick};

use self::feed::Feed;
pub(crate) use self::feed::{FeedId, FeedPlan};
use self::parts::ServerResources;
pub(crate) use self::parts::{Assignment, ServerParts};
use self::playback_object::Playing;
pub(crate) use self::record_object::RateAssignment;
use self::record_object::{RecordObject, Steady};
use self::transfer_object::{Discard, Reload, TransferObject, Writer};

/// How long an object stays open after it was last read, which also puts off its erasure.
const READER_IDLE: Duration = Duration::from_millis(1500);
/// How long a piece that is being written waits for its writer before what was not synced is dropped.
const WRITER_IDLE: Duration = Duration::from_secs(1800);
const PIECES_IN_A_PAGE: usize = 256;

/// An object that a stream has open. A paused stream keeps it open with nothing playing.
struct OpenStream {
    object: ObjectId,
    client: Peer,
    playing: Option<Playing>,
}

/// An object that is open for work with no deadline.
struct OpenTransfer {
    actor: Addr<TransferObject>,
    /// Each request in progress holds a clone.
    requests: Rc<()>,
    last_used: ClusterTime,
    writer: Writer,
}

pub(crate) struct StorageServer {
    resources: Rc<ServerResources>,
    streams: BTreeMap<StreamId, OpenStream>,
    feeds: BTreeMap<FeedId, Rc<Feed>>,
    transfers: BTreeMap<ObjectId, OpenTransfer>,
    steady: BTreeMap<StreamId, Steady>,
}

impl StorageServer {
    pub(crate) fn start(parts: ServerParts, clock: &CycleClock) -> Result<Addr<Self>> {
        let runtime = parts.runtime.clone();
        let id = parts.disk.volume().server();
        let server = runtime.supervise(Place::Cycle, move |_| Self {
            resources: Rc::new(ServerResources::new(parts.clone())),
            streams: BTreeMap::new(),
            feeds: BTreeMap::new(),
            transfers: BTreeMap::new(),
            steady: BTreeMap::new(),
        });
        clock.subscribe(server.clone().recipient());
        let exposure =
            runtime.expose::<storage::StorageServer, _>(ActorRef::from(id).actor, &server).capacity(4096);
        let writes =
            exposure.takes::<OpenPiece>().takes::<WriteBlock>().takes::<SyncPiece>().takes::<ErasePiece>();
        writes
            .takes::<ReadBlock>()
            .takes::<VerifyBlock>()
            .takes::<InspectPiece>()
            .takes::<ListPieces>()
            .takes::<SendBackups>()
            .takes::<OpenRecording>()
            .takes::<RecordBlock>()
            .takes::<SyncRecording>()
            .takes::<FollowBlock>()
            .register()?
            .keep();
        Ok(server)
    }

    /// Opens `object` if need be and hands it `call`.
    fn transfer<M: Message>(&mut self, object: ObjectId, call: Call<M>) -> ResponseFuture<Result<M::Reply>>
    where
        TransferObject: Handler<Call<M>> + Actor<Context = Context<TransferObject>>,
    {
        let now = self.resources.now();
        let peer = self.resources.parts.runtime.peer();
        let open = self.transfers.entry(object).or_insert_with(|| {
            let writer = Writer::default();
            let actor = TransferObject::new(self.resources.clone(), object, writer.clone()).start();
            OpenTransfer { actor, requests: Rc::default(), last_used: now, writer }
        });
        open.last_used = now;
        // A fresh clone of an address never waits for the mailbox, which keeps writes in order.
        let reply = open.actor.clone().send(call);
        let in_progress = open.requests.clone();
        Box::pin(async move {
            let reply = reply.await;
            drop(in_progress);
            reply.unwrap_or_else(|_| Err(Error::NoSuchActor { peer, message: M::NAME.to_owned() }))
        })
    }

    /// Hands `call` to the record object of `stream`, if the sender was admitted to it for `flow`.
    fn steady<M: Message>(
        &self,
        stream: StreamId,
        flow: Flow,
        call: Call<M>,
    ) -> ResponseFuture<Result<M::Reply>>
    where
        RecordObject: Handler<Call<M>> + Actor<Context = Context<RecordObject>>,
    {
        let actor = self.steady.get(&stream).and_then(|open| open.actor_for(call.from.peer, flow));
        let reply = actor.map(|actor| actor.clone().send(call));
        Box::pin(async move {
            reply.ok_or(Error::UnknownStream(stream))?.await.unwrap_or(Err(Error::UnknownStream(stream)))
        })
    }

    fn feed(&mut self, plan: FeedPlan, member: &Assignment) -> Rc<Feed> {
        let feed = || Rc::new(Feed::new(self.resources.clone(), member.clone(), plan));
        self.feeds.entry(plan.id).or_insert_with(feed).clone()
    }

    fn close_idle_transfers(&mut self) {
        let now = self.resources.now();
        self.transfers.retain(|_, open| {
            let writing = open.writer.get().is_some();
            let idle = Rc::strong_count(&open.requests) == 1
                && now.since(open.last_used) >= if writing { WRITER_IDLE } else { READER_IDLE };
            if idle && writing {
                open.actor.do_send(Discard);
            }
            !idle
        });
    }
}

impl Actor for StorageServer {
    type Context = Context<Self>;
}

/// What the admission controller has decided.
#[derive(Clone)]
pub(crate) enum Directive {
    /// Play this in place of whatever the stream was playing.
    Play { assignment: Assignment, start: Cycle, opening: Cycle, feed: Option<FeedPlan> },
    /// Stop playing, but keep the object open.
    Suspend(StreamId),
    /// Stop playing and close the object.
    Close(StreamId),
    /// This feed has no member left.
    EndFeed(FeedId),
    /// The controller has started, and knows of no stream.
    Reset,
    /// These streams need no block before the one given.
    Skip(Arc<[(StreamId, BlockNo)]>),
}

impl actix::Message for Directive {
    type Result = ();
}

impl Handler<Directive> for StorageServer {
    type Result = ();

    fn handle(&mut self, directive: Directive, _: &mut Context<Self>) {
        match directive {
            Directive::Play { assignment, start, opening, feed } => {
                let feed = feed.map(|plan| self.feed(plan, &assignment));
                let stream = assignment.stream;
                let object = assignment.piece.object();
                let client = assignment.sink.peer;
                let playing = Some(Playing::start(self.resources.clone(), assignment, start, opening, feed));
                self.streams.insert(stream, OpenStream { object, client, playing });
            }
            Directive::Suspend(stream) => {
                drop(self.streams.get_mut(&stream).and_then(|open| open.playing.take()))
            }
            Directive::Close(stream) => {
                self.streams.remove(&stream);
                self.steady.remove(&stream);
            }
            Directive::EndFeed(feed) => drop(self.feeds.remove(&feed)),
            Directive::Reset => {
                (self.streams, self.feeds) = Default::default();
                self.steady.clear();
            }
            Directive::Skip(needs) => {
                for (stream, block) in needs.iter() {
                    self.streams
                        .get(stream)
                        .iter()
                        .flat_map(|open| &open.playing)
                        .for_each(|playing| playing.skip_to(*block));
                }
            }
        }
    }
}

impl Handler<Tick> for StorageServer {
    type Result = ();

    fn handle(&mut self, tick: Tick, _: &mut Context<Self>) {
        match tick.phase {
            Phase::Close => {
                self.resources.k_buffers.close_cycle();
                self.resources.parts.disk.volume().age_buffers();
                self.close_idle_transfers();
            }
            Phase::Run => {}
            Phase::Plan => {
                self.feeds.values().for_each(|feed| feed.plan_through(tick.cycle));
                self.streams
                    .values()
                    .flat_map(|open| &open.playing)
                    .for_each(|playing| playing.plan_through(tick.cycle));
            }
        }
    }
}

impl Handler<Call<SendBackups>> for StorageServer {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<SendBackups>, _: &mut Context<Self>) -> Result<()> {
        let SendBackups { stream, blocks } = call.message;
        let own = self.streams.get(&stream).filter(|open| open.client == call.from.peer);
        own.and_then(|open| open.playing.as_ref()).ok_or(Error::UnknownStream(stream))?.send_backups(&blocks);
        Ok(())
    }
}

impl Handler<Call<ErasePiece>> for StorageServer {
    type Result = ResponseFuture<Result<()>>;

    fn handle(&mut self, call: Call<ErasePiece>, _: &mut Context<Self>) -> Self::Result {
        let object = call.message.object;
        let disk = self.resources.parts.disk.clone();
        let now = self.resources.now();
        let being_read = self
            .transfers
            .get(&object)
            .is_some_and(|open| open.writer.get().is_none() && now.since(open.last_used) < READER_IDLE);
        let is_steady = self.steady.values().any(|open| open.uses(object));
        if being_read || is_steady || self.streams.values().any(|open| open.object == object) {
            return Box::pin(std::future::ready(Err(Error::InUse(object))));
        }
        self.transfers.remove(&object);
        Box::pin(async move {
            let _turn = disk.turn_for_tables(call.from.peer).await?;
            disk.volume().erase(object).await
        })
    }
}

impl Handler<Call<ListPieces>> for StorageServer {
    type Result = ResponseFuture<Result<Vec<PieceSummary>>>;

    fn handle(&mut self, call: Call<ListPieces>, _: &mut Context<Self>) -> Self::Result {
        let disk = self.resources.parts.disk.clone();
        call.answer(|request, from| async move {
            let _turn = disk.turn_for_tables(from.peer).await?;
            disk.volume().list(request.after, PIECES_IN_A_PAGE).await
        })
    }
}

impl Handler<RateAssignment> for StorageServer {
    type Result = ();

    fn handle(&mut self, assignment: RateAssignment, _: &mut Context<Self>) {
        self.steady.insert(assignment.stream, Steady::start(self.resources.clone(), assignment));
    }
}

impl Handler<Call<SyncRecording>> for StorageServer {
    type Result = ResponseActFuture<Self, Result<u32>>;

    fn handle(&mut self, call: Call<SyncRecording>, _: &mut Context<Self>) -> Self::Result {
        let object = call.message.object;
        let synced = self.steady(call.message.stream, Flow::Record, call);
        Box::pin(synced.into_actor(self).map(move |blocks, server, _| {
            server.transfers.get(&object).inspect(|open| open.actor.do_send(Reload));
            blocks
        }))
    }
}

/// Hands each of these messages to the physical object that it names, by calling `$route` with `$key` of the message.
macro_rules! forward {
    ($route:ident($key:ident $(, $flow:expr)?): $message:ty $(, $rest:ty)*) => {
        impl Handler<Call<$message>> for StorageServer {
            type Result = ResponseFuture<Result<<$message as Message>::Reply>>;

            fn handle(&mut self, call: Call<$message>, _: &mut Context<Self>) -> Self::Result {
                self.$route(call.message.$key, $($flow,)? call)
            }
        }
        forward!($route($key $(, $flow)?): $($rest),*);
    };
    ($route:ident($key:ident $(, $flow:expr)?):) => {};
}

forward!(transfer(object): OpenPiece, SyncPiece, WriteBlock, ReadBlock, VerifyBlock, InspectPiece);
forward!(steady(stream, Flow::Record): OpenRecording, RecordBlock);
forward!(steady(stream, Flow::Follow): FollowBlock);
