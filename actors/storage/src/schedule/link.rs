//! The actor that keeps time for a node's link, and the queue through which turns on it are asked for.
//!
//! The caller computes the turns itself, under a lock. So a block that finds the link free wakes no other thread.

use std::num::NonZeroU8;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use actix::{Actor, Addr, AsyncContext, Context, Handler, SpawnHandle};
use cadmus_protocol::messages::link::{self, AwaitLink};
use cadmus_protocol::{ActorId, ClusterTime, Cycle, Error, Pacing, Peer, Result};
use cadmus_runtime::{Clock, CycleClock, Phase, Place, Runtime, Tick};
use futures_util::TryFutureExt;

use super::cost_model::CurrentModel;
use super::link_turns::LinkTurns;
use crate::meters::Meters;

/// A storage server's queue for the link.
#[derive(Clone)]
pub(crate) struct LinkQueue {
    scheduler: Addr<LinkScheduler>,
    link: Arc<SharedLink>,
    node: Peer,
}

struct SharedLink {
    clock: Clock,
    state: Mutex<LinkState>,
}

struct LinkState {
    turns: LinkTurns,
    /// When the scheduler's timer next fires to give turns.
    alarm: Option<ClusterTime>,
}

impl SharedLink {
    fn lock(&self) -> MutexGuard<'_, LinkState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl LinkQueue {
    /// Waits for a turn. What stays within the node needs none.
    pub(crate) async fn turn(&self, request: AwaitLink) -> Result<()> {
        if request.user == self.node { Ok(()) } else { self.ask(request).await }
    }

    fn ask(&self, request: AwaitLink) -> impl Future<Output = Result<()>> + use<> {
        let mut state = self.link.lock();
        let now = self.link.clock.now();
        let granted = state.turns.submit(request, now);
        if let Some(next) = state.turns.dispatch(now)
            && state.alarm.is_none_or(|alarm| next < alarm)
        {
            state.alarm = Some(next);
            self.scheduler.do_send(AlarmChanged);
        }
        granted.map_err(|_| Error::Unavailable("the link had no time for it in its cycle".to_owned()))
    }
}

pub(crate) struct LinkScheduler {
    link: Arc<SharedLink>,
    model: CurrentModel,
    meters: Meters,
    /// The timer, if it has yet to fire.
    timer: Option<SpawnHandle>,
    last_closed: Option<Cycle>,
}

impl LinkScheduler {
    pub(crate) fn start(
        runtime: &Runtime,
        cycles: &CycleClock,
        model: &CurrentModel,
        slots: NonZeroU8,
        meters: &Meters,
    ) -> Result<LinkQueue> {
        let node = runtime.peer();
        let meters = meters.clone();
        let state =
            Mutex::new(LinkState { turns: LinkTurns::new(node, model.borrow().clone(), slots), alarm: None });
        let link = Arc::new(SharedLink { clock: runtime.clock().clone(), state });
        let own = link.clone();
        let model = model.clone();
        let scheduler = runtime.supervise(Place::Cycle, move |_| Self {
            link: own.clone(),
            model: model.clone(),
            meters: meters.clone(),
            timer: None,
            last_closed: None,
        });
        cycles.subscribe(scheduler.clone().recipient());
        let exposure = runtime.expose::<link::LinkScheduler, _>(ActorId::SOLE, &scheduler).capacity(65_536);
        let queue = LinkQueue { scheduler, link, node };
        let exposed = queue.clone();
        exposure.takes_in_passing(move |request: AwaitLink| exposed.ask(request)).register()?.keep();
        Ok(queue)
    }

    /// Publishes what this thread's work tells of the processor, as `cycle` is closed.
    fn meter_cpu(&mut self, cycle: Cycle) {
        // After a stall the ticks skip cycles, of which the first was due longest ago.
        let due = self.last_closed.replace(cycle).map_or(cycle, |last| last + 1);
        let late = self.link.clock.now().since(self.model.borrow().cycle.end_of(due));
        let priced = self.link.lock().turns.take_cpu_priced();
        self.meters.cpu_work.send_modify(|work| {
            work.priced += priced;
            work.late += late.saturating_sub(Pacing::GRACE);
        });
    }

    fn dispatch(&mut self, context: &mut Context<Self>) {
        let mut state = self.link.lock();
        let now = self.link.clock.now();
        state.alarm = state.turns.dispatch(now);
        let timer = state.alarm.map(|alarm| {
            context.run_later(alarm.since(now), |scheduler, context| {
                scheduler.timer = None;
                scheduler.dispatch(context);
            })
        });
        if let Some(replaced) = std::mem::replace(&mut self.timer, timer) {
            context.cancel_future(replaced);
        }
    }
}

impl Actor for LinkScheduler {
    type Context = Context<Self>;
}

struct AlarmChanged;

impl actix::Message for AlarmChanged {
    type Result = ();
}

impl Handler<AlarmChanged> for LinkScheduler {
    type Result = ();

    fn handle(&mut self, _: AlarmChanged, context: &mut Context<Self>) {
        self.dispatch(context);
    }
}

impl Handler<Tick> for LinkScheduler {
    type Result = ();

    fn handle(&mut self, tick: Tick, context: &mut Context<Self>) {
        match tick.phase {
            Phase::Close => {
                self.link.lock().turns.set_model(self.model.borrow().clone());
                let (overloaded, busy) = self.link.lock().turns.close(tick.cycle);
                self.meters.overloaded_cycles.add(overloaded.into());
                self.meters.link_busy.send_modify(|recent| recent.record(busy));
                self.meter_cpu(tick.cycle);
            }
            Phase::Run => self.dispatch(context),
            Phase::Plan => {}
        }
    }
}
