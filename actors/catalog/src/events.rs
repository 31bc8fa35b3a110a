//! The changes in the cluster that a node logs for its operator, each once.

use std::collections::BTreeSet;
use std::fmt;

use cadmus_protocol::{ClusterMap, NodeId, NodeState};

/// A change, with the name of the node that it concerns.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Down(String),
    Back(String),
    Leads(String),
}

impl Event {
    pub(crate) fn log(&self) {
        match self {
            Self::Down(_) => tracing::warn!("{self}"),
            Self::Back(_) | Self::Leads(_) => tracing::info!("{self}"),
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, news) = match self {
            Self::Down(name) => (name, "is down"),
            Self::Back(name) => (name, "is up again"),
            Self::Leads(name) => (name, "leads the catalog"),
        };
        write!(f, "{} {news}", name.replace(char::is_control, "\u{fffd}"))
    }
}

/// What has been reported so far.
#[derive(Default)]
pub(crate) struct EventFilter {
    down: BTreeSet<NodeId>,
    leader: Option<NodeId>,
}

impl EventFilter {
    /// The news in a `map` from the name server `source`, for the node `own`.
    ///
    /// A name server that has just started takes every member to be up, so only one that `has_listened` for a
    /// while is believed that a node is back. Only a leader is believed that it leads, since followers lag.
    pub(crate) fn observe(
        &mut self,
        map: &ClusterMap,
        own: NodeId,
        source: NodeId,
        has_listened: bool,
    ) -> Vec<Event> {
        let mut events = Vec::new();
        for node in map.nodes.iter().filter(|node| node.id != own) {
            match node.state {
                NodeState::Down if self.down.insert(node.id) => events.push(Event::Down(node.name.clone())),
                NodeState::Up if has_listened && self.down.remove(&node.id) => {
                    events.push(Event::Back(node.name.clone()));
                }
                NodeState::Down | NodeState::Up => {}
            }
        }
        if let Some(leader) = map.node(source).filter(|_| map.leader == Some(source))
            && self.leader.replace(source) != Some(source)
        {
            events.push(Event::Leads(leader.name.clone()));
        }
        events
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::NodeInfo;

    use super::*;
    use crate::tests::report;

    #[test]
    fn each_change_is_told_once_whatever_lagging_or_new_name_servers_say() {
        let mut filter = EventFilter::default();
        let mut observe = |source: u32, leader: u32, down: u32, has_listened: bool| {
            let state = |node| if node == down { NodeState::Down } else { NodeState::Up };
            let nodes = (1..=4).map(|node| NodeInfo { state: state(node), ..report(node) }).collect();
            let map = ClusterMap { nodes, leader: Some(NodeId(leader)), ..ClusterMap::default() };
            let events = filter.observe(&map, NodeId(4), NodeId(source), has_listened);
            Vec::from_iter(events.iter().map(Event::to_string)).join(", ")
        };
        assert_eq!(observe(1, 1, 0, true), "node-1 leads the catalog");
        assert_eq!(observe(2, 2, 1, true), "node-1 is down, node-2 leads the catalog");
        assert_eq!(observe(3, 1, 1, true), "");
        assert_eq!(observe(3, 2, 0, false), "");
        assert_eq!(observe(2, 2, 1, true), "");
        assert_eq!(observe(2, 2, 4, true), "node-1 is up again");
    }
}
