//! Reservations that are the same in every cycle and have no end: recordings and their followers.

use cadmus_protocol::messages::admission::Lease;
use cadmus_protocol::messages::recording::ReserveRate;
use cadmus_protocol::{ClusterTime, Cycle, Error, Peer, Result, StartSet, StreamId};

use super::{AdmissionLedger, CyclePlacement, CycleTable, Demand, MAX_STREAMS};

/// A constant load applies to every cycle, so its placement is arbitrary.
pub(super) const ALWAYS: CyclePlacement = CyclePlacement { start: Cycle(0), opening: Cycle(0) };

pub(super) struct SteadyReservation {
    pub(super) client: Peer,
    pub(super) lease_ends: ClusterTime,
    pub(super) request: ReserveRate,
    /// Whether its blocks cross the link.
    pub(super) remote: bool,
    pub(super) demand: Demand,
    /// False for a gateway's read, whose viewers are counted where their sends are reserved.
    pub(super) is_stream: bool,
}

impl<T> AdmissionLedger<T> {
    /// Reserves `request` from the next cycle on. Returns false if the client has that reservation already.
    pub(in crate::admission) fn reserve_steady(
        &mut self,
        request: ReserveRate,
        client: Peer,
        now: ClusterTime,
    ) -> Result<bool> {
        let stream = request.stream;
        let remote = client != Peer::Node(self.node);
        let demand = self
            .model
            .steady_demand(&request, remote)
            .map_err(|disk| Error::Unavailable(format!("{} has no {disk}", self.node)))?;
        if self.renew_steady(stream, client, now) {
            return Ok(false);
        }
        self.check_not_displaced(stream)?;
        if self.client_of(stream).is_some() {
            return Err(Error::Invalid(format!("{stream} is taken")));
        }
        if self.steady.len() >= MAX_STREAMS {
            return Err(Error::Overloaded(Peer::Node(self.node)));
        }
        let present = self.model.cycle.cycle_at(now);
        self.accounts.values_mut().for_each(|account| account.table.advance(present));
        let next = StartSet::consecutive(present + 1, 1);
        let starts = match self.vacancy_for(stream, client) {
            Some(_) => self.start_set(&demand, next, present + 1),
            None => self.start_set_of_newcomer(&demand, next, present + 1),
        };
        starts.map_err(|resource| self.refusal(resource, &demand, present))?;
        self.fill_vacancy(stream, client);
        self.apply(&demand, ALWAYS, CycleTable::add);
        let lease_ends = now + Lease::TERM;
        self.steady.insert(
            stream,
            SteadyReservation { client, lease_ends, request, remote, demand, is_stream: true },
        );
        Ok(true)
    }

    /// Leaves a reservation out of the node's streams.
    pub(in crate::admission) fn mark_gateway_read(&mut self, stream: StreamId) {
        self.steady.entry(stream).and_modify(|held| held.is_stream = false);
    }

    pub(super) fn renew_steady(&mut self, stream: StreamId, client: Peer, now: ClusterTime) -> bool {
        let held = self.steady.get_mut(&stream).filter(|held| held.client == client);
        held.map(|held| held.lease_ends = now + Lease::TERM).is_some()
    }

    pub(super) fn release_steady(&mut self, stream: StreamId) {
        if let Some(held) = self.steady.remove(&stream) {
            self.apply(&held.demand, ALWAYS, CycleTable::remove);
        }
    }
}
