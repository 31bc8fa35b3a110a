//! Room for viewers who change gateway.
//!
//! A gateway's node keeps a *takeover reserve* for the viewers of another, which newcomers cannot have. The other nodes
//! need none, since a viewer costs them the same at any gateway. They keep its room as a *vacancy* until it is back.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_protocol::messages::takeover::{Standby, Vacate};
use cadmus_protocol::{
    ClusterTime, Cycle, Error, NodeId, Peer, Resource, Result, StartSet, StreamId, ViewingId,
};

use super::steady::ALWAYS;
use super::{
    AdmissionLedger, Amount, CyclePlacement, CycleTable, Demand, MAX_STREAMS, ReservationRequest,
    ResourceAccount,
};

/// How long a stream that has been ended for another gateway's sake cannot be reserved again. By then its own gateway
/// has given it up, even if it has heard from no other.
const DISPLACEMENT: Duration = Duration::from_secs(150);

#[derive(Default)]
pub(super) struct Takeovers {
    standby: Standby,
    vacancies: BTreeMap<ViewingId, Vacancy>,
    /// Each with the time until which it is remembered.
    displaced: BTreeMap<StreamId, ClusterTime>,
}

/// The mean demand of a viewing that has no stream.
struct Vacancy {
    demand: Demand,
    /// The stream whose lease ran out, while that may still be mended or released by its own gateway.
    lapsed: Option<StreamId>,
    until: ClusterTime,
}

impl Takeovers {
    /// What is kept free of a resource of which the gateway's viewers have `relayed`.
    pub(super) fn reserve(&self, relayed: Amount) -> Amount {
        (f64::from(relayed) * self.standby.reserve).ceil() as Amount
    }

    pub(super) fn demands(&self) -> impl Iterator<Item = (Demand, CyclePlacement)> {
        self.vacancies.values().map(|vacancy| (vacancy.demand.clone(), ALWAYS))
    }
}

impl<T> AdmissionLedger<T> {
    /// Returns the reply to `standby`.
    pub(in crate::admission) fn set_standby(&mut self, standby: Standby) -> f64 {
        self.takeovers.standby = standby;
        let shared = self.accounts.iter().filter(|(resource, _)| is_shared_with_storage(**resource));
        shared.map(|(_, account)| account.share_of(account.table.relayed())).fold(0.0, f64::max)
    }

    /// Turns what `gateway` has for `viewing` into a vacancy. Returns the streams that this ends.
    pub(in crate::admission) fn vacate(
        &mut self,
        gateway: NodeId,
        viewing: ViewingId,
        now: ClusterTime,
    ) -> Vec<StreamId> {
        let committed = self.committed.range(viewing.streams()).map(|(stream, _)| *stream);
        let prepared = self.prepared.range(viewing.streams()).map(|(stream, _)| *stream);
        let steady = self.steady.range(viewing.streams()).map(|(stream, _)| *stream);
        let mut streams: Vec<StreamId> = committed.chain(prepared).chain(steady).collect();
        streams.retain(|stream| self.client_of(*stream) == Some(Peer::Node(gateway)));

        let before = self.end_vacancy(viewing);
        let lapsed = before.as_ref().and_then(|vacancy| vacancy.lapsed);
        let mut demand = before.map(|vacancy| vacancy.demand).unwrap_or_default();
        for stream in &streams {
            demand = self.release_at_mean(*stream, now).at_least(&demand);
        }
        self.keep_vacancy(viewing, Vacancy { demand, lapsed: None, until: now + Vacate::TERM });
        for stream in streams.iter().copied().chain(lapsed) {
            if self.takeovers.displaced.len() < MAX_STREAMS {
                self.takeovers.displaced.insert(stream, now + DISPLACEMENT);
            }
        }
        streams
    }

    /// Frees a stream whose lease has run out. A gateway's leaves a vacancy, unless its viewing has another stream.
    pub(super) fn lapse(&mut self, stream: StreamId, now: ClusterTime) {
        let viewing = stream.viewing();
        let is_relayed = self.committed.get(&stream).is_some_and(|held| held.workload.pacing.relayed);
        if !is_relayed || self.committed.range(viewing.streams()).count() > 1 {
            return self.release(stream);
        }
        let demand = self.release_at_mean(stream, now);
        self.keep_vacancy(viewing, Vacancy { demand, lapsed: Some(stream), until: now + Vacate::TERM });
    }

    /// Frees a stream, and returns what it would have held if it had been paused.
    fn release_at_mean(&mut self, stream: StreamId, now: ClusterTime) -> Demand {
        if let Some(attempt) = self.attempt_of(stream) {
            self.hold(stream, attempt, now, Vacate::TERM);
        }
        let demand = self.committed.get(&stream).map(|held| self.demand_of(held)).unwrap_or_default();
        self.release(stream);
        demand
    }

