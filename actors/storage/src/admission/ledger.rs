//! A node's reservations: prepared, playing or paused, and the cycle tables that they add up to.

mod returning;
mod sharing;
mod steady;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::messages::admission::{Attempt, Lease, Prepare, ResourceUsage};
use cadmus_protocol::{
    ClusterTime, Cycle, Error, NodeId, Peer, Refusal, Resource, Result, ServerId, Speed, StartSet, StreamId,
};

use self::sharing::{Arrangement, Share, ShareKey};
use super::cost::{CostModel, Part, Workload};
use super::cycle_table::CycleTable;
use super::demand::{Amount, Demand, Load, Placement};
use crate::server::FeedId;

/// The most streams that a node keeps, counting those that reserve nothing.
const MAX_STREAMS: usize = 32_768;
/// How far into its opening cycle a stream may be committed on a busy node. The schedules can make up that much.
const LATEST_COMMIT: Duration = Duration::from_millis(250);

/// The cycle tables of a node, and the streams that fill them. `T` is what a commit hands back.
pub(super) struct Ledger<T> {
    node: NodeId,
    model: Arc<CostModel>,
    accounts: BTreeMap<Resource, Account>,
    steady: BTreeMap<StreamId, steady::Steady>,
    prepared: BTreeMap<StreamId, Prepared<T>>,
    committed: BTreeMap<StreamId, Committed>,
    shares: BTreeMap<ShareKey, Share>,
    last_feed: FeedId,
    ended_feeds: Vec<FeedId>,
}

struct Account {
    nominal: Amount,
    /// What may be reserved now. Costs stay nominal, so a slow disk has a smaller budget.
    budget: Amount,
    table: CycleTable,
}

/// A request for a reservation.
pub(super) struct Application<T> {
    pub(super) stream: StreamId,
    pub(super) attempt: Attempt,
    pub(super) client: Peer,
    pub(super) workload: Workload,
    pub(super) candidates: StartSet,
    pub(super) opening: Cycle,
    pub(super) speed: Speed,
    pub(super) on_commit: T,
}

struct Prepared<T> {
    application: Application<T>,
    arrangement: Arrangement,
    demand: Demand,
    at: Placement,
    expires: ClusterTime,
}

struct Committed {
    attempt: Attempt,
    client: Peer,
    workload: Workload,
    /// What of the workload is its own. The rest is its feed's.
    part: Part,
    feed: Option<FeedId>,
    /// The least that it keeps in every cycle, having slowed down.
    floor: Demand,
    at: Placement,
    last_cycle: Cycle,
    state: State,
    lease_ends: ClusterTime,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Playing,
    Holding {
        until: ClusterTime,
    },
    /// Paused for longer than its hold lasts. The lease still keeps its title from being erased.
    Resting,
}

impl<T> Ledger<T> {
    pub(super) fn new(node: NodeId, model: Arc<CostModel>) -> Self {
        let account = |(resource, nominal)| {
            (resource, Account { nominal, budget: nominal, table: CycleTable::default() })
        };
        let accounts = model.budgets().into_iter().map(account).collect();
        Self {
            node,
            model,
            accounts,
            prepared: BTreeMap::new(),
            committed: BTreeMap::new(),
            shares: BTreeMap::new(),
            last_feed: FeedId(0),
            ended_feeds: Vec::new(),
            steady: BTreeMap::new(),
        }
    }

    /// Sets each resource's budget to a multiple of its nominal one.
    pub(super) fn scale_budgets(&mut self, factor: impl Fn(Resource) -> f64) {
        for (resource, account) in &mut self.accounts {
            account.budget = (f64::from(account.nominal) * factor(*resource)) as Amount;
        }
    }

