//! The actor that owns a viewing's stream.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, Handler, Message, WrapFuture};
use bytes::Bytes;
use cadmus_client::{Client, PlayOptions, Playback};
use cadmus_protocol::{Error, Result};
use tokio::sync::oneshot;

use super::Shared;
use super::window::{Lookup, Role, Window};

/// Readies the stream for a request that will read `span`: admits it if there is none, and seeks it if the
/// request leads and is somewhere else. The reply tells whether no request has led since the stream last moved.
pub(super) struct Cue {
    pub(super) span: Range<u64>,
    pub(super) role: Role,
    pub(super) reply: oneshot::Sender<Result<bool>>,
}

/// Asks for the bytes from `offset` to the end of their block. The reply is nothing if the stream is elsewhere.
pub(super) struct Fetch {
    pub(super) offset: u64,
    pub(super) role: Role,
    pub(super) reply: oneshot::Sender<Result<Option<Bytes>>>,
}

/// Frees the reservation.
pub(super) struct End;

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

/// One person's watching of one title. A request has at most one message waiting here.
pub(super) struct Viewing {
    client: Client,
    shared: Arc<Shared>,
    stream: Stream,
    window: Window,
    is_led: bool,
    cues: VecDeque<Cue>,
    fetches: Vec<Fetch>,
}

impl Viewing {
    pub(super) fn new(client: Client, shared: Arc<Shared>) -> Self {
        let window = Window::new(shared.programme.window, shared.programme.block_size());
        Self {
            client,
            shared,
            stream: Stream::Absent,
            window,
            is_led: false,
            cues: VecDeque::new(),
            fetches: Vec::new(),
        }
    }

    /// Answers all that can be answered, and sets the stream to work for the rest.
    fn advance(&mut self, context: &mut Context<Self>) {
        while !matches!(self.stream, Stream::Moving)
            && let Some(cue) = self.cues.pop_front()
        {
            if cue.reply.is_closed() {
                continue;
            } else if self.is_ready_for(&cue) {
                self.accept(cue);
            } else if let Stream::Pulling(wanted) = &mut self.stream {
                *wanted = None;
                self.cues.push_front(cue);
                break;
            } else {
                self.reposition(cue, context);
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

    fn is_ready_for(&self, cue: &Cue) -> bool {
        let admitted = !matches!(self.stream, Stream::Absent);
        admitted && (cue.role == Role::Follower || self.window.leads_to(cue.span.start))
    }

    fn accept(&mut self, cue: Cue) {
        let _ = cue.reply.send(Ok(!self.is_led));
        if cue.role == Role::Leader {
            self.is_led = true;
            self.window.expect(cue.span);
        }
    }

    fn reposition(&mut self, cue: Cue, context: &mut Context<Self>) {
        let before = std::mem::replace(&mut self.stream, Stream::Moving);
        let (client, shared, offset) = (self.client.clone(), self.shared.clone(), cue.span.start);
        let moving = async move {
            if let Stream::Idle(mut playback) = before {
                let outcome = playback.seek(offset).await;
                return (Stream::Idle(playback), outcome);
            }
            let options = PlayOptions { offset, read_ahead: true, ..PlayOptions::default() };
            match client.play_entry(&shared.programme.entry, options).await {
                Ok(playback) => (Stream::Idle(Box::new(playback)), Ok(())),
                Err(error) => (before, Err(error)),
            }
        };
        context.spawn(moving.into_actor(self).map(move |(stream, outcome), viewing, context| {
            viewing.stream = stream;
            match outcome {
                Ok(()) => {
                    viewing.window.restart(offset);
                    viewing.is_led = false;
                    viewing.accept(cue);
                }
                Err(error) => drop(cue.reply.send(Err(error))),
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
        self.shared.earn(block.len() as u64);
        self.window.push(block);
        if self.window.end() >= self.shared.programme.end {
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

impl Actor for Viewing {
    type Context = Context<Self>;
}

impl Message for Cue {
    type Result = ();
}

impl Handler<Cue> for Viewing {
    type Result = ();

    fn handle(&mut self, cue: Cue, context: &mut Context<Self>) {
        self.cues.push_back(cue);
        self.advance(context);
    }
}

impl Message for Fetch {
    type Result = ();
}

impl Handler<Fetch> for Viewing {
    type Result = ();

    fn handle(&mut self, fetch: Fetch, context: &mut Context<Self>) {
        self.fetches.push(fetch);
        self.advance(context);
    }
}

impl Message for End {
    type Result = ();
}

impl Handler<End> for Viewing {
    type Result = ();

    fn handle(&mut self, End: End, context: &mut Context<Self>) {
        context.stop();
    }
}
