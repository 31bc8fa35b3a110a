//! What is agreed about the nodes: their addresses, services and volumes. Who is up is not.

use std::collections::BTreeSet;

use cadmus_protocol::messages::repair::Drain;
use cadmus_protocol::{Error, NodeId, NodeInfo, Result, ServerId};

use super::Members;

impl Members {
    /// Whether `report` says nothing that has to be agreed.
    pub(crate) fn agree_with(&self, report: &NodeInfo) -> bool {
        let volumes =
            |node: &NodeInfo| node.disks.iter().map(|disk| (disk.number, disk.volume)).collect::<Vec<_>>();
        self.nodes.get(&report.id).is_some_and(|known| {
            (&known.name, known.address, known.services) == (&report.name, report.address, report.services)
                && volumes(known) == volumes(report)
        })
    }

    /// Whether some member has this server.
    pub(crate) fn has(&self, server: ServerId) -> bool {
        self.nodes.get(&server.node).is_some_and(|node| node.servers().any(|(id, _)| id == server))
    }

    /// Records a node, and returns its servers whose volume has been replaced.
    pub(crate) fn enrol(&mut self, node: NodeInfo) -> Vec<ServerId> {
        let replaced = node
            .servers()
            .filter_map(|(server, disk)| Some((server, disk.volume?)))
            .filter(|&(server, volume)| self.volumes.insert(server, volume).is_some_and(|old| old != volume))
            .map(|(server, _)| server)
            .collect();
        self.draining.retain(|server| server.node != node.id || node.servers().any(|(id, _)| id == *server));
        self.forgotten.remove(&node.id);
        self.nodes.insert(node.id, node);
        replaced
    }

    pub(super) fn drain(&mut self, drain: &Drain) -> Result<()> {
        let all = self.nodes.get(&drain.node).ok_or_else(|| no_member(drain.node))?.servers();
        let chosen: BTreeSet<ServerId> =
            all.map(|(id, _)| id).filter(|id| drain.disk.is_none_or(|disk| disk == id.disk)).collect();
        if chosen.is_empty() {
            let disk = drain.disk.map_or("disk".to_owned(), |disk| disk.to_string());
            return Err(Error::Invalid(format!("{} has no {disk}", drain.node)));
        }
        let draining = if drain.cancel { &self.draining - &chosen } else { &self.draining | &chosen };
        if self.nodes.values().flat_map(NodeInfo::servers).all(|(id, _)| draining.contains(&id)) {
            return Err(Error::invalid("no disk would be left to take the data"));
        }
        self.draining = draining;
        Ok(())
    }

    pub(super) fn forget(&mut self, node: NodeId) -> Result<()> {
        self.nodes.remove(&node).ok_or_else(|| no_member(node))?;
        self.draining.retain(|server| server.node != node);
        self.forgotten.insert(node);
        Ok(())
    }
}

fn no_member(node: NodeId) -> Error {
    Error::Invalid(format!("{node} is not a member of the cluster"))
}