    /// Finds the start set and holds the cycle chosen from it. The error for a missing block is `missing(server)`.
    pub(super) fn prepare(
        &mut self,
        application: Application<T>,
        now: ClusterTime,
        missing: impl FnOnce(ServerId) -> Error,
    ) -> Result<StartSet> {
        let stream = application.stream;
        let holder = self.committed.get(&stream).map(|held| (held.client, held.attempt));
        let holder = self
            .prepared
            .get(&stream)
            .map(|held| (held.application.client, held.application.attempt))
            .or(holder);
        if holder
            .is_some_and(|(client, attempt)| client != application.client || attempt > application.attempt)
        {
            return Err(Error::Invalid(format!(
                "{stream} belongs to another client or has been admitted again"
            )));
        }
        if holder.is_none() && self.committed.len() + self.prepared.len() >= MAX_STREAMS {
            return Err(Error::Overloaded(Peer::Node(self.node)));
        }
        let whole = self
            .model
            .demand(&application.workload)
            .map_err(|disk| missing(ServerId { node: self.node, disk }))?;
        self.withdraw(stream);
        let (present, mut scarce) = (self.model.cycle.cycle_at(now), None);
        for (arrangement, candidates) in self.arrangements(&application) {
            let shared = (arrangement != Arrangement::Alone)
                .then(|| self.demand_for(&application.workload, arrangement.part()));
            self.pin(arrangement);
            match self.judge(&application, shared.as_ref().unwrap_or(&whole), candidates, present) {
                Ok((starts, at)) => {
                    let demand = shared.unwrap_or(whole);
                    self.keep(Prepared {
                        application,
                        arrangement,
                        demand,
                        at,
                        expires: now + Prepare::EXPIRY,
                    });
                    return Ok(starts);
                }
                // What stopped the cheapest arrangement is what is scarce. A full cache stops no stream.
                Err(resource) => {
                    scarce = scarce.or(Some(resource).filter(|resource| *resource != Resource::Cache))
                }
            }
            self.unpin(arrangement);
        }
        Err(self.refusal(scarce.unwrap_or(Resource::Cpu), &whole, present))
    }

    /// Moves a prepared reservation to `start`. If that has been taken meanwhile, the reservation is given up.
    pub(super) fn move_start(
        &mut self,
        stream: StreamId,
        attempt: Attempt,
        start: Cycle,
        now: ClusterTime,
    ) -> Result<()> {
        let (held, present) = (self.take_prepared(stream, attempt)?, self.model.cycle.cycle_at(now));
        let candidates = self.allowed(held.arrangement, StartSet::consecutive(start, 1));
        match self.judge(&held.application, &held.demand, candidates, present) {
            Ok((_, at)) => self.keep(Prepared { at, ..held }),
            Err(resource) => {
                self.unpin(held.arrangement);
                return Err(self.refusal(resource, &held.demand, present));
            }
        }
        Ok(())
    }

    /// The start set of `demand` and the placement chosen from it, or the resource that is scarce.
    fn judge(
        &mut self,
        application: &Application<T>,
        demand: &Demand,
        candidates: StartSet,
        present: Cycle,
    ) -> Result<(StartSet, Placement), Resource> {
        self.accounts.values_mut().for_each(|account| account.table.advance(present));
        // What the stream has now is given up at the commit, so it does not count against its successor.
        let held = self.committed.get(&application.stream).into_iter();
        let replaced: Vec<_> = held
            .flat_map(|held| self.held_alone(held).into_iter().chain([(self.demand_of(held), held.at)]))
            .collect();
        replaced.iter().for_each(|(demand, at)| self.apply(demand, *at, CycleTable::remove));
        let starts = self.start_set(demand, candidates, application.opening);
        replaced.iter().for_each(|(demand, at)| self.apply(demand, *at, CycleTable::add));
        starts.map(|(starts, start)| (starts, Placement { start, opening: application.opening }))
    }

    fn keep(&mut self, prepared: Prepared<T>) {
        self.apply(&prepared.demand, prepared.at, CycleTable::add);
        self.prepared.insert(prepared.application.stream, prepared);
    }

    /// The start set with the choice from it, or the resource that ruled out the last candidate.
    fn start_set(
        &self,
        demand: &Demand,
        candidates: StartSet,
        opening: Cycle,
    ) -> Result<(StartSet, Cycle), Resource> {
        let (mut starts, mut scarce) = (candidates, Resource::Cpu);
        for (resource, load) in &demand.0 {
            let Some(account) = self.accounts.get(resource) else { continue };
            let narrowed = account.table.start_set(load, starts, opening, account.budget);
            // Early candidates have a large opening, which any resource may lack. The last ones show what is scarce.
            if narrowed.iter().last() != starts.iter().last() {
                scarce = *resource;
            }
            starts = narrowed;
        }
        starts.choice().map(|start| (starts, start)).ok_or(scarce)
    }

