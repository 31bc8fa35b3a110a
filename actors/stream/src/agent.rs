//! The stream control agent: the actor that a client talks to about one stream.

use std::rc::Rc;
use std::time::Duration;

use actix::{
    Actor, ActorContext, ActorFutureExt, AsyncContext, AtomicResponse, Context, Handler, SpawnHandle,
    WrapFuture,
};
use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::messages::stream::{Admit, Close, Pause, Rejoin, RejoinServer, Rejoined, Start};
use cadmus_protocol::{Error, Message, NodeId, Result, StreamPlan};
use cadmus_runtime::{Call, Registration};

use crate::negotiation::Negotiator;
use crate::slots::AgentSlot;

/// An agent stops after this long without a message. Its client then makes another when it needs one.
const IDLE: Duration = Duration::from_secs(30);

/// Takes one stream's requests, one at a time.
pub(crate) struct StreamAgent {
    negotiator: Rc<Negotiator>,
    /// The admission that waits for its commit, and the nodes that hold it.
    prepared: Option<(Attempt, Vec<NodeId>)>,
    idle_timer: SpawnHandle,
    _registration: Registration,
    _slot: AgentSlot,
}

impl StreamAgent {
    pub(crate) fn new(negotiator: Negotiator, registration: Registration, slot: AgentSlot) -> Self {
        Self {
            negotiator: Rc::new(negotiator),
            prepared: None,
            idle_timer: SpawnHandle::default(),
            _registration: registration,
            _slot: slot,
        }
    }

    fn restart_idle_timer(&mut self, context: &mut Context<Self>) {
        context.cancel_future(self.idle_timer);
        self.idle_timer = context.run_later(IDLE, |_, context| context.stop());
    }

    /// Runs `work` for the stream's own client, and then `finish` on the agent.
    fn serve<M: Message, T: 'static>(
        &mut self,
        call: Call<M>,
        context: &mut Context<Self>,
        work: impl AsyncFnOnce(&Negotiator, M) -> Result<T> + 'static,
        finish: impl FnOnce(&mut Self, &mut Context<Self>, T) -> M::Reply + 'static,
    ) -> AtomicResponse<Self, Result<M::Reply>> {
        self.restart_idle_timer(context);
        let negotiator = Rc::clone(&self.negotiator);
        let outcome = async move {
            if call.from.peer != negotiator.sink.peer {
                return Err(Error::UnknownStream(negotiator.stream));
            }
            work(&negotiator, call.message).await
        };
        AtomicResponse::new(Box::pin(
            outcome.into_actor(self).map(|outcome, agent, context| Ok(finish(agent, context, outcome?))),
        ))
    }
}

impl Actor for StreamAgent {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.restart_idle_timer(context);
    }
}

impl Handler<Call<Admit>> for StreamAgent {
    type Result = AtomicResponse<Self, Result<StreamPlan>>;

    fn handle(&mut self, call: Call<Admit>, context: &mut Context<Self>) -> Self::Result {
        let attempt = call.message.attempt;
        self.serve(call, context, Negotiator::prepare, move |agent, _, (plan, nodes)| {
            agent.prepared = Some((attempt, nodes));
            plan
        })
    }
}

impl Handler<Call<Start>> for StreamAgent {
    type Result = AtomicResponse<Self, Result<Vec<NodeId>>>;

    fn handle(&mut self, call: Call<Start>, context: &mut Context<Self>) -> Self::Result {
        let prepared = self.prepared.clone().filter(|(attempt, _)| *attempt == call.message.attempt);
        let commit = async move |negotiator: &Negotiator, _| {
            let (attempt, nodes) = prepared.ok_or(Error::UnknownStream(negotiator.stream))?;
            negotiator.commit(attempt, &nodes).await
        };
        self.serve(call, context, commit, |agent, _, dropped| {
            agent.prepared = None;
            dropped
        })
    }
}

impl Handler<Call<Pause>> for StreamAgent {
    type Result = AtomicResponse<Self, Result<()>>;

    fn handle(&mut self, call: Call<Pause>, context: &mut Context<Self>) -> Self::Result {
        let hold = async |negotiator: &Negotiator, pause: Pause| {
            negotiator.hold(pause.attempt).await;
            Ok(())
        };
        self.serve(call, context, hold, |_, _, ()| ())
    }
}

impl Handler<Call<Rejoin>> for StreamAgent {
    type Result = AtomicResponse<Self, Result<Rejoined>>;

    fn handle(&mut self, call: Call<Rejoin>, context: &mut Context<Self>) -> Self::Result {
        self.serve(call, context, Negotiator::rejoin, |_, _, rejoined| rejoined)
    }
}

impl Handler<Call<RejoinServer>> for StreamAgent {
    type Result = AtomicResponse<Self, Result<Option<u32>>>;

    fn handle(&mut self, call: Call<RejoinServer>, context: &mut Context<Self>) -> Self::Result {
        self.serve(call, context, Negotiator::rejoin_server, |_, _, from_slot| from_slot)
    }
}

impl Handler<Call<Close>> for StreamAgent {
    type Result = AtomicResponse<Self, Result<()>>;

    fn handle(&mut self, call: Call<Close>, context: &mut Context<Self>) -> Self::Result {
        let release = async |negotiator: &Negotiator, Close| {
            negotiator.release().await;
            Ok(())
        };
        self.serve(call, context, release, |_, context, ()| context.stop())
    }
}
