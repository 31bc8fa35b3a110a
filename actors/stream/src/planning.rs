//! What an agent would ask of each node, for a planner that has no cluster.

use std::collections::BTreeSet;

use cadmus_protocol::messages::admission::Relay;
use cadmus_protocol::{
    BlockNo, ClusterTime, Cycle, CycleLength, DiskNo, NodeId, Pacing, ReadTable, Result, Speed, StartSet,
    StripedObject, Timetable,
};

use crate::StartLimit;
use crate::read_plan::{ReadPlan, candidates, opening_cycle};

/// A title from some block on at normal speed, smoothed and split among its servers.
#[derive(Debug)]
pub struct PlannedItinerary(ReadPlan);

impl PlannedItinerary {
    /// The read plan of a stream that a client takes itself, or that is `relayed` by a gateway.
    pub fn new(
        object: &StripedObject,
        timetable: &Timetable,
        from: BlockNo,
        cycle: CycleLength,
        relayed: bool,
    ) -> Result<Self> {
        let pacing = Pacing { cycle, copies: object.layout.copies(), relayed, mid_block: false };
        ReadPlan::onward(object, timetable, from, Speed::NORMAL, pacing).map(Self)
    }

    /// How far ahead the stream runs.
    pub fn pacing(&self) -> Pacing {
        self.0.pacing
    }

    /// The read tables of a node's servers.
    pub fn tables_of(&self, node: NodeId) -> Vec<(DiskNo, ReadTable)> {
        self.0.tables_of(node, &BTreeSet::new())
    }

    /// The read set and the client's buffer, as a gateway reserves them.
    pub fn relay(&self) -> Relay {
        self.0.relay()
    }

    /// The opening cycle and the start cycles to try, for a viewer who asks at `now`.
    pub fn starts(&self, now: ClusterTime, limit: StartLimit) -> (Cycle, StartSet) {
        let opening = opening_cycle(self.0.pacing, now);
        (opening, limit.apply(candidates(self.0.pacing, now, opening), self.0.pacing, now))
    }
}
