//! A node for the planner, which has only admission state.

use std::ops::Range;
use std::sync::Arc;

use cadmus_protocol::messages::admission::{Attempt, Relay, ResourceUsage};
use cadmus_protocol::messages::takeover::Standby;
use cadmus_protocol::{
    BlockNo, ByteSize, ClientId, ClusterTime, Cycle, DiskNo, Error, NodeId, Pacing, Peer, ReadTable, Result,
    Speed, StartSet, StreamId,
};

use super::cost::{DiskWorkload, Extents, Workload};
use super::ledger::{AdmissionLedger, ReservationRequest};
use crate::schedule::{CostModel, DiskCosts, NodeModel};

/// The offset and the length that a title's block has on whichever disk holds it.
#[derive(Clone)]
pub struct BlockLocations(pub Arc<dyn Fn(BlockNo) -> (u64, ByteSize) + Send + Sync>);

impl Extents for BlockLocations {
    fn extent(&self, block: BlockNo) -> Option<(u64, ByteSize)> {
        Some(self.0(block))
    }
}

/// What a stream asks of one node.
pub struct PlannedStream {
    /// The stream.
    pub stream: StreamId,
    /// How far ahead it runs.
    pub pacing: Pacing,
    /// The read table of each of the node's disks in the striping group.
    pub tables: Vec<(DiskNo, ReadTable)>,
    /// Where its blocks lie.
    pub places: BlockLocations,
    /// Present if the node's gateway receives the stream and passes it on.
    pub relay: Option<Relay>,
    /// The cycle in which reads that would fall before it are reserved.
    pub opening: Cycle,
}

/// The ledger that a running node keeps, with no volume, actor or clock.
pub struct PlannedNode(AdmissionLedger<()>);

impl PlannedNode {
    const ATTEMPT: Attempt = Attempt(0);

    /// An idle node. It shares no reads, so what it admits does not depend on which titles are popular.
    pub fn new(id: NodeId, node: &NodeModel) -> Self {
        let costs = |disk| (disk, DiskCosts::new(disk, &node.disk, node.k_buffer, 1.0, node.resources.order));
        let disks = (1..=node.disks).map(DiskNo).map(costs).collect();
        Self(AdmissionLedger::new(id, Arc::new(CostModel::new(node.resources, ByteSize(0), disks))))
    }

    /// Has it keep a takeover reserve, as its gateway would.
    pub fn set_standby(&mut self, standby: Standby) {
        self.0.set_standby(standby);
    }

    /// Phase one: narrows `candidates` to the starts that suit this node, and holds the choice among them.
    pub fn prepare(
        &mut self,
        request: PlannedStream,
        candidates: StartSet,
        now: ClusterTime,
    ) -> Result<StartSet> {
        let PlannedStream { stream, pacing, tables, places, relay, opening } = request;
        let extents: Arc<dyn Extents> = Arc::new(places);
        let disk = |(disk, table)| DiskWorkload {
            disk,
            table: Arc::new(table),
            extents: extents.clone(),
            is_added: false,
        };
        let disks = tables.into_iter().map(disk).collect();
        let request = ReservationRequest {
            stream,
            attempt: Self::ATTEMPT,
            client: Peer::Client(ClientId(stream.0)),
            workload: Workload { pacing, disks, remote: relay.is_none(), relay },
            candidates,
            opening,
            speed: Speed::NORMAL,
            on_commit: (),
        };
        self.0.prepare(request, now, |server| Error::Invalid(format!("there is no {server}")))
    }

    /// Moves a prepared reservation to the start that all nodes have in common.
    pub fn move_start(&mut self, stream: StreamId, start: Cycle, now: ClusterTime) -> Result<()> {
        self.0.move_start(stream, Self::ATTEMPT, start, now)
    }

    /// Phase two.
    pub fn commit(&mut self, stream: StreamId, now: ClusterTime) -> Result<()> {
        self.0.commit(stream, Self::ATTEMPT, now).map(drop)
    }

    /// Gives up a prepared reservation.
    pub fn abort(&mut self, stream: StreamId) {
        self.0.abort(stream, Self::ATTEMPT);
    }

    /// What is reserved of each resource in `cycles`.
    pub fn usage(&self, cycles: Range<Cycle>) -> Vec<ResourceUsage> {
        self.0.usage(cycles.start, cycles.end.since(cycles.start), |_| None)
    }
}
