//! One typed address for an actor, in this process or another.

use std::fmt;
use std::time::Duration;

use cadmus_protocol::{ActorRef, Component, Error, Message, Result};

use crate::transport::{Frame, Request};
use crate::{Caller, Runtime, route};

const DEFAULT_DEADLINE: Duration = Duration::from_secs(5);

/// Sends messages to one actor of kind `C`.
pub struct Address<C: Component> {
    runtime: Runtime,
    actor: ActorRef<C>,
    deadline: Duration,
}

impl Runtime {
    /// The address of `actor`. Nothing is checked until a message is sent.
    pub fn address<C: Component>(&self, actor: impl Into<ActorRef<C>>) -> Address<C> {
        Address { runtime: self.clone(), actor: actor.into(), deadline: DEFAULT_DEADLINE }
    }
}

impl<C: Component> Address<C> {
    /// The same address with another time to wait for each reply, in place of 5 s.
    #[must_use]
    pub fn within(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// The actor that this reaches.
    pub fn actor(&self) -> ActorRef<C> {
        self.actor
    }

    /// Sends `message`, at most once, when the future is first polled.
    ///
    /// At the deadline, or if the future is dropped, whatever is still unsent is discarded and the receiver is
    /// told. Messages that are in flight together may arrive in any order.
    pub fn send<M: Message<To = C>>(
        &self,
        message: M,
    ) -> impl Future<Output = Result<M::Reply>> + Send + 'static + use<C, M> {
        let Self { runtime, actor, deadline } = self.clone();
        async move {
            tokio::time::timeout(deadline, exchange(&runtime, actor, message))
                .await
                .unwrap_or_else(|_| Err(Error::TimedOut { peer: actor.peer, message: M::NAME.into() }))
        }
    }
}

async fn exchange<M: Message>(runtime: &Runtime, to: ActorRef<M::To>, message: M) -> Result<M::Reply> {
    let no_actor = || Error::NoSuchActor { peer: to.peer, message: M::NAME.into() };
    if to.peer == runtime.peer() {
        route::allow::<M>(runtime.role())?;
        let from = Caller { peer: to.peer, role: runtime.role() };
        let answer =
            runtime.registry().typed_route::<M>(to.actor).ok_or_else(no_actor)?.call(message, from)?;
        return answer.await;
    }
    let traffic = message.traffic();
    let needs = message.needs();
    let request = Request { tag: M::TAG, actor: to.actor, traffic, needs, frame: Frame::request(message)? };
    let (frame, link) = runtime.transport().request(to.peer, request).await?;
    match frame.into_reply::<M>().inspect_err(|error| link.reject(error))? {
        // The receiver knows an unregistered message only by its number.
        Err(Error::NoSuchActor { peer, message }) if peer == to.peer && message == M::TAG.to_string() => {
            Err(no_actor())
        }
        reply => reply,
    }
}

impl<C: Component> Clone for Address<C> {
    fn clone(&self) -> Self {
        Self { runtime: self.runtime.clone(), actor: self.actor, deadline: self.deadline }
    }
}

impl<C: Component> fmt::Debug for Address<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.actor.fmt(f)
    }
}
