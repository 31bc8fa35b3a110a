//! The actor that owns the stream of a stored title's viewing.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use actix::{Actor, ActorContext, ActorFutureExt, Addr, AsyncContext, Context, Handler, Message, WrapFuture};
use bytes::Bytes;
use cadmus_client::{Client, PlayOptions, Playback};
use cadmus_protocol::{Entry, Error, Result};
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio::time::Instant;

use super::window::{Lookup, Role, Window};

/// What a viewing of a stored title plays.
#[derive(Clone)]
pub(crate) struct StoredTitle {
    pub(crate) entry: Arc<Entry>,
    /// The stream is freed when it gets to this offset.
    pub(crate) end: u64,
    /// How many recent bytes the viewing keeps.
    pub(crate) window: u64,
    /// Anything that should live as long as the viewing does.
    pub(crate) _keeps: Option<Arc<dyn Send + Sync>>,
}

impl StoredTitle {
    fn block_size(&self) -> u64 {
        self.entry.file.as_ref().map_or(0, |file| file.data.block_size.size().0)
    }
}

/// The handle of a stored title's viewing.
#[derive(Clone)]
pub(super) struct StoredViewing {
    pub(super) actor: Addr<ViewingActor>,
    /// Bytes that have had their turn on the link and have not been sent. The actor adds, and requests take away.
    pub(super) credit: Arc<AtomicU64>,
}

impl StoredViewing {
    /// The actor runs on the thread of the first request, which most often is the only one.
    pub(super) fn start(client: Client, title: StoredTitle, memory: OwnedSemaphorePermit) -> Self {
        let credit = Arc::<AtomicU64>::default();
        let actor = ViewingActor {
            client,
            window: Window::new(title.window, title.block_size()),
            title,
            credit: credit.clone(),
            stream: Stream::Absent,
            is_led: false,
            starts_at: Instant::now(),
            attaching: VecDeque::new(),
            fetches: Vec::new(),
            _memory: memory,
        };
        Self { actor: actor.start(), credit }
    }
}

/// Readies the stream for a request that will read `span`: admits it if there is none, and seeks it if the
/// request leads and is somewhere else.
pub(super) struct Attach {
    pub(super) span: Range<u64>,
    pub(super) role: Role,
    pub(super) reply: oneshot::Sender<Result<Attached>>,
}

/// How a request finds the stream.
#[derive(Clone, Copy, Default)]
pub(super) struct Attached {
    /// Whether no request has led since the stream last moved.
    pub(super) is_first: bool,
    /// How long it is until the stream gives its first bytes.
    pub(super) starts_in: Duration,
}

/// Asks for the bytes from `offset` to the end of their block. The reply is nothing if the stream is elsewhere.
pub(super) struct Fetch {
    pub(super) offset: u64,
    pub(super) role: Role,
    pub(super) reply: oneshot::Sender<Result<Option<Bytes>>>,
}

/// Frees the reservation.
pub(super) struct End;

/// Where the viewing's playback is. It is lent to whichever future is waiting on it.
enum Stream {
    /// Not admitted yet, or failed.
    Absent,
    /// Being admitted or sought.
    Moving,
    Idle(Box<Playback>),
    /// Waiting for the next block. Dropping the sender calls that off.
    Pulling(Option<oneshot::Sender<()>>),
    /// Played to the end. The reservation is free, and the window is still of use.
    Over,
}

/// A request has at most one message waiting here.
pub(super) struct ViewingActor {
    client: Client,
    title: StoredTitle,
    credit: Arc<AtomicU64>,
    stream: Stream,
    window: Window,
    is_led: bool,
    /// The start that the stream was given when it last moved.
    starts_at: Instant,
    attaching: VecDeque<Attach>,
    fetches: Vec<Fetch>,
    _memory: OwnedSemaphorePermit,
}

impl ViewingActor {
    /// Answers all that can be answered, and sets the stream to work for the rest.
    fn advance(&mut self, context: &mut Context<Self>) {
        while !matches!(self.stream, Stream::Moving)
            && let Some(attach) = self.attaching.pop_front()
        {
            if attach.reply.is_closed() {
                continue;
            } else if self.is_ready_for(&attach) {
                self.accept(attach);
            } else if let Stream::Pulling(wanted) = &mut self.stream {
                *wanted = None;
                self.attaching.push_front(attach);
                break;
            } else {
                self.reposition(attach, context);
            }
        }
        let flows = !matches!(self.stream, Stream::Absent | Stream::Over);
        for fetch in std::mem::take(&mut self.fetches).into_iter().filter(|fetch| !fetch.reply.is_closed()) {
            match self.window.look_up(fetch.offset, fetch.role) {
                Lookup::Held(bytes) => drop(fetch.reply.send(Ok(Some(bytes)))),
                Lookup::Coming if flows => self.fetches.push(fetch),
                Lookup::Elsewhere if matches!(self.stream, Stream::Moving) => self.fetches.push(fetch),
                Lookup::Coming | Lookup::Elsewhere => drop(fetch.reply.send(Ok(None))),
            }
        }
        if !self.fetches.is_empty() {
            self.pull(context);
        }
    }

