//! A message as its handler sees it.

use std::sync::Arc;

use actix::ResponseFuture;
use cadmus_protocol::{Error, Message, Peer, Result, Role};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span};

use crate::quota::Permit;

/// A message with its sender, whose role has been checked.
///
/// A call whose sender gives up while it is in the mailbox never reaches the handler. After that, a future
/// made with [`answer`](Self::answer) is dropped, and any other runs to its end.
#[derive(Debug)]
pub struct Call<M> {
    /// The message.
    pub message: M,
    /// Who sent it.
    pub from: Caller,
    ticket: Ticket,
}

/// The sender of a message, as its certificate shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller {
    /// The process.
    pub peer: Peer,
    /// What it may do.
    pub role: Role,
}

impl<M: Message> actix::Message for Call<M> {
    type Result = Result<M::Reply>;
}

impl<M: Message> Call<M> {
    pub(crate) fn new(message: M, from: Caller, ticket: Ticket) -> Self {
        Self { message, from, ticket }
    }

    /// A handle to keep beside queued work, which tells whether the sender still waits.
    pub fn ticket(&self) -> Ticket {
        self.ticket.clone()
    }

    /// Answers with a future that runs in the call's span and is dropped if the sender gives up.
    pub fn answer<F>(self, work: impl FnOnce(M, Caller) -> F) -> ResponseFuture<Result<M::Reply>>
    where
        F: Future<Output = Result<M::Reply>> + 'static,
    {
        let Self { message, from, ticket } = self;
        let work = ticket.span().in_scope(|| work(message, from)).instrument(ticket.span().clone());
        Box::pin(async move {
            tokio::select! {
                biased;
                () = ticket.abandoned() => Err(Error::Unavailable(format!("the sender gave up on {}", M::NAME))),
                reply = work => reply,
            }
        })
    }
}

/// A call's share of its actor's capacity, which is held until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Ticket(Arc<TicketState>);

#[derive(Debug)]
struct TicketState {
    _permit: Permit,
    abandoned: CancellationToken,
    span: Span,
}

impl Ticket {
    pub(crate) fn new(permit: Permit, span: Span) -> Self {
        Self(Arc::new(TicketState { _permit: permit, abandoned: CancellationToken::new(), span }))
    }

    /// Whether the sender has given up or is gone.
    pub fn is_abandoned(&self) -> bool {
        self.0.abandoned.is_cancelled()
    }

    /// Waits until the sender gives up or is gone. For a call that was answered, that is never.
    pub async fn abandoned(&self) {
        self.0.abandoned.cancelled().await;
    }

    /// The span that names the message, its sender and its stream. It is disabled if there is no stream.
    pub fn span(&self) -> &Span {
        &self.0.span
    }

    pub(crate) fn abandon(&self) {
        self.0.abandoned.cancel();
    }

    pub(crate) fn is_last(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }
}
