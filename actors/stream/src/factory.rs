//! The stream control factory: makes an agent for each stream.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use actix::{Actor, AsyncContext, Context, Handler};
use cadmus_client::Client;
use cadmus_protocol::messages::stream::{self, Admit, Close, OpenStream, Pause, Rejoin, RejoinServer, Start};
use cadmus_protocol::{ActorId, ActorRef, BlockNo, Error, Pacing, Peer, Result, Timing};
use cadmus_runtime::{Call, Place, Runtime};

use crate::StartLimit;
use crate::agent::StreamAgent;
use crate::limiter::PlanningLimiter;
use crate::negotiation::Negotiator;
use crate::slots::{AgentCounts, AgentSlot};

/// Starts this node's stream control factory. Its agents read timetables through `client`.
pub fn start_factory(runtime: &Runtime, client: Client, start_limit: StartLimit) -> Result<()> {
    let factory = runtime.supervise(Place::Control, move |_| StreamFactory {
        client: client.clone(),
        start_limit,
        counts: Rc::default(),
        limiter: Rc::new(PlanningLimiter::new(client.runtime().workers("planning", 1))),
    });
    runtime
        .expose::<stream::StreamFactory, _>(ActorId::SOLE, &factory)
        .takes::<OpenStream>()
        .register()?
        .keep();
    Ok(())
}

struct StreamFactory {
    client: Client,
    start_limit: StartLimit,
    limiter: Rc<PlanningLimiter>,
    counts: Rc<RefCell<AgentCounts>>,
}

impl Actor for StreamFactory {
    type Context = Context<Self>;
}

impl Handler<Call<OpenStream>> for StreamFactory {
    type Result = Result<ActorRef<stream::StreamAgent>>;

    fn handle(&mut self, call: Call<OpenStream>, _: &mut Context<Self>) -> Self::Result {
        let OpenStream { stream, title, relayed } = call.message;
        let viewer = call.from.peer;
        let runtime = self.client.runtime();
        let map = self.client.map();
        if map.nodes.is_empty() || !runtime.clock().is_synchronised() {
            return Err(Error::Unavailable(format!("{} is still starting", runtime.peer())));
        }
        if relayed && !matches!(viewer, Peer::Node(_)) {
            return Err(Error::invalid("only a node can relay a stream"));
        }
        // The title comes from the client and cannot be trusted. No timetable takes more than five bytes for a block.
        let longest = 5 * u64::from(title.data.block_count().min(BlockNo::LIMIT)) + 16;
        if matches!(title.media.as_ref().map(|media| &media.timing), Some(Timing::Indexed { timetable_size, .. }) if timetable_size.0 > longest)
        {
            return Err(Error::invalid("the title's timetable is too long for its blocks"));
        }
        let slot = AgentSlot::take(&self.counts, viewer).ok_or(Error::Overloaded(runtime.peer()))?;
        let pacing =
            Pacing { cycle: map.cycle, copies: title.data.layout.copies(), relayed, mid_block: false };
        let negotiator = Negotiator {
            client: self.client.clone(),
            stream,
            title,
            sink: ActorRef::new(viewer, stream.into()),
            pacing,
            limiter: self.limiter.clone(),
            start_limit: self.start_limit,
            is_new: Cell::new(false),
        };

        let id = ActorId(runtime.random());
        let context = Context::<StreamAgent>::new();
        let exposure = runtime.expose::<stream::StreamAgent, _>(id, &context.address()).capacity(8);
        let registration = exposure
            .takes::<Admit>()
            .takes::<Start>()
            .takes::<Pause>()
            .takes::<Rejoin>()
            .takes::<RejoinServer>()
            .takes::<Close>()
            .register()?;
        context.run(StreamAgent::new(negotiator, registration, slot));
        Ok(ActorRef::new(runtime.peer(), id))
    }
}
