//! The stream control factory: makes agents, and bounds how many there are.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use actix::{Actor, AsyncContext, Context, Handler};
use cadmus_client::Client;
use cadmus_protocol::messages::stream::{self, Admit, Close, OpenStream, Pause, Rejoin, RejoinServer, Start};
use cadmus_protocol::{ActorId, ActorRef, BlockNo, Error, Pacing, Peer, Result, Timing};
use cadmus_runtime::{Call, Place, Runtime};

use crate::agent::StreamAgent;
use crate::desk::Desk;
use crate::negotiation::Negotiator;

/// The most agents that one factory runs.
const MAX_AGENTS: usize = 65_536;
/// The most that it runs for one client, so that none can shut the others out.
const MAX_AGENTS_OF_ONE: usize = 16_384;

/// Starts this node's stream control factory. Its agents read timetables through `client`.
pub fn start_factory(runtime: &Runtime, client: Client) -> Result<()> {
    let factory = runtime.supervise(Place::Control, move |_| StreamFactory {
        client: client.clone(),
        seats: Rc::default(),
        desk: Rc::default(),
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
    desk: Rc<Desk>,
    seats: Rc<RefCell<Seats>>,
}

#[derive(Default)]
struct Seats {
    total: usize,
    of: BTreeMap<Peer, usize>,
}

/// An agent's place in the count, given back when the agent stops.
pub(crate) struct Seat {
    seats: Rc<RefCell<Seats>>,
    client: Peer,
}

impl Seat {
    fn take(seats: &Rc<RefCell<Seats>>, client: Peer) -> Option<Self> {
        let mut taken = seats.borrow_mut();
        if taken.total >= MAX_AGENTS || taken.of.get(&client).is_some_and(|count| *count >= MAX_AGENTS_OF_ONE)
        {
            return None;
        }
        taken.total += 1;
        *taken.of.entry(client).or_default() += 1;
        Some(Self { seats: Rc::clone(seats), client })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut taken = self.seats.borrow_mut();
        taken.total -= 1;
        if let Some(others @ 1..) = taken.of.remove(&self.client).map(|count| count - 1) {
            taken.of.insert(self.client, others);
        }
    }
}

impl Actor for StreamFactory {
    type Context = Context<Self>;
}

impl Handler<Call<OpenStream>> for StreamFactory {
    type Result = Result<ActorRef<stream::StreamAgent>>;

    fn handle(&mut self, call: Call<OpenStream>, _: &mut Context<Self>) -> Self::Result {
        let (OpenStream { stream, title, relayed }, viewer) = (call.message, call.from.peer);
        let (runtime, map) = (self.client.runtime(), self.client.map());
        if map.nodes.is_empty() || !runtime.clock().is_synchronised() {
            return Err(Error::Unavailable(format!("{} is still starting", runtime.peer())));
        }
        if relayed && !matches!(viewer, Peer::Node(_)) {
            return Err(Error::invalid("only a node can relay a stream"));
        }
        // The title is the client's word. No timetable takes more than five bytes for a block.
        let longest = 5 * u64::from(title.data.block_count().min(BlockNo::LIMIT)) + 16;
        if matches!(title.media.as_ref().map(|media| &media.timing), Some(Timing::Indexed { timetable_size, .. }) if timetable_size.0 > longest)
        {
            return Err(Error::invalid("the title's timetable is too long for its blocks"));
        }
        let seat = Seat::take(&self.seats, viewer).ok_or(Error::Overloaded(runtime.peer()))?;
        let pacing =
            Pacing { cycle: map.cycle, copies: title.data.layout.copies(), relayed, mid_block: false };
        let negotiator = Negotiator {
            client: self.client.clone(),
            stream,
            title,
            sink: ActorRef::new(viewer, stream.into()),
            pacing,
            desk: self.desk.clone(),
        };

        let (id, context) = (ActorId(runtime.random()), Context::<StreamAgent>::new());
        let exposure = runtime.expose::<stream::StreamAgent, _>(id, &context.address()).capacity(8);
        let registration = exposure
            .takes::<Admit>()
            .takes::<Start>()
            .takes::<Pause>()
            .takes::<Rejoin>()
            .takes::<RejoinServer>()
            .takes::<Close>()
            .register()?;
        context.run(StreamAgent::new(negotiator, registration, seat));
        Ok(ActorRef::new(runtime.peer(), id))
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::ClientId;

    use super::*;

    #[test]
    fn a_client_gets_16_384_seats_of_65_536_and_gives_them_back() {
        let seats = Rc::default();
        let take_all = |client| {
            Vec::from_iter(std::iter::from_fn(|| Seat::take(&seats, Peer::Client(ClientId(client)))))
        };
        let mut taken = [1, 2, 3, 4, 5].map(take_all);
        assert_eq!(taken.each_ref().map(Vec::len), [16_384, 16_384, 16_384, 16_384, 0]);
        taken[0].pop();
        assert_eq!(take_all(5).len(), 1);
    }
}
