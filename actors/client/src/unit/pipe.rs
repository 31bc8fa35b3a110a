//! Units: actors that join a client part to a point, so that one fills a bounded buffer while the other drains it.

use std::collections::VecDeque;
use std::sync::Arc;

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, WrapFuture};
use bytes::Bytes;
use cadmus_protocol::{ByteSize, Error, Result};
use cadmus_runtime::Runtime;
use tokio::sync::oneshot;

use super::owned::Owned;
use crate::client::closed;

/// The chunks that may wait between the two ends.
const SLOTS: usize = 2;

/// Told how much has been moved so far, each time that it grows.
pub type Progress = Arc<dyn Fn(ByteSize) + Send + Sync>;

/// The end of a unit that bytes come from.
pub(crate) trait Source: Send + Unpin + 'static {
    /// The next chunk, or nothing at the end.
    fn pull(&mut self) -> impl Future<Output = Result<Option<Bytes>>>;
}

/// The end of a unit that bytes go to.
pub(crate) trait Sink: Send + Unpin + 'static {
    type Error: From<Error> + Send;

    fn push(&mut self, chunk: Bytes) -> impl Future<Output = Result<(), Self::Error>>;
}

/// Moves all of `source` into `sink` and hands the sink back. Dropping the future stops both ends.
pub(crate) async fn join<S: Source, K: Sink>(
    runtime: &Runtime,
    source: S,
    sink: K,
    progress: Option<Progress>,
) -> Result<K, K::Error> {
    let (done, outcome) = oneshot::channel();
    let unit = Unit {
        source: Some(source),
        sink: Some(sink),
        buffer: VecDeque::with_capacity(SLOTS),
        exhausted: false,
        moved: ByteSize(0),
        progress,
        done: Some(done),
    };
    let _unit = Owned::start(runtime, unit);
    outcome.await.map_err(|_| closed())?
}

/// Each end is absent while it is at work.
struct Unit<S, K: Sink> {
    source: Option<S>,
    sink: Option<K>,
    buffer: VecDeque<Bytes>,
    exhausted: bool,
    moved: ByteSize,
    progress: Option<Progress>,
    done: Option<oneshot::Sender<Result<K, K::Error>>>,
}

impl<S: Source, K: Sink> Actor for Unit<S, K> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.advance(context);
    }
}

impl<S: Source, K: Sink> Unit<S, K> {
    fn advance(&mut self, context: &mut Context<Self>) {
        if let Some(sink) = self.sink.take() {
            match self.buffer.pop_front() {
                Some(chunk) => self.drain(sink, chunk, context),
                None if self.exhausted => self.finish(Ok(sink), context),
                None => self.sink = Some(sink),
            }
        }
        if let Some(source) = self.source.take_if(|_| self.buffer.len() < SLOTS) {
            self.fill(source, context);
        }
    }

    fn fill(&mut self, mut source: S, context: &mut Context<Self>) {
        let pulled = async move { (source.pull().await, source) };
        context.spawn(pulled.into_actor(self).map(|(chunk, source), unit, context| {
            match chunk {
                Ok(Some(chunk)) => {
                    unit.buffer.push_back(chunk);
                    unit.source = Some(source);
                }
                Ok(None) => unit.exhausted = true,
                Err(error) => return unit.finish(Err(error.into()), context),
            }
            unit.advance(context);
        }));
    }

    fn drain(&mut self, mut sink: K, chunk: Bytes, context: &mut Context<Self>) {
        let size = ByteSize(chunk.len() as u64);
        let pushed = async move { sink.push(chunk).await.map(|()| sink) };
        context.spawn(pushed.into_actor(self).map(move |sink, unit, context| match sink {
            Ok(sink) => {
                unit.moved += size;
                if let Some(progress) = &unit.progress {
                    progress(unit.moved);
                }
                unit.sink = Some(sink);
                unit.advance(context);
            }
            Err(error) => unit.finish(Err(error), context),
        }));
    }

    fn finish(&mut self, outcome: Result<K, K::Error>, context: &mut Context<Self>) {
        if let Some(done) = self.done.take() {
            drop(done.send(outcome));
        }
        context.stop();
    }
}
