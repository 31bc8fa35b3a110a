//! One request and its reply on one QUIC stream, from both ends.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cadmus_protocol::{ActorId, Capabilities, Error, Peer, Result, Tag, Traffic};
use quinn::{RecvStream, SendStream, VarInt, WriteError};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::frame::{self, Frame, Lengths, ReadError};
use super::link::{Link, cause_of_loss, explain};
use super::rate_limit::{CONNECTION_RATE, RateLimiter};
use super::{SHUT_DOWN, Transport};
use crate::lock;
use crate::quota::Permit;
use crate::route::Serving;

/// How long a request may take to arrive, and a reply to leave.
const TRANSFER_DEADLINE: Duration = Duration::from_secs(30);
/// Frames up to this size are bounded by the number of streams alone, so that large ones cannot shut them out.
const SMALL_FRAME: usize = 4096;

pub(crate) struct Request {
    pub(crate) tag: Tag,
    pub(crate) actor: ActorId,
    pub(crate) traffic: Traffic,
    pub(crate) needs: Capabilities,
    pub(crate) frame: Frame,
}

/// Resets its stream when dropped. quinn would finish it instead, and go on sending what nobody waits for.
struct Output(SendStream);

impl Output {
    async fn write(
        &mut self,
        frame: Frame,
        target: Option<(Tag, ActorId)>,
        priority: i32,
    ) -> Result<(), WriteError> {
        let stream = &mut self.0;
        stream.set_priority(priority)?;
        stream.write_all_chunks(&mut frame.into_chunks(target)).await?;
        Ok(stream.finish()?)
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        let _ = self.0.reset(VarInt::from_u32(0));
    }
}

impl Transport {
    /// Sends `request` from the network thread. The reply comes with the link that it came on.
    pub(crate) async fn request(
        self: &Arc<Self>,
        peer: Peer,
        request: Request,
    ) -> Result<(Frame, Arc<Link>)> {
        request.frame.check(self.own.role)?;
        let transport = Arc::clone(self);
        let exchange = async move {
            let link = transport.link(peer).await?;
            transport.check_needs(&link, request.needs).await?;
            Ok((transport.ask(&link, request).await?, link))
        };
        self.on_network_thread(peer, exchange).await
    }

    pub(crate) async fn capabilities(self: &Arc<Self>, peer: Peer) -> Result<Capabilities> {
        if peer == self.own.peer {
            return Ok(self.capabilities);
        }
        let transport = Arc::clone(self);
        self.on_network_thread(
            peer,
            async move { transport.capabilities_on(&*transport.link(peer).await?).await },
        )
        .await
    }

