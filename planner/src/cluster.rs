//! The admission state of each planned node, and two-phase admission across them.

use std::collections::BTreeMap;

use cadmus_protocol::messages::takeover::Standby;
use cadmus_protocol::{ClusterTime, Cycle, NodeId, Result, StartSet, StreamId};
use cadmus_storage::planning::{BlockLocations, PlannedNode, PlannedStream};
use cadmus_stream::PlannedItinerary;

use crate::Plan;

pub(crate) struct PlannedCluster {
    pub(crate) nodes: BTreeMap<NodeId, PlannedNode>,
    /// When every viewer asks: in the middle of a cycle.
    pub(crate) now: ClusterTime,
}

/// One viewer's request.
pub(crate) struct StreamRequest<'a> {
    pub(crate) stream: StreamId,
    pub(crate) itinerary: &'a PlannedItinerary,
    pub(crate) places: &'a BlockLocations,
    /// The nodes that take part, in order of id.
    pub(crate) nodes: Vec<NodeId>,
    pub(crate) gateway: Option<NodeId>,
    /// The opening cycle, and the start cycles to try.
    pub(crate) starts: (Cycle, StartSet),
}

impl PlannedCluster {
    pub(crate) fn new(plan: &Plan) -> Self {
        // Late enough that a stream's first reads, which precede its start cycle, do not fall before cycle 0 even with
        // the shortest cycle.
        let now = plan.node.resources.cycle.start_of(Cycle(32)) + plan.node.resources.cycle.get() / 2;
        let node = |id| {
            let mut node = PlannedNode::new(id, &plan.node);
            node.set_standby(Standby::among(plan.nodes as usize, plan.takeover_reserve));
            (id, node)
        };
        Self { nodes: (1..=plan.nodes).map(NodeId).map(node).collect(), now }
    }

    /// Admits a stream and returns its start cycle. On refusal every node's reservation is undone.
    pub(crate) fn admit(&mut self, request: &StreamRequest<'_>) -> Result<Cycle> {
        let stream = request.stream;
        let now = self.now;
        let start = self.agree_on_start(request);
        self.on_each(request, |_, node| match start {
            Ok(_) => node.commit(stream, now),
            Err(_) => {
                node.abort(stream);
                Ok(())
            }
        })?;
        start
    }

    fn agree_on_start(&mut self, request: &StreamRequest<'_>) -> Result<Cycle> {
        let stream = request.stream;
        let itinerary = request.itinerary;
        let now = self.now;
        let (opening, mut starts) = request.starts;
        let mut held = BTreeMap::new();
        self.on_each(request, |id, node| {
            let share = PlannedStream {
                stream,
                pacing: itinerary.pacing(),
                tables: itinerary.tables_of(id),
                places: request.places.clone(),
                relay: (request.gateway == Some(id)).then(|| itinerary.relay()),
                opening,
            };
            starts = node.prepare(share, starts, now)?;
            held.insert(id, starts.choice());
            Ok(())
        })?;
        let start = starts.choice().unwrap_or(opening);
        self.on_each(request, |id, node| match held.get(&id) == Some(&Some(start)) {
            true => Ok(()),
            false => node.move_start(stream, start, now),
        })?;
        Ok(start)
    }

    fn on_each(
        &mut self,
        request: &StreamRequest<'_>,
        mut step: impl FnMut(NodeId, &mut PlannedNode) -> Result<()>,
    ) -> Result<()> {
        request.nodes.iter().try_for_each(|id| self.nodes.get_mut(id).map_or(Ok(()), |node| step(*id, node)))
    }
}
