//! Blocks that servers push by a read table: the reader's end of a stream's actor.

use std::time::Duration;

use actix::Addr;
use bytes::Bytes;
use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::messages::stream::{ClientPart, Deliver};
use cadmus_protocol::{ByteSize, Result, Step};
use cadmus_runtime::{Place, Registration};
use tokio::sync::{oneshot, watch};

use crate::Client;
use crate::client::closed;
use crate::stream::actor::{FromReader, StreamActor, StreamParts};
use crate::stream::report::StreamStatus;
use crate::stream::state::{BlockOrder, Chunk, Command};
use crate::stream::title::Title;

/// How long a gateway waits for its link before it asks again, in the slack.
const LINK_DEADLINE: Duration = Duration::from_secs(600);

/// Dropping it closes the stream.
pub(crate) struct ScheduledSource {
    client: Client,
    actor: Addr<StreamActor>,
    status: watch::Receiver<StreamStatus>,
    _registration: Registration,
}

/// Bytes that are ready for the reader.
pub(crate) struct Passed {
    pub(crate) data: Bytes,
    /// Whether they came in time and the gateway's link made them late.
    pub(crate) held_up: bool,
}

impl ScheduledSource {
    /// A stream that its first [`Command::Seek`] will admit.
    pub(crate) fn start(client: &Client, title: Title, read_ahead: bool) -> Result<Self> {
        let stream = client.new_stream_id();
        let (publisher, status) = watch::channel(StreamStatus::default());
        let guard = client.shutdown_guard();
        let parts =
            StreamParts { client: client.clone(), stream, title, read_ahead, status: publisher, guard };
        // In a gateway a block is checked by the thread that encrypts it, so it is fetched from memory only once.
        let place = if client.relayed { Place::Here } else { Place::Data };
        let actor = client.runtime().start_actor(place, |context| StreamActor::new(parts, context));
        let exposure = client.runtime().expose::<ClientPart, _>(stream.into(), &actor).takes::<Deliver>();
        let close = |_: &_| actor.do_send(FromReader::Command(Command::Close, oneshot::channel().0));
        let _registration = exposure.register().inspect_err(close)?;
        Ok(Self { client: client.clone(), actor, status, _registration })
    }

    /// Sends `command` at once. It is carried out even if the reply is dropped.
    pub(crate) fn send(&self, command: Command) -> oneshot::Receiver<Result<()>> {
        let (reply, answer) = oneshot::channel();
        self.actor.do_send(FromReader::Command(command, reply));
        answer
    }

    /// Waits for the bytes at `offset` and, in a gateway, for their turn on the link.
    pub(crate) fn take(&self, offset: u64) -> impl Future<Output = Result<Passed>> + use<> {
        let (reply, chunk) = oneshot::channel();
        self.actor.do_send(FromReader::Take(offset, reply));
        let client = self.client.clone();
        async move {
            let Chunk { data, claim, due } = chunk.await.map_err(|_| closed())??;
            if !client.relayed {
                return Ok(Passed { data, held_up: false });
            }
            let turn = |claim| client.await_link(ByteSize(data.len() as u64), claim, LINK_DEADLINE);
            if turn(claim).await.is_err() {
                turn(Claim::Slack(Urgency::Prompt)).await?;
            }
            let is_opening = matches!(claim, Claim::Opening { .. });
            let held_up = !is_opening && due.is_some_and(|due| client.runtime().clock().now() > due);
            client.report_late(held_up.into());
            Ok(Passed { data, held_up })
        }
    }

    /// The reader has consumed all before `offset`, and for now waits for nothing.
    pub(crate) fn rest(&self, offset: u64) {
        self.actor.do_send(FromReader::Rest(offset));
    }

    /// The block of `step` in `order`, if the buffer holds it.
    pub(crate) async fn peek(&self, order: &BlockOrder, step: Step) -> Option<Bytes> {
        let (reply, block) = oneshot::channel();
        self.actor.do_send(FromReader::Peek(order.clone(), step, reply));
        block.await.ok()?
    }

    /// How long the schedule still keeps the reader waiting.
    pub(crate) fn starts_in(&self) -> Duration {
        self.status()
            .starts_at
            .map_or(Duration::ZERO, |start| start.since(self.client.runtime().clock().now()))
    }

    pub(crate) fn status(&self) -> StreamStatus {
        *self.status.borrow()
    }
}

impl Drop for ScheduledSource {
    fn drop(&mut self) {
        self.send(Command::Close);
    }
}