    fn keep_vacancy(&mut self, viewing: ViewingId, vacancy: Vacancy) {
        self.end_vacancy(viewing);
        if self.takeovers.vacancies.len() < MAX_STREAMS {
            self.apply(&vacancy.demand, ALWAYS, CycleTable::add);
            self.takeovers.vacancies.insert(viewing, vacancy);
        }
    }

    fn end_vacancy(&mut self, viewing: ViewingId) -> Option<Vacancy> {
        let vacancy = self.takeovers.vacancies.remove(&viewing)?;
        self.apply(&vacancy.demand, ALWAYS, CycleTable::remove);
        Some(vacancy)
    }

    /// What is kept for the viewing of `stream`, if `client` is one that may have it.
    pub(super) fn vacancy_for(&self, stream: StreamId, client: Peer) -> Option<&Demand> {
        let vacancy = self.takeovers.vacancies.get(&stream.viewing());
        vacancy.filter(|_| matches!(client, Peer::Node(_))).map(|vacancy| &vacancy.demand)
    }

    /// Gives up the vacancy that `stream`, which is being reserved, has been judged without.
    pub(super) fn fill_vacancy(&mut self, stream: StreamId, client: Peer) {
        if self.vacancy_for(stream, client).is_some() {
            self.end_vacancy(stream.viewing());
        }
    }

    /// Gives up the vacancy that `stream` left, now that its own gateway says that the viewer has gone.
    pub(super) fn release_vacancy(&mut self, stream: StreamId) {
        if self.takeovers.vacancies.get(&stream.viewing()).is_some_and(|kept| kept.lapsed == Some(stream)) {
            self.end_vacancy(stream.viewing());
        }
    }

    pub(super) fn expire_vacancies(&mut self, now: ClusterTime) {
        for viewing in super::select(&self.takeovers.vacancies, |vacancy| vacancy.until <= now) {
            self.end_vacancy(viewing);
        }
        self.takeovers.displaced.retain(|_, until| *until > now);
    }

    /// Fails if `stream` was ended for another gateway's sake, which its own may not have heard.
    pub(super) fn check_not_displaced(&self, stream: StreamId) -> Result<()> {
        if self.takeovers.displaced.contains_key(&stream) {
            return Err(Error::Invalid(format!("the viewer of {stream} has moved to another gateway")));
        }
        Ok(())
    }

    /// The start set of a stream that is new here. It must leave the takeover reserve free.
    pub(super) fn start_set_of_newcomer(
        &self,
        demand: &Demand,
        candidates: StartSet,
        opening: Cycle,
    ) -> Result<(StartSet, Cycle), Resource> {
        self.narrow(demand, candidates, |resource, account, load, starts| {
            let relayed = account.table.relayed().saturating_add(load.relayed);
            let limit = self.takeovers.standby.limit.filter(|_| is_shared_with_storage(resource));
            if load.relayed > 0 && limit.is_some_and(|most| account.share_of(account.table.relayed()) >= most)
            {
                return starts.narrow(|_| None);
            }
            let budget = account.budget.saturating_sub(self.takeovers.reserve(relayed));
            account.table.start_set(load, starts, opening, budget)
        })
    }

    /// The start set of a viewer who is back for its vacancy.
    ///
    /// It comes back at another point of its title, so its reads fall in other cycles than those that it left, and in a
    /// full cluster none may be free. It has been promised its rate, so it is then enough that it fits on average.
    pub(super) fn start_set_of_returner(
        &self,
        request: &ReservationRequest<T>,
        demand: &Demand,
        candidates: StartSet,
    ) -> Result<(StartSet, Cycle), Resource> {
        let opening = request.opening;
        let lost = Vec::from_iter(request.workload.disks.iter().flat_map(|disk| &disk.table.absent).copied());
        self.start_set(demand, candidates.urgent(), opening).or_else(|_| {
            self.narrow(demand, candidates, |_, account, load, starts| {
                account.table.start_set_on_average(load, starts, opening, account.budget, &lost)
            })
        })
    }
}

impl ResourceAccount {
    fn share_of(&self, amount: Amount) -> f64 {
        f64::from(amount) / f64::from(self.budget.max(1))
    }
}

/// Whether a gateway that took all of it would leave its node's disks unable to serve the viewers of other gateways.
fn is_shared_with_storage(resource: Resource) -> bool {
    matches!(resource, Resource::Network | Resource::Cpu)
}