    fn refusal(&self, resource: Resource, demand: &Demand, present: Cycle) -> Error {
        let too_large = demand.0.iter().find(|(resource, load)| {
            let alone = |account: &Account| {
                CycleTable::default().start_set(
                    load,
                    StartSet::consecutive(Cycle(0), 1),
                    Cycle(0),
                    account.nominal.max(account.budget),
                )
            };
            self.accounts.get(resource).is_some_and(|account| alone(account).choice().is_none())
        });
        let first_end = self
            .committed
            .values()
            .map(|held| held.last_cycle)
            .filter(|end| *end > present)
            .min()
            .unwrap_or(present);
        let wait = self.model.cycle.times(first_end.since(present)).as_secs().clamp(1, 30);
        Error::Refused(Refusal {
            node: self.node,
            resource: too_large.map_or(resource, |(resource, _)| *resource),
            retry_after: too_large.is_none().then(|| Duration::from_secs(wait)),
            contended: too_large.is_none() && !self.prepared.is_empty(),
        })
    }

    /// Makes a prepared reservation the stream's only one. Returns what came with the application, and where it lies.
    pub(super) fn commit(
        &mut self,
        stream: StreamId,
        attempt: Attempt,
        now: ClusterTime,
    ) -> Result<(T, Placement)> {
        let Prepared { application, arrangement, demand, at, .. } = self.take_prepared(stream, attempt)?;
        if self.is_too_late(at, now) {
            self.unpin(arrangement);
            return Err(Error::UnknownStream(stream));
        }
        let Application { client, workload, speed, on_commit, .. } = application;
        let slowed = self.committed.get(&stream).filter(|_| speed < Speed::NORMAL);
        let floor = slowed.map(|before| demand.floor(speed, &self.demand_of(before))).unwrap_or_default();
        self.release(stream);
        let (last_cycle, lease_ends) = (at.start + demand.len() as u64, now + Lease::TERM);
        let mut held = Committed {
            attempt,
            client,
            workload,
            part: Part::WHOLE,
            feed: None,
            floor,
            at,
            last_cycle,
            state: State::Playing,
            lease_ends,
        };
        self.enter(&mut held, arrangement, now);
        self.unpin(arrangement);
        let own = if held.feed.is_some() { self.demand_of(&held) } else { demand.at_least(&held.floor) };
        self.apply(&own, at, CycleTable::add);
        self.committed.insert(stream, held);
        Ok((on_commit, at))
    }

    /// Whether work placed `at` is overdue, while more than half of some resource is reserved in the present cycle.
    fn is_too_late(&self, at: Placement, now: ClusterTime) -> bool {
        let present = self.model.cycle.cycle_at(now);
        now > self.model.cycle.start_of(at.start.max(at.opening)) + LATEST_COMMIT
            && self.accounts.values().any(|account| account.table.normal(present) > account.budget / 2)
    }

    pub(super) fn abort(&mut self, stream: StreamId, attempt: Attempt) {
        // An abort may come after the expiry, which has done its work.
        if let Ok(held) = self.take_prepared(stream, attempt) {
            self.unpin(held.arrangement);
        }
    }

    /// Takes a prepared reservation out of the tables. The feed that it joins stays pinned.
    fn take_prepared(&mut self, stream: StreamId, attempt: Attempt) -> Result<Prepared<T>> {
        let matches = self.prepared.get(&stream).is_some_and(|held| held.application.attempt == attempt);
        let held =
            matches.then(|| self.prepared.remove(&stream)).flatten().ok_or(Error::UnknownStream(stream))?;
        self.apply(&held.demand, held.at, CycleTable::remove);
        Ok(held)
    }

    fn withdraw(&mut self, stream: StreamId) {
        if let Some(attempt) = self.prepared.get(&stream).map(|held| held.application.attempt) {
            self.abort(stream, attempt);
        }
    }

    /// Turns a playing stream's reservation into a hold at its mean rate. Returns whether it was playing.
    pub(super) fn hold(
        &mut self,
        stream: StreamId,
        attempt: Attempt,
        now: ClusterTime,
        time_out: Duration,
    ) -> bool {
        let playing = self
            .committed
            .get(&stream)
            .is_some_and(|held| held.attempt <= attempt && held.state == State::Playing);
        if playing {
            self.change_state(
                stream,
                State::Holding { until: now + time_out },
                self.model.cycle.cycle_at(now),
            );
        }
        playing
    }

    fn change_state(&mut self, stream: StreamId, state: State, present: Cycle) {
        if let Some(mut held) = self.committed.remove(&stream) {
            self.apply(&self.demand_of(&held), held.at, CycleTable::remove);
            if held.feed.is_some() {
                self.leave_feed(&mut held);
                held.part = self.part_to_hold(&held, present);
            }
            if state == State::Resting {
                held.workload.disks.iter_mut().for_each(|disk| disk.table = Arc::default());
                held.workload.relay.iter_mut().for_each(|relay| relay.read = Vec::new());
            }
            held.state = state;
            self.apply(&self.demand_of(&held), held.at, CycleTable::add);
            self.committed.insert(stream, held);
        }
    }

