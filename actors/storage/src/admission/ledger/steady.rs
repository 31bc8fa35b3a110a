//! Reservations that are the same in every cycle and have no end: recordings and their followers.

use cadmus_protocol::messages::admission::Lease;
use cadmus_protocol::{ClusterTime, Cycle, Error, Peer, Result, StartSet, StreamId};

use super::{CycleTable, Demand, Ledger, MAX_STREAMS, Placement};

/// A constant term lies nowhere in particular.
const ALWAYS: Placement = Placement { start: Cycle(0), opening: Cycle(0) };

pub(super) struct Steady {
    pub(super) client: Peer,
    pub(super) lease_ends: ClusterTime,
    demand: Demand,
}

impl<T> Ledger<T> {
    /// Reserves `demand` from the next cycle on. Returns false if the client has that reservation already.
    pub(in crate::admission) fn reserve_steady(
        &mut self,
        stream: StreamId,
        client: Peer,
        demand: Demand,
        now: ClusterTime,
    ) -> Result<bool> {
        if self.renew_steady(stream, client, now) {
            return Ok(false);
        }
        if self.client_of(stream).is_some() {
            return Err(Error::Invalid(format!("{stream} is taken")));
        }
        if self.steady.len() >= MAX_STREAMS {
            return Err(Error::Overloaded(Peer::Node(self.node)));
        }
        let present = self.model.cycle.cycle_at(now);
        self.accounts.values_mut().for_each(|account| account.table.advance(present));
        self.start_set(&demand, StartSet::consecutive(present + 1, 1), present + 1)
            .map_err(|resource| self.refusal(resource, &demand, present))?;
        self.apply(&demand, ALWAYS, CycleTable::add);
        self.steady.insert(stream, Steady { client, lease_ends: now + Lease::TERM, demand });
        Ok(true)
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
