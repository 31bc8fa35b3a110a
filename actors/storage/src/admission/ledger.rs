//! A node's reservations: prepared, playing or paused, and the cycle tables that they add up to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::messages::admission::{Attempt, Lease, Prepare, ResourceUsage};
use cadmus_protocol::{
    ClusterTime, Cycle, Error, NodeId, Peer, Refusal, Resource, Result, ServerId, StartSet, StreamId,
};

use super::cost::{CostModel, Workload};
use super::cycle_table::CycleTable;
use super::demand::{Amount, Demand, Load, Placement};

/// The cycle tables of a node, and the streams that fill them. `T` is what a commit hands back.
pub(super) struct Ledger<T> {
    node: NodeId,
    model: Arc<CostModel>,
    accounts: BTreeMap<Resource, Account>,
    prepared: BTreeMap<StreamId, Prepared<T>>,
    committed: BTreeMap<StreamId, Committed>,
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
    pub(super) on_commit: T,
}

struct Prepared<T> {
    application: Application<T>,
    demand: Demand,
    at: Placement,
    expires: ClusterTime,
}

struct Committed {
    attempt: Attempt,
    client: Peer,
    workload: Workload,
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
        Self { node, model, accounts, prepared: BTreeMap::new(), committed: BTreeMap::new() }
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
        let demand = self
            .model
            .demand(&application.workload)
            .map_err(|disk| missing(ServerId { node: self.node, disk }))?;
        self.withdraw(stream);
        let candidates = application.candidates;
        self.hold_choice(application, demand, candidates, now)
    }

    /// Moves a prepared reservation to `start`. If that has been taken meanwhile, the reservation is given up.
    pub(super) fn move_start(
        &mut self,
        stream: StreamId,
        attempt: Attempt,
        start: Cycle,
        now: ClusterTime,
    ) -> Result<()> {
        let Prepared { application, demand, .. } = self.withdraw_attempt(stream, attempt)?;
        self.hold_choice(application, demand, StartSet::consecutive(start, 1), now).map(drop)
    }

    fn hold_choice(
        &mut self,
        application: Application<T>,
        demand: Demand,
        candidates: StartSet,
        now: ClusterTime,
    ) -> Result<StartSet> {
        let (stream, opening, present) =
            (application.stream, application.opening, self.model.cycle.cycle_at(now));
        self.accounts.values_mut().for_each(|account| account.table.advance(present));
        // What the stream has now is given up at the commit, so it does not count against its successor.
        let replaced = self.committed.get(&stream).map(|held| (self.demand_of(held), held.at));
        replaced.iter().for_each(|(demand, at)| self.apply(demand, *at, CycleTable::remove));
        let starts = self.start_set(&demand, candidates, opening);
        replaced.iter().for_each(|(demand, at)| self.apply(demand, *at, CycleTable::add));

        let (starts, start) = starts.map_err(|resource| self.refusal(resource, &demand, present))?;
        let at = Placement { start, opening };
        self.apply(&demand, at, CycleTable::add);
        self.prepared.insert(stream, Prepared { application, demand, at, expires: now + Prepare::EXPIRY });
        Ok(starts)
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
        let Prepared { application, demand, at, .. } = self.withdraw_attempt(stream, attempt)?;
        self.release(stream);
        self.apply(&demand, at, CycleTable::add);
        let Application { client, workload, on_commit, .. } = application;
        let last_cycle = at.start + demand.len() as u64;
        let committed = Committed {
            attempt,
            client,
            workload,
            at,
            last_cycle,
            state: State::Playing,
            lease_ends: now + Lease::TERM,
        };
        self.committed.insert(stream, committed);
        Ok((on_commit, at))
    }

    pub(super) fn abort(&mut self, stream: StreamId, attempt: Attempt) {
        // An abort may come after the expiry, which has done its work.
        let _ = self.withdraw_attempt(stream, attempt);
    }

    fn withdraw_attempt(&mut self, stream: StreamId, attempt: Attempt) -> Result<Prepared<T>> {
        let matches = self.prepared.get(&stream).is_some_and(|held| held.application.attempt == attempt);
        matches.then(|| self.withdraw(stream)).flatten().ok_or(Error::UnknownStream(stream))
    }

    fn withdraw(&mut self, stream: StreamId) -> Option<Prepared<T>> {
        let held = self.prepared.remove(&stream)?;
        self.apply(&held.demand, held.at, CycleTable::remove);
        Some(held)
    }

    /// Turns a playing stream's reservation into a hold at its mean rate. Returns whether it was playing.
    pub(super) fn hold(&mut self, stream: StreamId, attempt: Attempt, until: ClusterTime) -> bool {
        let playing = self
            .committed
            .get(&stream)
            .is_some_and(|held| held.attempt <= attempt && held.state == State::Playing);
        if playing {
            self.change_state(stream, State::Holding { until });
        }
        playing
    }

    fn change_state(&mut self, stream: StreamId, state: State) {
        if let Some(mut held) = self.committed.remove(&stream) {
            self.apply(&self.demand_of(&held), held.at, CycleTable::remove);
            held.state = state;
            self.apply(&self.demand_of(&held), held.at, CycleTable::add);
            self.committed.insert(stream, held);
        }
    }

    /// Frees all that a stream has.
    pub(super) fn release(&mut self, stream: StreamId) {
        self.withdraw(stream);
        if let Some(held) = self.committed.remove(&stream) {
            self.apply(&self.demand_of(&held), held.at, CycleTable::remove);
        }
    }

    /// The client that a stream is reserved for.
    pub(super) fn client_of(&self, stream: StreamId) -> Option<Peer> {
        let prepared = self.prepared.get(&stream).map(|held| held.application.client);
        self.committed.get(&stream).map(|held| held.client).or(prepared)
    }

    /// Extends a lease. Returns whether the client has the reservation that it thinks it has.
    pub(super) fn renew(&mut self, lease: Lease, client: Peer, now: ClusterTime) -> bool {
        let Some(held) = self.committed.get_mut(&lease.stream).filter(|held| held.client == client) else {
            return false;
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
            self.change_state(stream, State::Resting);
        }
        let lapsed = select(&self.committed, |held| held.lease_ends <= now);
        lapsed.iter().for_each(|stream| self.release(*stream));
        lapsed
    }

    pub(super) fn streams(&self) -> Vec<StreamId> {
        self.committed.keys().copied().collect()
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

    fn demand_of(&self, held: &Committed) -> Demand {
        // It was worked out once already, and neither the model nor the extents change.
        let demand = self.model.demand(&held.workload).unwrap_or_default();
        match held.state {
            State::Playing => demand,
            State::Holding { .. } => demand.mean(),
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
