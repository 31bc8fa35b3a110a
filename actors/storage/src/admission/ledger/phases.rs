//! The two phases in which a stream gets its reservation: prepare, and then commit or abort.

use std::time::Duration;

use cadmus_protocol::messages::admission::{Attempt, Lease, Prepare};
use cadmus_protocol::{
    ClusterTime, Cycle, Error, Peer, Refusal, Resource, Result, ServerId, Speed, StartSet, StreamId,
};

use super::super::cost::Activities;
use super::super::cycle_table::CycleTable;
use super::super::demand::{CyclePlacement, Demand, ResourceLoad};
use super::sharing::ReadSharing;
use super::steady::ALWAYS;
use super::{
    AdmissionLedger, Committed, MAX_STREAMS, Prepared, ReservationRequest, ResourceAccount, StreamState,
};

/// How far into its opening cycle a stream may be committed on a busy node. The schedulers can catch up that much.
const LATEST_COMMIT: Duration = Duration::from_millis(250);

impl<T> AdmissionLedger<T> {
    /// Finds the start set and holds the cycle chosen from it. The error for a missing block is `missing(server)`.
    pub(in crate::admission) fn prepare(
        &mut self,
        request: ReservationRequest<T>,
        now: ClusterTime,
        missing: impl FnOnce(ServerId) -> Error,
    ) -> Result<StartSet> {
        let stream = request.stream;
        self.check_not_displaced(stream)?;
        let holder = self.committed.get(&stream).map(|held| (held.client, held.attempt));
        let holder =
            self.prepared.get(&stream).map(|held| (held.request.client, held.request.attempt)).or(holder);
        if holder.is_some_and(|(client, attempt)| client != request.client || attempt > request.attempt) {
            return Err(Error::Invalid(format!(
                "{stream} belongs to another client or has been admitted again"
            )));
        }
        if holder.is_none() && self.committed.len() + self.prepared.len() >= MAX_STREAMS {
            return Err(Error::Overloaded(Peer::Node(self.node)));
        }
        let whole = self
            .model
            .demand(&request.workload)
            .map_err(|disk| missing(ServerId { node: self.node, disk }))?;
        self.withdraw(stream);
        let present = self.model.cycle.cycle_at(now);
        let mut scarce = None;
        for (sharing, candidates) in self.sharing_options(&request) {
            let shared =
                (sharing != ReadSharing::Alone).then(|| self.demand_for(&request.workload, sharing.part()));
            self.pin(sharing);
            match self.find_start(&request, shared.as_ref().unwrap_or(&whole), candidates, present) {
                Ok((starts, at)) => {
                    let demand = shared.unwrap_or(whole);
                    self.keep(Prepared { request, sharing, demand, at, expires: now + Prepare::EXPIRY });
                    return Ok(starts);
                }
                // Report the resource that the first, cheapest option lacked. A full cache is never the reason, since a
                // stream can read alone.
                Err(resource) => {
                    scarce = scarce.or(Some(resource).filter(|resource| *resource != Resource::Cache))
                }
            }
            self.unpin(sharing);
        }
        Err(self.refusal(scarce.unwrap_or(Resource::Cpu), &whole, present))
    }

    /// Moves a prepared reservation to `start`. If that has been taken meanwhile, the reservation is given up.
    pub(in crate::admission) fn move_start(
        &mut self,
        stream: StreamId,
        attempt: Attempt,
        start: Cycle,
        now: ClusterTime,
    ) -> Result<()> {
        let held = self.take_prepared(stream, attempt)?;
        let present = self.model.cycle.cycle_at(now);
        let candidates = self.allowed(held.sharing, StartSet::consecutive(start, 1));
        match self.find_start(&held.request, &held.demand, candidates, present) {
            Ok((_, at)) => self.keep(Prepared { at, ..held }),
            Err(resource) => {
                self.unpin(held.sharing);
                return Err(self.refusal(resource, &held.demand, present));
            }
        }
        Ok(())
    }

    /// The start set of `demand` and the placement chosen from it, or the resource that is scarce.
    fn find_start(
        &mut self,
        request: &ReservationRequest<T>,
        demand: &Demand,
        candidates: StartSet,
        present: Cycle,
    ) -> Result<(StartSet, CyclePlacement), Resource> {
        self.accounts.values_mut().for_each(|account| account.table.advance(present));
        // The stream's present reservation is released at commit, so it does not count against the new one.
        let held = self.committed.get(&request.stream).into_iter();
        let vacancy = self.vacancy_for(request.stream, request.client).map(|kept| (kept.clone(), ALWAYS));
        let is_returner = vacancy.is_some();
        let replaced: Vec<_> = held
            .flat_map(|held| self.held_alone(held).into_iter().chain([(self.demand_of(held), held.at)]))
            .chain(vacancy)
            .collect();
        replaced.iter().for_each(|(demand, at)| self.apply(demand, *at, CycleTable::remove));
        let starts = match self.committed.get(&request.stream).map(|held| held.state) {
            _ if is_returner => self.start_set_of_returner(request, demand, candidates),
            None | Some(StreamState::HoldExpired) => {
                self.start_set_of_newcomer(demand, candidates, request.opening)
            }
            Some(_) => self.start_set(demand, candidates, request.opening),
        };
        replaced.iter().for_each(|(demand, at)| self.apply(demand, *at, CycleTable::add));
        starts.map(|(starts, start)| (starts, CyclePlacement { start, opening: request.opening }))
    }

