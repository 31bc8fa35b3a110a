//! The actor that announces each cycle's phases.

use actix::{Actor, Addr, AsyncContext, Context, Handler, Recipient, StreamHandler};
use cadmus_protocol::{Cycle, CycleLength};
use futures_util::stream;

use crate::{Clock, Place, Runtime};

/// How many cycles ahead schedules are planned.
const PLAN_AHEAD: u64 = 2;

/// What a subscriber is to do about a cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// The cycle has just ended.
    Close,
    /// The cycle has just begun.
    Run,
    /// The cycle begins after the next.
    Plan,
}

/// At the start of cycle `c` each subscriber gets `Close` of `c - 1`, `Run` of `c` and `Plan` of `c + 2`.
///
/// After a stall or a step of the clock the ticks go on from the present cycle, so they can skip or go back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    /// The cycle that the phase concerns.
    pub cycle: Cycle,
    /// The phase.
    pub phase: Phase,
}

impl actix::Message for Tick {
    type Result = ();
}

/// A handle on a node's cycle clock, which ticks once the cluster time is known.
#[derive(Clone, Debug)]
pub struct CycleClock {
    ticker: Addr<Ticker>,
    length: CycleLength,
}

impl CycleClock {
    /// Starts the clock in [`Place::Cycle`].
    pub fn start(runtime: &Runtime, length: CycleLength) -> Self {
        let clock = runtime.clock().clone();
        let ticker = runtime.start_actor(Place::Cycle, move |context| {
            context.add_stream(stream::unfold((clock, None), move |(clock, last)| async move {
                let cycle = next_cycle(&clock, length, last).await;
                Some((cycle, (clock, Some(cycle))))
            }));
            Ticker { subscribers: Vec::new() }
        });
        Self { ticker, length }
    }

    /// The length of its cycles.
    pub fn length(&self) -> CycleLength {
        self.length
    }

    /// Sends `subscriber` the ticks from the next cycle on, for as long as its mailbox is open.
    pub fn subscribe(&self, subscriber: Recipient<Tick>) {
        self.ticker.do_send(Subscribe(subscriber));
    }
}

/// Waits until the cycle differs from `last`.
async fn next_cycle(clock: &Clock, length: CycleLength, last: Option<Cycle>) -> Cycle {
    clock.synchronised().await;
    let last = last.unwrap_or_else(|| length.cycle_at(clock.now()));
    loop {
        let cycle = length.cycle_at(clock.now());
        if cycle != last {
            return cycle;
        }
        clock.sleep_towards(length.end_of(cycle)).await;
    }
}

#[derive(Debug)]
struct Ticker {
    subscribers: Vec<Recipient<Tick>>,
}

impl Actor for Ticker {
    type Context = Context<Self>;
}

impl StreamHandler<Cycle> for Ticker {
    fn handle(&mut self, begun: Cycle, _: &mut Context<Self>) {
        self.subscribers.retain(Recipient::connected);
        for (cycle, phase) in
            [(begun - 1, Phase::Close), (begun, Phase::Run), (begun + PLAN_AHEAD, Phase::Plan)]
        {
            for subscriber in &self.subscribers {
                subscriber.do_send(Tick { cycle, phase });
            }
        }
    }
}

struct Subscribe(Recipient<Tick>);

impl actix::Message for Subscribe {
    type Result = ();
}

impl Handler<Subscribe> for Ticker {
    type Result = ();

    fn handle(&mut self, Subscribe(subscriber): Subscribe, _: &mut Context<Self>) {
        if !self.subscribers.contains(&subscriber) {
            self.subscribers.push(subscriber);
        }
    }
}
