//! Adding a disk to a reservation that is playing.
//!
//! A new reservation in place of the old would cancel the reads and sends that are under way on the node's other disks.

use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::{ClusterTime, Error, Result, ServerId, StartSet, StreamId};

use super::super::cost::{DiskWorkload, Workload};
use super::super::cycle_table::CycleTable;
use super::super::demand::CyclePlacement;
use super::{AdmissionLedger, Committed, StreamState};

impl<T> AdmissionLedger<T> {
    /// Reserves `work`, which has nothing before the opening of `at`. Returns whether the stream lacked its disk.
    pub(in crate::admission) fn add_disk(
        &mut self,
        stream: StreamId,
        attempt: Attempt,
        work: DiskWorkload,
        at: CyclePlacement,
        now: ClusterTime,
        missing: impl FnOnce(ServerId) -> Error,
    ) -> Result<bool> {
        // The merged workload is placed at the stream's original opening, which must not shift any of the added reads.
        let is_meant = |held: &&Committed| {
            (held.attempt, held.state, held.at.start) == (attempt, StreamState::Playing, at.start)
                && held.at.opening <= at.opening
        };
        let held = self.committed.get(&stream).filter(is_meant).ok_or(Error::UnknownStream(stream))?;
        if held.workload.disks.iter().any(|present| present.disk == work.disk) {
            return Ok(false);
        }
        if self.is_too_late(at, now) {
            return Err(Error::UnknownStream(stream));
        }
        let Workload { pacing, remote, .. } = held.workload;
        let addition = Workload { pacing, disks: vec![work], remote, relay: None };
        let demand =
            self.model.demand(&addition).map_err(|disk| missing(ServerId { node: self.node, disk }))?;
        self.start_set(&demand, StartSet::consecutive(at.start, 1), at.opening)
            .map_err(|resource| self.refusal(resource, &demand, self.model.cycle.cycle_at(now)))?;

        let mut held = self.committed.remove(&stream).ok_or(Error::UnknownStream(stream))?;
        self.apply(&self.demand_of(&held), held.at, CycleTable::remove);
        held.workload.disks.extend(addition.disks);
        held.last_cycle = held.last_cycle.max(at.start + demand.len() as u64);
        self.apply(&self.demand_of(&held), held.at, CycleTable::add);
        self.committed.insert(stream, held);
        Ok(true)
    }
}