    fn keep(&mut self, prepared: Prepared<T>) {
        self.apply(&prepared.demand, prepared.at, CycleTable::add);
        self.prepared.insert(prepared.request.stream, prepared);
    }

    /// The start set with the choice from it, or the resource that ruled out the last candidate.
    pub(super) fn start_set(
        &self,
        demand: &Demand,
        candidates: StartSet,
        opening: Cycle,
    ) -> Result<(StartSet, Cycle), Resource> {
        self.narrow(demand, candidates, |_, account, load, starts| {
            account.table.start_set(load, starts, opening, account.budget)
        })
    }

    /// Has each resource of `demand` narrow `candidates` by `fitting`. The result is that of [`Self::start_set`].
    pub(super) fn narrow(
        &self,
        demand: &Demand,
        candidates: StartSet,
        fitting: impl Fn(Resource, &ResourceAccount, &ResourceLoad, StartSet) -> StartSet,
    ) -> Result<(StartSet, Cycle), Resource> {
        let mut starts = candidates;
        let mut scarce = Resource::Cpu;
        for (resource, load) in &demand.0 {
            let Some(account) = self.accounts.get(resource) else { continue };
            let narrowed = fitting(*resource, account, load, starts);
            // Early candidates pile reads into the opening cycle, where any resource may run out. So the scarce
            // resource is the one that rules out the latest candidate.
            if narrowed.iter().last() != starts.iter().last() {
                scarce = *resource;
            }
            starts = narrowed;
        }
        starts.choice().map(|start| (starts, start)).ok_or(scarce)
    }

    pub(super) fn refusal(&self, resource: Resource, demand: &Demand, present: Cycle) -> Error {
        let too_large = demand.0.iter().find(|(resource, load)| {
            let alone = |account: &ResourceAccount| {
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

    /// Makes a prepared reservation the stream's only one. Returns the request's `on_commit` value and the placement.
    pub(in crate::admission) fn commit(
        &mut self,
        stream: StreamId,
        attempt: Attempt,
        now: ClusterTime,
    ) -> Result<(T, CyclePlacement)> {
        let Prepared { request, sharing, demand, at, .. } = self.take_prepared(stream, attempt)?;
        if self.is_too_late(at, now) {
            self.unpin(sharing);
            return Err(Error::UnknownStream(stream));
        }
        let ReservationRequest { client, workload, speed, on_commit, .. } = request;
        let slowed = self.committed.get(&stream).filter(|_| speed < Speed::NORMAL);
        let floor = slowed.map(|before| demand.floor(speed, &self.demand_of(before))).unwrap_or_default();
        self.fill_vacancy(stream, client);
        self.release(stream);
        let last_cycle = at.start + demand.len() as u64;
        let lease_ends = now + Lease::TERM;
        let mut held = Committed {
            attempt,
            client,
            workload,
            part: Activities::WHOLE,
            feed: None,
            floor,
            at,
            last_cycle,
            state: StreamState::Playing,
            lease_ends,
        };
        self.enter(&mut held, sharing, now);
        self.unpin(sharing);
        let own = if held.feed.is_some() { self.demand_of(&held) } else { demand.at_least(&held.floor) };
        self.apply(&own, at, CycleTable::add);
        self.committed.insert(stream, held);
        Ok((on_commit, at))
    }

    /// Whether work placed `at` is overdue, while more than half of some resource is reserved in the present cycle.
    pub(super) fn is_too_late(&self, at: CyclePlacement, now: ClusterTime) -> bool {
        let present = self.model.cycle.cycle_at(now);
        now > self.model.cycle.start_of(at.start.max(at.opening)) + LATEST_COMMIT
            && self.accounts.values().any(|account| account.table.normal(present) > account.budget / 2)
    }

    pub(in crate::admission) fn abort(&mut self, stream: StreamId, attempt: Attempt) {
        // The reservation may have expired already, which leaves nothing to undo.
        if let Ok(held) = self.take_prepared(stream, attempt) {
            self.unpin(held.sharing);
        }
    }

    /// Takes a prepared reservation out of the tables. The feed that it joins stays pinned.
    fn take_prepared(&mut self, stream: StreamId, attempt: Attempt) -> Result<Prepared<T>> {
        let matches = self.prepared.get(&stream).is_some_and(|held| held.request.attempt == attempt);
        let held =
            matches.then(|| self.prepared.remove(&stream)).flatten().ok_or(Error::UnknownStream(stream))?;
        self.apply(&held.demand, held.at, CycleTable::remove);
        Ok(held)
    }

    pub(super) fn withdraw(&mut self, stream: StreamId) {
        if let Some(attempt) = self.prepared.get(&stream).map(|held| held.request.attempt) {
            self.abort(stream, attempt);
        }
    }
}
