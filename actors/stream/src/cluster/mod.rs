//! The actor on each name server that keeps the budgets of shared links, and the queue of those who wait.

mod links;
mod queue;

use std::collections::BTreeMap;
use std::time::Duration;

use actix::fut::ready;
use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, ResponseActFuture, WrapFuture};
use cadmus_protocol::messages::cluster_admission::{
    self, AwaitTurn, ClaimShare, ClusterLoad, GetClusterLoad, LeaveQueue, LinkLoad, QueueTicket, ReportShares,
};
use cadmus_protocol::{ActorId, Result};
use cadmus_runtime::{Call, Place, Runtime};
use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use self::links::LinkLedger;
use self::queue::WaitingQueue;

const BEAT: Duration = Duration::from_millis(250);
/// How long it takes to hear from every gateway, and from everyone who waits.
const ROLL_CALL: Duration = Duration::from_millis(1500);

/// Starts this name server's keeper of shared links and of the queue.
pub fn start_cluster_admission(runtime: &Runtime) -> Result<()> {
    let own = runtime.clone();
    let actor = runtime.supervise(Place::Control, move |context| {
        context.run_interval(BEAT, ClusterAdmission::beat);
        ClusterAdmission {
            runtime: own.clone(),
            started: Instant::now(),
            links: LinkLedger::default(),
            queue: WaitingQueue::default(),
            held: BTreeMap::new(),
        }
    });
    runtime
        .expose::<cluster_admission::ClusterAdmission, _>(ActorId::SOLE, &actor)
        .capacity(4 * queue::CAPACITY)
        .takes::<ClaimShare>()
        .takes::<ReportShares>()
        .takes::<AwaitTurn>()
        .takes::<LeaveQueue>()
        .takes::<GetClusterLoad>()
        .register()?
        .keep();
    Ok(())
}

struct ClusterAdmission {
    runtime: Runtime,
    started: Instant,
    links: LinkLedger,
    queue: WaitingQueue,
    /// The waiters whose replies are held back. Dropping a sender lets the reply go.
    held: BTreeMap<QueueTicket, oneshot::Sender<()>>,
}

impl ClusterAdmission {
    fn beat(&mut self, _: &mut Context<Self>) {
        let now = Instant::now();
        self.links.tally(now);
        self.queue.expire(now);
        self.call_the_first();
    }

    fn ahead_of(&self, ticket: QueueTicket) -> impl Iterator<Item = QueueTicket> {
        self.queue.ahead_of(ticket, |link| self.links.is_full(link))
    }

    fn place_of(&self, ticket: QueueTicket) -> u32 {
        1 + self.ahead_of(ticket).count() as u32
    }

    fn call_the_first(&mut self) {
        let mut held = std::mem::take(&mut self.held);
        held.retain(|ticket, call| !call.is_closed() && self.ahead_of(*ticket).next().is_some());
        self.held = held;
    }
}

impl Actor for ClusterAdmission {
    type Context = Context<Self>;
}

impl Handler<Call<ClaimShare>> for ClusterAdmission {
    type Result = Result<Vec<LinkLoad>>;

    fn handle(&mut self, call: Call<ClaimShare>, _: &mut Context<Self>) -> Self::Result {
        // Until every gateway has reported, a link may be fuller than it looks.
        let is_to_leader = call.message.is_to_leader && self.started.elapsed() >= ROLL_CALL;
        self.links.claim(call.from.peer, ClaimShare { is_to_leader, ..call.message }, Instant::now())
    }
}

impl Handler<Call<ReportShares>> for ClusterAdmission {
    type Result = Result<Vec<LinkLoad>>;

    fn handle(&mut self, call: Call<ReportShares>, _: &mut Context<Self>) -> Self::Result {
        Ok(self.links.report(call.from.peer, call.message, Instant::now()))
    }
}

impl Handler<Call<AwaitTurn>> for ClusterAdmission {
    type Result = ResponseActFuture<Self, Result<u32>>;

    fn handle(&mut self, call: Call<AwaitTurn>, _: &mut Context<Self>) -> Self::Result {
        let permit = call.ticket();
        let ticket = call.message.ticket;
        let is_new = match self.queue.join(call.from.peer, call.message, Instant::now()) {
            Ok(is_new) => is_new,
            Err(error) => return Box::pin(ready(Err(error))),
        };
        let age = self.runtime.clock().now().since(ticket.arrival);
        let pause = match is_new {
            // It may have waited at another leader, and those who were before it there may have yet to come.
            true if age > ROLL_CALL => sleep(ROLL_CALL).boxed_local(),
            true => async {}.boxed_local(),
            false if self.ahead_of(ticket).next().is_none() => sleep(AwaitTurn::HOLD).boxed_local(),
            false => {
                let (call_up, called) = oneshot::channel();
                self.held.insert(ticket, call_up);
                timeout(AwaitTurn::HOLD, called).map(drop).boxed_local()
            }
        };
        Box::pin(pause.into_actor(self).map(move |(), actor: &mut Self, _| {
            drop(permit);
            Ok(actor.place_of(ticket))
        }))
    }
}

impl Handler<Call<LeaveQueue>> for ClusterAdmission {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<LeaveQueue>, _: &mut Context<Self>) -> Result<()> {
        self.queue.leave(call.message.ticket);
        self.call_the_first();
        Ok(())
    }
}

impl Handler<Call<GetClusterLoad>> for ClusterAdmission {
    type Result = Result<ClusterLoad>;

    fn handle(&mut self, _: Call<GetClusterLoad>, _: &mut Context<Self>) -> Self::Result {
        Ok(ClusterLoad { links: self.links.loads(), waiting: self.queue.len() as u32 })
    }
}