    /// Frees all that a stream has.
    pub(super) fn release(&mut self, stream: StreamId) {
        self.release_steady(stream);
        self.withdraw(stream);
        if let Some(mut held) = self.committed.remove(&stream) {
            self.leave_feed(&mut held);
            self.apply(&self.demand_of(&held), held.at, CycleTable::remove);
        }
    }

    /// The client that a stream is reserved for.
    pub(super) fn client_of(&self, stream: StreamId) -> Option<Peer> {
        let prepared = self.prepared.get(&stream).map(|held| held.application.client);
        self.committed
            .get(&stream)
            .map(|held| held.client)
            .or(prepared)
            .or(self.steady.get(&stream).map(|held| held.client))
    }

    /// Extends a lease. Returns whether the client has the reservation that it thinks it has.
    pub(super) fn renew(&mut self, lease: Lease, client: Peer, now: ClusterTime) -> bool {
        let Some(held) = self.committed.get_mut(&lease.stream).filter(|held| held.client == client) else {
            return self.renew_steady(lease.stream, client, now);
        };
        held.lease_ends = now + Lease::TERM;
        held.attempt >= lease.attempt
    }

    /// The admission of a stream that is committed.
    pub(super) fn attempt_of(&self, stream: StreamId) -> Option<Attempt> {
        self.committed.get(&stream).map(|held| held.attempt)
    }

    /// Ends what has run out of time. Returns the streams whose leases ended.
    pub(super) fn expire(&mut self, now: ClusterTime) -> Vec<StreamId> {
        let present = self.model.cycle.cycle_at(now);
        self.accounts.values_mut().for_each(|account| account.table.advance(present));
        for stream in select(&self.prepared, |held| held.expires <= now) {
            self.withdraw(stream);
        }
        for stream in
            select(&self.committed, |held| matches!(held.state, State::Holding { until } if until <= now))
        {
            self.change_state(stream, State::Resting, present);
        }
        let mut lapsed = select(&self.committed, |held| held.lease_ends <= now);
        lapsed.extend(select(&self.steady, |held| held.lease_ends <= now));
        lapsed.iter().for_each(|stream| self.release(*stream));
        lapsed
    }

    pub(super) fn streams(&self) -> Vec<StreamId> {
        self.committed.keys().chain(self.steady.keys()).copied().collect()
    }

    /// What is reserved of each resource in `count` cycles from `first`. `measured` gives the amount in use.
    pub(super) fn usage(
        &self,
        first: Cycle,
        count: u64,
        measured: impl Fn(Resource) -> Option<Amount>,
    ) -> Vec<ResourceUsage> {
        let usage = |(resource, account): (&Resource, &Account)| {
            let shares = |amount: fn(&CycleTable, Cycle) -> Amount| {
                (0..count)
                    .map(|offset| {
                        amount(&account.table, first + offset) as f32 / account.budget.max(1) as f32
                    })
                    .collect()
            };
            ResourceUsage {
                resource: *resource,
                reserved: shares(CycleTable::normal),
                fault_reserve: shares(CycleTable::fault_reserve),
                measured: measured(*resource).map(|amount| amount as f32 / account.nominal as f32),
            }
        };
        self.accounts.iter().filter(|(_, account)| account.nominal > 0).map(usage).collect()
    }

    fn demand_for(&self, workload: &Workload, part: Part) -> Demand {
        // The whole was worked out once already, and neither the model nor the extents change.
        self.model.demand_for(workload, part).unwrap_or_default()
    }

    fn demand_of(&self, held: &Committed) -> Demand {
        let demand = self.demand_for(&held.workload, held.part);
        match held.state {
            State::Playing => demand.at_least(&held.floor),
            State::Holding { .. } => demand.mean().at_least(&held.floor),
            State::Resting => demand.at_rest(),
        }
    }

    fn apply(&mut self, demand: &Demand, at: Placement, change: fn(&mut CycleTable, &Load, Placement)) {
        for (resource, load) in &demand.0 {
            if let Some(account) = self.accounts.get_mut(resource) {
                change(&mut account.table, load, at);
            }
        }
    }
}

fn select<V>(streams: &BTreeMap<StreamId, V>, wanted: impl Fn(&V) -> bool) -> Vec<StreamId> {
    streams.iter().filter(|(_, held)| wanted(held)).map(|(stream, _)| *stream).collect()
}

#[cfg(test)]
mod tests;
