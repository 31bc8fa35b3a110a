//! A node's reservations: prepared, playing or paused, and the cycle tables that they add up to.

mod phases;
mod repricing;
mod returning;
mod sharing;
mod steady;
mod takeover;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::messages::admission::{Attempt, Lease, ResourceUsage};
use cadmus_protocol::{ClusterTime, Cycle, NodeId, Peer, Resource, Speed, StartSet, StreamId};

use self::sharing::{ShareKey, SharedReservation};
use super::cost::{Activities, Workload};
use super::cycle_table::CycleTable;
use super::demand::{Amount, CyclePlacement, Demand, ResourceLoad};
use crate::schedule::CostModel;
use crate::server::FeedId;

/// The most streams that a node keeps, counting those that reserve nothing.
const MAX_STREAMS: usize = 32_768;

/// The cycle tables of a node, and the streams that fill them. `T` is what a commit hands back.
pub(super) struct AdmissionLedger<T> {
    node: NodeId,
    model: Arc<CostModel>,
    accounts: BTreeMap<Resource, ResourceAccount>,
    steady: BTreeMap<StreamId, steady::SteadyReservation>,
    prepared: BTreeMap<StreamId, Prepared<T>>,
    committed: BTreeMap<StreamId, Committed>,
    shares: BTreeMap<ShareKey, SharedReservation>,
    takeovers: takeover::Takeovers,
    last_feed: FeedId,
    ended_feeds: Vec<FeedId>,
}

struct ResourceAccount {
    nominal: Amount,
    /// What may be reserved now. Costs stay nominal, so a slow disk or processor has a smaller budget.
    budget: Amount,
    table: CycleTable,
}

/// A request for a reservation.
pub(super) struct ReservationRequest<T> {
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
    request: ReservationRequest<T>,
    /// The feed that it holds already, so that those who ask at the same moment can join it.
    feed: Option<FeedId>,
    /// What it reserves itself.
    demand: Demand,
    at: CyclePlacement,
    expires: ClusterTime,
}