    fn is_ready_for(&self, attach: &Attach) -> bool {
        let admitted = !matches!(self.stream, Stream::Absent);
        admitted && (attach.role == Role::Follower || self.window.leads_to(attach.span.start))
    }

    fn accept(&mut self, attach: Attach) {
        let starts_in = self.starts_at.saturating_duration_since(Instant::now());
        let _ = attach.reply.send(Ok(Attached { is_first: !self.is_led, starts_in }));
        if attach.role == Role::Leader {
            self.is_led = true;
            self.window.expect(attach.span);
        }
    }

    fn reposition(&mut self, attach: Attach, context: &mut Context<Self>) {
        let before = std::mem::replace(&mut self.stream, Stream::Moving);
        let client = self.client.clone();
        let entry = self.title.entry.clone();
        let offset = attach.span.start;
        let moving = async move {
            if let Stream::Idle(mut playback) = before {
                let outcome = playback.seek(offset).await;
                return (Stream::Idle(playback), outcome);
            }
            let options = PlayOptions { offset, read_ahead: true, ..PlayOptions::default() };
            match client.play_entry(&entry, options).await {
                Ok(playback) => (Stream::Idle(Box::new(playback)), Ok(())),
                Err(error) => (before, Err(error)),
            }
        };
        context.spawn(moving.into_actor(self).map(move |(stream, outcome), viewing, context| {
            if let Stream::Idle(playback) = &stream {
                viewing.starts_at = Instant::now() + playback.starts_in();
            }
            viewing.stream = stream;
            match outcome {
                Ok(()) => {
                    viewing.window.restart(offset);
                    viewing.is_led = false;
                    viewing.accept(attach);
                }
                Err(error) => drop(attach.reply.send(Err(error))),
            }
            viewing.advance(context);
        }));
    }

    fn pull(&mut self, context: &mut Context<Self>) {
        let mut playback = match std::mem::replace(&mut self.stream, Stream::Absent) {
            Stream::Idle(playback) => playback,
            busy => return self.stream = busy,
        };
        let (wanted, called_off) = oneshot::channel();
        self.stream = Stream::Pulling(Some(wanted));
        let pulling = async move {
            let next = tokio::select! {
                biased;
                next = playback.next() => Some(next),
                _ = called_off => None,
            };
            (playback, next)
        };
        context.spawn(pulling.into_actor(self).map(|(playback, next), viewing, context| {
            viewing.stream = Stream::Idle(playback);
            match next {
                Some(Ok(Some(block))) => viewing.receive(block),
                Some(Ok(None)) => viewing.stream = Stream::Over,
                Some(Err(error)) => viewing.fail(&error),
                None => {}
            }
            viewing.advance(context);
        }));
    }

    fn receive(&mut self, block: Bytes) {
        let most = self.title.window + self.title.block_size();
        self.credit
            .update(Ordering::Relaxed, Ordering::Relaxed, |credit| most.min(credit + block.len() as u64));
        self.window.push(block);
        if self.window.end() >= self.title.end {
            self.stream = Stream::Over;
        }
    }

    fn fail(&mut self, error: &Error) {
        self.stream = Stream::Absent;
        for fetch in self.fetches.drain(..) {
            let _ = fetch.reply.send(Err(error.clone()));
        }
    }
}

impl Actor for ViewingActor {
    type Context = Context<Self>;
}

impl Message for Attach {
    type Result = ();
}

impl Handler<Attach> for ViewingActor {
    type Result = ();

    fn handle(&mut self, attach: Attach, context: &mut Context<Self>) {
        self.attaching.push_back(attach);
        self.advance(context);
    }
}

impl Message for Fetch {
    type Result = ();
}

impl Handler<Fetch> for ViewingActor {
    type Result = ();

    fn handle(&mut self, fetch: Fetch, context: &mut Context<Self>) {
        self.fetches.push(fetch);
        self.advance(context);
    }
}

impl Message for End {
    type Result = ();
}

impl Handler<End> for ViewingActor {
    type Result = ();

    fn handle(&mut self, End: End, context: &mut Context<Self>) {
        context.stop();
    }
}
