//! The two phases in which a stream gets its reservation: prepare, and then commit or abort.

use std::time::Duration;

use cadmus_protocol::messages::admission::{Attempt, Lease, Prepare};
use cadmus_protocol::{
    ClusterTime, Cycle, Error, Peer, Refusal, Resource, Result, ServerId, Speed, StartSet, StreamId,
};

use super::super::cost::Activities;
use super::super::cycle_table::CycleTable;
use super::super::demand::{CyclePlacement, Demand, ResourceLoad};
use super::sharing::{ReadSharing, own_part};
use super::steady::ALWAYS;
use super::{
    AdmissionLedger, Committed, MAX_STREAMS, Prepared, ReservationRequest, ResourceAccount, StreamState,
};

/// How far into its opening cycle a stream may be committed on a busy node. The schedulers can catch up that much.
const LATEST_COMMIT: Duration = Duration::from_millis(250);
/// How many starts past the last candidate are tried, to tell a refused stream when to ask again.
const LATER_STARTS: u64 = 8;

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
        let candidates = request.candidates;
        self.place(request, whole, candidates, now + Prepare::EXPIRY, now)
    }

    /// Moves a prepared reservation to `start`. If that has been taken meanwhile, the reservation is given up.
    pub(in crate::admission) fn move_start(
        &mut self,
        stream: StreamId,
        attempt: Attempt,
        start: Cycle,
        now: ClusterTime,
    ) -> Result<()> {
        let Prepared { request, feed, demand, at, expires } = self.take_prepared(stream, attempt)?;
        self.leave_shares(feed, at);
        let whole =
            if feed.is_some() { self.demand_for(&request.workload, Activities::WHOLE) } else { demand };
        self.place(request, whole, StartSet::consecutive(start, 1), expires, now).map(drop)
    }

    /// Holds one of `candidates` until `expires`, by the first way of reading that fits.
    fn place(
        &mut self,
        request: ReservationRequest<T>,
        whole: Demand,
        candidates: StartSet,
        expires: ClusterTime,
        now: ClusterTime,
    ) -> Result<StartSet> {
        let present = self.model.cycle.cycle_at(now);
        let mut scarce = None;
        for (sharing, candidates) in self.sharing_options(&request, candidates, now) {
            self.pin(sharing);
            let found = self.find_start(&request, sharing, &whole, candidates, present);
            self.unpin(sharing);
            match found {
                Ok((starts, at)) => {
                    let feed = self.enter(&request.workload, sharing, at, now);
                    let demand = feed.map_or(whole, |_| self.demand_for(&request.workload, own_part(feed)));
                    self.apply(&demand, at, CycleTable::add);
                    self.prepared.insert(request.stream, Prepared { request, feed, demand, at, expires });
                    return Ok(starts);
                }
                // A full cache is never the reason, since a stream can read alone.
                Err(Resource::Cache) => {}
                // Report what the first, cheapest option lacked.
                Err(resource) => scarce = scarce.or(Some((resource, sharing))),
            }
        }
        let (resource, sharing) = scarce.unwrap_or((Resource::Cpu, ReadSharing::Alone));
        let mut error = self.refusal(resource, &whole, present);
        if let Error::Refused(Refusal { retry_after: Some(wait), .. }) = &mut error
            && let Some(sooner) = self.time_until_it_fits(&request, sharing, &whole, candidates)
        {
            *wait = sooner.min(*wait);
        }
        Err(error)
    }

    /// How much later a refused stream should have asked, if it fits just after its last candidate.
    fn time_until_it_fits(
        &self,
        request: &ReservationRequest<T>,
        sharing: ReadSharing,
        whole: &Demand,
        candidates: StartSet,
    ) -> Option<Duration> {
        let last = candidates.iter().last()?;
        let later = StartSet::consecutive(last + 1, LATER_STARTS).urgent();
        let (_, start) = self.start_set_by(sharing, request, whole, later).ok()?;
        Some(Duration::from_secs(self.model.cycle.times(start.since(last)).as_secs_f64().ceil() as u64))
    }

    /// The start set of a request that reads by `sharing` and the placement chosen from it, or the scarce resource.
    fn find_start(
        &mut self,
        request: &ReservationRequest<T>,
        sharing: ReadSharing,
        whole: &Demand,
        candidates: StartSet,
        present: Cycle,
    ) -> Result<(StartSet, CyclePlacement), Resource> {
        self.accounts.values_mut().for_each(|account| account.table.advance(present));
        // The stream's present reservation is released at commit, so it does not count against the new one.
        let held = self.committed.get(&request.stream).into_iter();
        let vacancy = self.vacancy_for(request.stream, request.client).map(|kept| (kept.clone(), ALWAYS));
        let replaced: Vec<_> = held
            .flat_map(|held| self.held_alone(held).into_iter().chain([(self.demand_of(held), held.at)]))
            .chain(vacancy)
            .collect();
        replaced.iter().for_each(|(demand, at)| self.apply(demand, *at, CycleTable::remove));
        let starts = self.start_set_by(sharing, request, whole, candidates);
        replaced.iter().for_each(|(demand, at)| self.apply(demand, *at, CycleTable::add));
        starts.map(|(starts, start)| (starts, CyclePlacement { start, opening: request.opening }))
    }

    /// The start set of `demand` by the rule for whoever makes `request`: a newcomer, or a viewer who has a place.
    pub(super) fn start_set_for(
        &self,
        request: &ReservationRequest<T>,
        demand: &Demand,
        candidates: StartSet,
    ) -> Result<(StartSet, Cycle), Resource> {
        let is_returner = self.vacancy_for(request.stream, request.client).is_some();
        match self.committed.get(&request.stream).map(|held| held.state) {
            _ if is_returner => self.start_set_of_returner(request, demand, candidates),
            None | Some(StreamState::HoldExpired) => {
                self.start_set_of_newcomer(demand, candidates, request.opening)
            }
            Some(_) => self.start_set(demand, candidates, request.opening),
        }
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
        let Prepared { request, feed, demand, at, .. } = self.take_prepared(stream, attempt)?;
        if [at].into_iter().chain(self.waiting_feed(feed)).any(|at| self.is_too_late(at, now)) {
            self.leave_shares(feed, at);
            return Err(Error::UnknownStream(stream));
        }
        let ReservationRequest { client, workload, speed, on_commit, .. } = request;
        let slowed = self.committed.get(&stream).filter(|_| speed < Speed::NORMAL);
        let floor = slowed.map(|before| demand.floor(speed, &self.demand_of(before))).unwrap_or_default();
        self.fill_vacancy(stream, client);
        self.release(stream);
        let last_cycle = at.start + demand.len() as u64;
        let lease_ends = now + Lease::TERM;
        let held = Committed {
            attempt,
            client,
            workload,
            part: own_part(feed),
            feed,
            floor,
            at,
            last_cycle,
            state: StreamState::Playing,
            lease_ends,
        };
        self.run_feed(feed);
        self.apply(&demand.at_least(&held.floor), at, CycleTable::add);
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
            self.leave_shares(held.feed, held.at);
        }
    }

    /// Takes a prepared reservation out of the tables. It still holds what it shares.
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
