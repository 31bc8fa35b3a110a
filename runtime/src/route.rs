//! The route from one message type to one actor, which local and remote senders share.

use std::any::Any;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use cadmus_protocol::{Error, Message, Peer, Result, Role, StreamId, Traffic};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tracing::Span;

use crate::executor::Executor;
use crate::quota::Quota;
use crate::transport::Frame;
use crate::{Call, Caller, Ticket};

/// A handler's reply, or nothing if its actor stopped first.
type Pending<T> = BoxFuture<'static, Option<Result<T>>>;

/// Puts a call in a mailbox, unless the mailbox is closed.
pub(crate) type Deliver<M> = Box<dyn Fn(Call<M>) -> Option<Pending<<M as Message>::Reply>> + Send + Sync>;

/// A route as the transport sees it, without its message type.
pub(crate) trait Route: Any + Send + Sync {
    fn allow(&self, role: Role) -> Result<()>;
    /// Decodes and delivers a request. Only a frame that cannot be decoded is [`Error::Malformed`].
    fn serve(&self, frame: Frame, from: Caller) -> Result<Serving>;
}

/// A remote request that is with its actor.
pub(crate) struct Serving {
    pub(crate) traffic: Traffic,
    /// The reply, with the ticket that must be held while it is written.
    pub(crate) reply: BoxFuture<'static, (Frame, Ticket)>,
}

pub(crate) struct TypedRoute<M: Message> {
    pub(crate) peer: Peer,
    pub(crate) executor: Executor,
    pub(crate) quota: Quota,
    pub(crate) deliver: Deliver<M>,
}

impl<M: Message> TypedRoute<M> {
    pub(crate) fn call(&self, message: M, from: Caller) -> Result<PendingReply<M>> {
        let permit = self.quota.take(from.peer, 1).ok_or(Error::Overloaded(self.peer))?;
        let ticket = Ticket::new(permit, span(M::NAME, message.stream(), from.peer));
        let pending = (self.deliver)(Call::new(message, from, ticket.clone()))
            .ok_or_else(|| Error::NoSuchActor { peer: self.peer, message: M::NAME.into() })?;
        Ok(PendingReply { pending: Some(pending), ticket, peer: self.peer, executor: self.executor.clone() })
    }
}

fn span(name: &'static str, stream: Option<StreamId>, from: Peer) -> Span {
    let Some(stream) = stream else { return Span::none() };
    let span = tracing::info_span!(parent: None, "call", name, %stream, %from);
    tracing::trace!(parent: &span, "received");
    span
}

pub(crate) fn allow<M: Message>(role: Role) -> Result<()> {
    if M::SENDERS.contains(role) { Ok(()) } else { Err(Error::Forbidden { role, message: M::NAME.into() }) }
}

impl<M: Message> Route for TypedRoute<M> {
    fn allow(&self, role: Role) -> Result<()> {
        allow::<M>(role)
    }

    fn serve(&self, frame: Frame, from: Caller) -> Result<Serving> {
        let message: M = frame.into_request()?;
        let traffic = message.traffic();
        let mut answer = self.call(message, from)?;
        let reply = async move { (Frame::reply::<M>((&mut answer).await), answer.ticket.clone()) };
        Ok(Serving { traffic, reply: reply.boxed() })
    }
}

/// Waits for a handler's reply. Dropping it abandons the call.
pub(crate) struct PendingReply<M: Message> {
    pending: Option<Pending<M::Reply>>,
    ticket: Ticket,
    peer: Peer,
    executor: Executor,
}

impl<M: Message> Future for PendingReply<M> {
    type Output = Result<M::Reply>;

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(pending) = &mut self.pending else { return Poll::Pending };
        let reply = ready!(pending.poll_unpin(task));
        self.pending = None;
        Poll::Ready(reply.unwrap_or_else(|| {
            let cause = format!("its actor stopped before it answered {}", M::NAME);
            Err(Error::Unreachable { peer: self.peer, cause })
        }))
    }
}

impl<M: Message> Drop for PendingReply<M> {
    fn drop(&mut self) {
        let Some(pending) = self.pending.take() else { return };
        self.ticket.abandon();
        // A handler that has dropped its ticket may still be running. Keep counting it against the quota, or a sender
        // could queue unlimited work by giving up and sending again.
        if self.ticket.is_last() {
            let ticket = self.ticket.clone();
            self.executor.spawn(pending.map(|_| drop(ticket)));
        }
    }
}