    /// Runs an `exchange` with `peer`, for as long as the caller waits for it.
    async fn on_network_thread<T: Send + 'static>(
        &self,
        peer: Peer,
        exchange: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (mut reply, answer) = oneshot::channel();
        self.network.spawn(async move {
            tokio::select! {
                biased;
                () = reply.closed() => {}
                outcome = exchange => drop(reply.send(outcome)),
            }
        });
        answer.await.unwrap_or_else(|_| Err(Error::Unreachable { peer, cause: SHUT_DOWN.into() }))
    }

    /// Answers the requests that come on `link`, until it closes.
    pub(super) async fn serve(self: Arc<Self>, link: Arc<Link>, certificate_limiter: RateLimiter) {
        let is_client = matches!(link.remote.peer, Peer::Client(_));
        let own_limiter = is_client.then(|| RateLimiter::new(CONNECTION_RATE));
        let error = loop {
            let (output, input) = match link.connection.accept_bi().await {
                Ok(stream) => stream,
                Err(error) => break error,
            };
            if let Some(own_limiter) = &own_limiter {
                for limiter in [own_limiter, &certificate_limiter, &self.client_limiter] {
                    limiter.turn().await;
                }
            }
            // A closed connection still yields the streams that had arrived.
            if let Some(error) = link.connection.close_reason() {
                break error;
            }
            self.network.spawn(Arc::clone(&self).answer(
                Arc::clone(&link),
                own_limiter.clone(),
                output,
                input,
            ));
        };
        tracing::debug!(peer = %link.remote.peer, cause = explain(&error), "disconnected");
        lock(&self.peers).lost(&link, &error, Instant::now());
    }

    async fn answer(
        self: Arc<Self>,
        link: Arc<Link>,
        limiter: Option<RateLimiter>,
        output: SendStream,
        input: RecvStream,
    ) {
        let ended = output.stopped();
        let mut output = Output(output);
        let work = async {
            let (frame, traffic, ticket) =
                match timeout(TRANSFER_DEADLINE, self.receive(&link, limiter.clone(), input)).await {
                    Ok(Ok(Ok((serving, _memory)))) => {
                        let (frame, ticket) = serving.reply.await;
                        (frame, serving.traffic, Some(ticket))
                    }
                    Ok(Ok(Err(refusal))) => (Frame::failure(refusal), Traffic::Control, None),
                    Ok(Err(ReadError::Malformed(error))) => return link.reject(&error),
                    Ok(Err(ReadError::Broken(_))) | Err(_) => return,
                };
            let frame = frame.check(self.own.role).map_or_else(Frame::failure, |()| frame);
            // Replies take no turn on the link, so a long one counts as several of the client's requests.
            if let Some(limiter) = limiter {
                limiter.take(
                    (frame.encoded_len() as u64 / self.reply_bytes_a_turn.load(Ordering::Relaxed)) as u32,
                    Instant::now(),
                );
            }
            if let Ok(Ok(())) =
                timeout(TRANSFER_DEADLINE, output.write(frame, None, link.priority(traffic))).await
            {
                // Until the reply is acknowledged, the requester can still give up and have it discarded.
                drop(ticket);
                sleep(TRANSFER_DEADLINE).await;
            }
        };
        tokio::select! {
            biased;
            _ = ended => {}
            () = work => {}
        }
    }

    /// Reads a request and hands it to its actor. A refusal comes before anything is allocated, if it can.
    async fn receive(
        &self,
        link: &Link,
        limiter: Option<RateLimiter>,
        mut input: RecvStream,
    ) -> Result<Result<(Serving, Option<Permit>)>, ReadError> {
        let from = link.remote;
        let (tag, actor) = frame::read_target(&mut input).await?;
        let lengths = Lengths::read(&mut input, from.role).await?;
        let admitted = || {
            let missing = || Error::NoSuchActor { peer: self.own.peer, message: tag.to_string() };
            let route = self.registry.route(tag, actor).ok_or_else(missing)?;
            route.allow(from.role)?;
            Ok((route, self.reserve(from.peer, lengths)?))
        };
        let (route, memory) = match admitted() {
            Ok(admitted) => admitted,
            Err(refusal) => return Ok(Err(refusal)),
        };
        if let Some(limiter) = limiter {
            // Decoding costs by the byte, so a long message delays its sender's next ones.
            limiter.take((lengths.encoded / SMALL_FRAME) as u32, Instant::now());
        }
        match route.serve(Frame::read(&mut input, lengths).await?, from) {
            Err(error @ Error::Malformed(_)) => Err(ReadError::Malformed(error)),
            served => Ok(served.map(|serving| (serving, memory))),
        }
    }

    /// Counts a frame against its sender's memory before any is allocated for it.
    fn reserve(&self, sender: Peer, lengths: Lengths) -> Result<Option<Permit>> {
        let size = lengths.encoded + lengths.payload;
        (size > SMALL_FRAME)
            .then(|| self.memory.take(sender, size).ok_or(Error::Overloaded(self.own.peer)))
            .transpose()
    }

    pub(super) async fn ask(&self, link: &Link, request: Request) -> Result<Frame> {
        let peer = link.remote.peer;
        let unreachable = |cause| Error::Unreachable { peer, cause };
        let failed = |error| match error {
            ReadError::Malformed(error) => {
                link.reject(&error);
                error
            }
            ReadError::Broken(error) => {
                unreachable(cause_of_loss(&link.connection).unwrap_or_else(|| error.to_string()))
            }
        };
        let (output, mut input) =
            link.connection.open_bi().await.map_err(|error| unreachable(explain(&error)))?;
        let mut output = Output(output);
        // A receiver that refuses a request stops reading it and still replies. Any other failure shows in the read.
        let _ = output
            .write(request.frame, Some((request.tag, request.actor)), link.priority(request.traffic))
            .await;
        let lengths = Lengths::read(&mut input, link.remote.role).await.map_err(failed)?;
        let _memory =
            self.reserve(peer, lengths).map_err(|_| unreachable("there is no room for its reply".into()))?;
        Frame::read(&mut input, lengths).await.map_err(failed)
    }
}
