//! The cluster as the name servers see it.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use crate::{ByteSize, CycleLength, DiskNo, NodeId, ServerId, VolumeId};

/// Every node that has joined, and its state.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    /// The cluster's cycle length.
    pub cycle: CycleLength,
    /// The nodes, in order of id.
    pub nodes: Vec<NodeInfo>,
    /// The name server that leads the catalog, if one is known.
    pub leader: Option<NodeId>,
    /// The storage servers that take no new objects and are being emptied.
    pub draining: BTreeSet<ServerId>,
    /// The serial numbers of the certificates that are no longer accepted.
    pub revoked: BTreeSet<u64>,
}

impl ClusterMap {
    /// The node with this id.
    pub fn node(&self, id: NodeId) -> Option<&NodeInfo> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// Whether the node is up.
    pub fn is_up(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(|node| node.state == NodeState::Up)
    }

    /// Whether the storage server can be read.
    pub fn serves(&self, server: ServerId) -> bool {
        let disk =
            self.node(server.node).and_then(|node| node.disks.iter().find(|disk| disk.number == server.disk));
        self.is_up(server.node) && disk.is_some_and(|disk| disk.state != DiskState::Failed)
    }
}

/// One node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeInfo {
    /// Its id.
    pub id: NodeId,
    /// The name that people see.
    pub name: String,
    /// Where it takes QUIC connections.
    pub address: SocketAddr,
    /// Whether it is heard from.
    pub state: NodeState,
    /// What it runs beside its storage servers.
    pub services: Services,
    /// Its storage servers.
    pub disks: Vec<DiskInfo>,
}

impl NodeInfo {
    /// Its storage servers, each with its disk.
    pub fn servers(&self) -> impl Iterator<Item = (ServerId, &DiskInfo)> {
        self.disks.iter().map(|disk| (ServerId { node: self.id, disk: disk.number }, disk))
    }
}

/// Whether a node is heard from.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeState {
    /// It reports on time.
    #[display("up")]
    Up,
    /// It has stopped reporting, or has said that it is leaving.
    #[display("down")]
    Down,
}

/// The components that a node runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Services {
    /// A name server, which is a member of the catalog's Raft group.
    pub names: bool,
    /// A file server and a directory server.
    pub files: bool,
    /// A stream control factory.
    pub streams: bool,
    /// An HTTP gateway.
    pub gateway: bool,
}

/// One disk of a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskInfo {
    /// Its number in the node.
    pub number: DiskNo,
    /// The volume on it, unless that could not be opened.
    pub volume: Option<VolumeId>,
    /// How it is working.
    pub state: DiskState,
    /// What its pieces take up.
    pub used: ByteSize,
    /// What more it can hold.
    pub free: ByteSize,
}

/// How a disk is working.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, Serialize, Deserialize)]
pub enum DiskState {
    /// As it was calibrated.
    #[display("ok")]
    Ok,
    /// Much slower than it was calibrated, so it admits less.
    #[display("slow")]
    Slow,
    /// Not at all.
    #[display("failed")]
    Failed,
}
