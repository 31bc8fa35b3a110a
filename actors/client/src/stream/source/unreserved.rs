//! The client part that gathers an object's blocks with no deadline.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture};
use bytes::Bytes;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Block, BlockNo, ByteSize, Result, StripedObject};
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::Client;
use crate::client::STORAGE_DEADLINE;
use crate::client::closed;
use crate::unit::Owned;
use crate::unit::Window;

/// A range of one object's bytes, arriving in order.
pub(crate) struct UnreservedSource {
    part: Owned<Fetcher>,
    /// Bounded by the fetcher's window, which counts a block until it is taken from here.
    blocks: mpsc::UnboundedReceiver<Result<Block>>,
    object: Arc<StripedObject>,
    left: Range<u64>,
    failure: Option<cadmus_protocol::Error>,
}

impl UnreservedSource {
    /// `range` must lie within the object.
    pub(crate) fn start(client: &Client, object: StripedObject, range: Range<u64>, urgency: Urgency) -> Self {
        let first = object.block_size.block_at(range.start);
        let end = if range.is_empty() { first } else { object.block_size.block_at(range.end - 1).next() };
        let (output, blocks) = mpsc::unbounded_channel();
        let object = Arc::new(object);
        let fetcher = Fetcher {
            client: client.clone(),
            window: Window::for_reading(&object, client.map().cycle),
            object: object.clone(),
            urgency,
            unasked: first..end,
            next_out: first,
            arrived: BTreeMap::new(),
            last_arrival: Instant::now(),
            output,
        };
        Self { part: Owned::start(client.runtime(), fetcher), blocks, object, left: range, failure: None }
    }

    /// The next bytes, or nothing at the end. It is cancel-safe, and a failure is final.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        if self.left.is_empty() {
            return Ok(None);
        }
        let block = self.blocks.recv().await.unwrap_or_else(|| Err(closed()));
        let block = block.inspect_err(|error| self.failure = Some(error.clone()))?;
        self.part.address.do_send(Taken(block.size()));
        let span = self.object.span(block.number);
        let wanted = self.left.start..self.left.end.min(span.end);
        self.left.start = wanted.end;
        Ok(Some(block.data.slice((wanted.start - span.start) as usize..(wanted.end - span.start) as usize)))
    }

    /// The bytes that are still to come.
    pub(crate) fn left(&self) -> Range<u64> {
        self.left.clone()
    }
}

struct Fetcher {
    client: Client,
    object: Arc<StripedObject>,
    urgency: Urgency,
    window: Window,
    unasked: Range<BlockNo>,
    next_out: BlockNo,
    /// Blocks that overtook an earlier one.
    arrived: BTreeMap<BlockNo, Result<Block>>,
    last_arrival: Instant,
    output: mpsc::UnboundedSender<Result<Block>>,
}

impl Actor for Fetcher {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.fill_window(context);
    }
}

impl Fetcher {
    fn fill_window(&mut self, context: &mut Context<Self>) {
        while !self.unasked.is_empty() && self.window.admits(self.object.size_of(self.unasked.start)) {
            let block = self.unasked.start;
            self.unasked.start = block.next();
            self.window.take(self.object.size_of(block));
            self.ask(block, context);
        }
    }

    fn ask(&mut self, block: BlockNo, context: &mut Context<Self>) {
        let client = self.client.clone();
        let object = self.object.clone();
        let urgency = self.urgency;
        let usual = self.window.latency();
        let asked = Instant::now();
        let read = async move { client.read_either_copy(&object, block, urgency, usual).await };
        context.spawn(read.into_actor(self).map(move |result, part, context| {
            part.window.observe(asked.elapsed());
            match &result {
                Ok(_) => part.last_arrival = Instant::now(),
                // It timed out behind this reader's other blocks, on a node that has become busy.
                Err(_) if asked.elapsed() >= STORAGE_DEADLINE && part.last_arrival > asked => {
                    return part.ask(block, context);
                }
                Err(_) => part.unasked.end = part.unasked.start,
            }
            part.arrived.insert(block, result);
            while let Some(result) = part.arrived.remove(&part.next_out) {
                part.next_out = part.next_out.next();
                drop(part.output.send(result));
            }
        }));
    }
}

/// The reader has taken a block of this size.
struct Taken(ByteSize);

impl actix::Message for Taken {
    type Result = ();
}

impl Handler<Taken> for Fetcher {
    type Result = ();

    fn handle(&mut self, Taken(size): Taken, context: &mut Context<Self>) {
        self.window.release(size);
        self.fill_window(context);
    }
}