struct Committed {
    attempt: Attempt,
    client: Peer,
    workload: Workload,
    /// The activities that it reserves itself. Its feed reserves the rest.
    part: Activities,
    feed: Option<FeedId>,
    /// The least that it keeps reserved in every cycle during slow motion, so that it can return to normal speed.
    floor: Demand,
    at: CyclePlacement,
    last_cycle: Cycle,
    state: StreamState,
    lease_ends: ClusterTime,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum StreamState {
    Playing,
    Holding {
        until: ClusterTime,
    },
    /// Paused for longer than its hold lasts. The lease still keeps its title from being erased.
    HoldExpired,
}

impl<T> AdmissionLedger<T> {
    pub(super) fn new(node: NodeId, model: Arc<CostModel>) -> Self {
        let account = |(resource, nominal)| {
            (resource, ResourceAccount { nominal, budget: nominal, table: CycleTable::default() })
        };
        let accounts = model.budgets().into_iter().map(account).collect();
        Self {
            node,
            model,
            accounts,
            prepared: BTreeMap::new(),
            committed: BTreeMap::new(),
            shares: BTreeMap::new(),
            takeovers: takeover::Takeovers::default(),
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

    /// The multiple of its nominal budget that each resource has now.
    pub(super) fn budget_scales(&self) -> Vec<(Resource, f32)> {
        let accounts = self.accounts.iter().filter(|(_, account)| account.nominal > 0);
        accounts
            .map(|(resource, account)| (*resource, account.budget as f32 / account.nominal as f32))
            .collect()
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
            .is_some_and(|held| held.attempt <= attempt && held.state == StreamState::Playing);
        if playing {
            self.change_state(
                stream,
                StreamState::Holding { until: now + time_out },
                self.model.cycle.cycle_at(now),
            );
        }
        playing
    }

    fn change_state(&mut self, stream: StreamId, state: StreamState, present: Cycle) {
        if let Some(mut held) = self.committed.remove(&stream) {
            self.apply(&self.demand_of(&held), held.at, CycleTable::remove);
            if held.feed.is_some() {
                self.leave_feed(&mut held);
                held.part = self.part_to_hold(&held, present);
            }
            if state == StreamState::HoldExpired {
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
        self.release_vacancy(stream);
        self.release_steady(stream);
        self.withdraw(stream);
        if let Some(mut held) = self.committed.remove(&stream) {
            self.leave_feed(&mut held);
            self.apply(&self.demand_of(&held), held.at, CycleTable::remove);
        }
    }

    /// The client that a stream is reserved for.
    pub(super) fn client_of(&self, stream: StreamId) -> Option<Peer> {
        let prepared = self.prepared.get(&stream).map(|held| held.request.client);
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

    /// Expires prepared reservations, holds and leases. Returns the streams whose leases ended.
    pub(super) fn expire(&mut self, now: ClusterTime) -> Vec<StreamId> {
        let present = self.model.cycle.cycle_at(now);
        self.accounts.values_mut().for_each(|account| account.table.advance(present));
        for stream in select(&self.prepared, |held| held.expires <= now) {
            self.withdraw(stream);
        }
        for stream in select(
            &self.committed,
            |held| matches!(held.state, StreamState::Holding { until } if until <= now),
        ) {
            self.change_state(stream, StreamState::HoldExpired, present);
        }
        let mut lapsed = select(&self.committed, |held| held.lease_ends <= now);
        lapsed.extend(select(&self.steady, |held| held.lease_ends <= now));
        lapsed.iter().for_each(|stream| self.lapse(*stream, now));
        self.expire_vacancies(now);
        lapsed
    }

    pub(super) fn streams(&self) -> Vec<StreamId> {
        self.committed.keys().copied().chain(select(&self.steady, |held| held.is_stream)).collect()
    }

    /// What streams have reserved in `cycle`, without the fault reserve.
    pub(super) fn reserved_in(&self, resource: Resource, cycle: Cycle) -> Amount {
        self.accounts.get(&resource).map_or(0, |account| account.table.normal(cycle))
    }

    /// The largest share of a budget that streams have reserved in this cycle or one of the next few.
    pub(super) fn reserved_soon(&self, resource: Resource, now: ClusterTime) -> f64 {
        let Some(ResourceAccount { table, budget, .. }) = self.accounts.get(&resource) else { return 0.0 };
        let present = self.model.cycle.cycle_at(now);
        let peak = (0..4).map(|ahead| table.normal(present + ahead)).fold(0, Amount::max);
        f64::from(peak) / f64::from((*budget).max(1))
    }

    /// What is reserved of each resource in `count` cycles from `first`. `measured` gives the amount in use.
    pub(super) fn usage(
        &self,
        first: Cycle,
        count: u64,
        measured: impl Fn(Resource) -> Option<Amount>,
    ) -> Vec<ResourceUsage> {
        let usage = |(resource, account): (&Resource, &ResourceAccount)| {
            let shares = |amount: fn(&CycleTable, Cycle) -> Amount, more: Amount| {
                let amounts =
                    (0..count).map(|offset| amount(&account.table, first + offset).saturating_add(more));
                amounts.map(|amount| amount as f32 / account.budget.max(1) as f32).collect()
            };
            ResourceUsage {
                resource: *resource,
                reserved: shares(CycleTable::normal, 0),
                fault_reserve: shares(
                    CycleTable::fault_reserve,
                    self.takeovers.reserve(account.table.relayed()),
                ),
                measured: measured(*resource).map(|amount| amount as f32 / account.nominal as f32),
            }
        };
        self.accounts.iter().filter(|(_, account)| account.nominal > 0).map(usage).collect()
    }

    fn demand_for(&self, workload: &Workload, part: Activities) -> Demand {
        // This cannot fail: it succeeded at admission, and neither the node's disks nor the extents change.
        self.model.demand_for(workload, part).unwrap_or_default()
    }

    fn demand_of(&self, held: &Committed) -> Demand {
        let demand = self.demand_for(&held.workload, held.part);
        match held.state {
            StreamState::Playing => demand.at_least(&held.floor),
            StreamState::Holding { .. } => demand.mean().at_least(&held.floor),
            StreamState::HoldExpired => demand.at_rest(),
        }
    }

    fn apply(
        &mut self,
        demand: &Demand,
        at: CyclePlacement,
        change: fn(&mut CycleTable, &ResourceLoad, CyclePlacement),
    ) {
        for (resource, load) in &demand.0 {
            if let Some(account) = self.accounts.get_mut(resource) {
                change(&mut account.table, load, at);
            }
        }
    }
}

fn select<K: Copy, V>(streams: &BTreeMap<K, V>, wanted: impl Fn(&V) -> bool) -> Vec<K> {
    streams.iter().filter(|(_, held)| wanted(held)).map(|(stream, _)| *stream).collect()
}

#[cfg(test)]
mod tests;
