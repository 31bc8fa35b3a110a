//! The actor that gives out turns on a node's link.
//!
//! A turn is the time that the link needs for a block. Giving them out no faster than that keeps the queues of QUIC,
//! the kernel and the network short, so that the order chosen here is the order on the wire.

use std::num::NonZeroU8;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Addr, AsyncContext, Context, Handler, ResponseFuture, SpawnHandle};
use cadmus_protocol::messages::link::{self, AwaitLink, Claim};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{ActorId, ClusterTime, Error, Peer, Result};
use cadmus_runtime::{Call, Clock, CycleClock, Phase, Place, Runtime, Tick};
use tokio::sync::oneshot;

use super::slots::{Rota, Slots};
use super::timeline::{Job, Limits, Timeline};
use crate::admission::CostModel;
use crate::meters::Meters;

/// How far ahead of the link turns are given, and how much lateness of a timer is made up. Timers count milliseconds.
const TOLERANCE: Duration = Duration::from_millis(3);

/// Bulk turns are spaced this much wider than the link needs, so that a queue that a writer has built up drains.
const BULK_SPACING: f64 = 1.1;

/// A storage server's way to the link.
#[derive(Clone)]
pub(crate) struct LinkQueue {
    scheduler: Addr<LinkScheduler>,
    node: Peer,
}

impl LinkQueue {
    /// Waits for a turn. What stays within the node needs none.
    pub(crate) async fn turn(&self, request: AwaitLink) -> Result<()> {
        if request.user == self.node {
            return Ok(());
        }
        let (grant, granted) = oneshot::channel();
        self.scheduler.do_send(Submit { request, grant });
        granted.await.map_err(|_| dropped())
    }
}

fn dropped() -> Error {
    Error::Unavailable("the link had no time for it in its cycle".to_owned())
}

struct Waiter {
    grant: oneshot::Sender<()>,
    /// The part of the cost that is the link's and not the CPU's.
    on_the_wire: Duration,
}

pub(crate) struct LinkScheduler {
    clock: Clock,
    node: Peer,
    model: Arc<CostModel>,
    meters: Meters,
    timeline: Timeline<Waiter>,
    /// When the turns that have been given end.
    free_at: ClusterTime,
    timer_set: bool,
    rota: Rota,
    /// Runs while the next send waits for its slot.
    slot_timer: Option<SpawnHandle>,
    /// Until when streams are taken to be playing.
    guarded_until: ClusterTime,
    busy: Duration,
}

impl LinkScheduler {
    pub(crate) fn start(
        runtime: &Runtime,
        cycles: &CycleClock,
        model: &Arc<CostModel>,
        slots: NonZeroU8,
        meters: &Meters,
    ) -> Result<LinkQueue> {
        let (clock, node, model, meters) =
            (runtime.clock().clone(), runtime.peer(), model.clone(), meters.clone());
        let limits =
            Limits::new(model.cycle, model.reserves.boundary, model.reserves.network, Duration::ZERO);
        let scheduler = runtime.supervise(Place::Cycle, move |_| Self {
            clock: clock.clone(),
            node,
            model: model.clone(),
            meters: meters.clone(),
            timeline: Timeline::new(limits, Box::new(Slots(slots))),
            free_at: ClusterTime::default(),
            timer_set: false,
            rota: Rota::new(slots, node),
            slot_timer: None,
            guarded_until: ClusterTime::default(),
            busy: Duration::ZERO,
        });
        cycles.subscribe(scheduler.clone().recipient());
        runtime
            .expose::<link::LinkScheduler, _>(ActorId::SOLE, &scheduler)
            .capacity(65_536)
            .takes::<AwaitLink>()
            .register()?
            .keep();
        Ok(LinkQueue { scheduler, node })
    }

    fn submit(
        &mut self,
        AwaitLink { size, claim, user }: AwaitLink,
        grant: oneshot::Sender<()>,
        context: &mut Context<Self>,
    ) {
        let now = self.clock.now();
        if !matches!(claim, Claim::Slack(_)) {
            self.guarded_until = now + self.model.cycle.times(3);
        }
        // While streams play, a send also waits for the CPU that it takes, in case that is scarcer than the link.
        let cpu = if user == self.node { self.model.relay_cpu(size) } else { self.model.send_cpu(size) };
        let cpu =
            if now < self.guarded_until { cpu.div_f64(self.model.cores.max(0.01)) } else { Duration::ZERO };
        let on_the_wire = self.model.link_time(size);
        let paced = if claim == Claim::Slack(Urgency::Bulk) {
            on_the_wire.mul_f64(BULK_SPACING)
        } else {
            on_the_wire
        };
        self.timeline.submit(Job {
            claim,
            cost: paced.max(cpu),
            position: if let Claim::Reserved(cycle) = claim { self.rota.assign(cycle, user) } else { 0 },
            user,
            work: Waiter { grant, on_the_wire },
        });
        self.dispatch(context);
    }

    fn dispatch(&mut self, context: &mut Context<Self>) {
        let now = self.clock.now();
        // The upper bound matters only when the clock has been stepped back.
        self.free_at = self.free_at.clamp(now - TOLERANCE, now + Duration::from_secs(60));
        while self.free_at <= now + TOLERANCE {
            let Some(Job { cost, work, .. }) = self.timeline.poll(now, self.free_at, 1.0) else {
                return self.await_slot(now, context);
            };
            if work.grant.send(()).is_ok() {
                self.free_at = self.free_at + cost;
                self.busy += work.on_the_wire;
            }
        }
        if !std::mem::replace(&mut self.timer_set, true) {
            context.run_later(self.free_at.since(now + TOLERANCE), |scheduler, context| {
                scheduler.timer_set = false;
                scheduler.dispatch(context);
            });
        }
    }

    fn await_slot(&mut self, now: ClusterTime, context: &mut Context<Self>) {
        let timer = self.timeline.held_until(now, self.free_at);
        let timer = timer.map(|until| context.run_later(until.since(now), Self::dispatch));
        if let Some(replaced) = std::mem::replace(&mut self.slot_timer, timer) {
            context.cancel_future(replaced);
        }
    }
}

impl Actor for LinkScheduler {
    type Context = Context<Self>;
}

struct Submit {
    request: AwaitLink,
    grant: oneshot::Sender<()>,
}

impl actix::Message for Submit {
    type Result = ();
}

impl Handler<Submit> for LinkScheduler {
    type Result = ();

    fn handle(&mut self, Submit { request, grant }: Submit, context: &mut Context<Self>) {
        self.submit(request, grant, context);
    }
}

impl Handler<Call<AwaitLink>> for LinkScheduler {
    type Result = ResponseFuture<Result<()>>;

    fn handle(&mut self, call: Call<AwaitLink>, context: &mut Context<Self>) -> Self::Result {
        let (grant, granted) = oneshot::channel();
        self.submit(call.message.clone(), grant, context);
        call.answer(|_, _| async { granted.await.map_err(|_| dropped()) })
    }
}

impl Handler<Tick> for LinkScheduler {
    type Result = ();

    fn handle(&mut self, tick: Tick, context: &mut Context<Self>) {
        match tick.phase {
            Phase::Close => {
                let overloaded = self.timeline.close(tick.cycle, |job| !job.work.grant.is_closed());
                self.rota.close(tick.cycle);
                let mut readings = self.meters.lock();
                readings.counters.overloaded_cycles += u64::from(overloaded);
                readings.link_busy.record(std::mem::take(&mut self.busy));
            }
            Phase::Run => self.dispatch(context),
            Phase::Plan => {}
        }
    }
}
