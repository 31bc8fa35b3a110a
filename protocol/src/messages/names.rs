//! Messages to a name server, which knows the members of the cluster.

use serde::{Deserialize, Serialize};

use crate::{Capabilities, ClusterMap, ClusterVersion, CycleLength, NodeInfo, component, message};

component!(
    /// Maps nodes to addresses and tells which are up. The name servers form the catalog's Raft group.
    pub NameServer
);

/// A node's report on itself. The first one makes it a member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    /// The sender. A node that is shutting down reports itself as down.
    pub node: NodeInfo,
    /// The cycle length that it runs with, which must be the cluster's.
    pub cycle: CycleLength,
}
message!(100: Heartbeat => NameServer, ClusterMap, NODES);

/// Asks for the members and their states. It is answered even when the catalog has no majority.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetClusterMap;
message!(101: GetClusterMap => NameServer, ClusterMap, ALL);

/// Asks for the cluster version, as far as this name server has heard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetClusterVersion;
message!(102: GetClusterVersion => NameServer, ClusterVersion, ALL);

/// Asks the leader to raise the cluster version. It refuses unless every name server shows that it can follow.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RaiseClusterVersion {
    /// The version to reach.
    pub to: ClusterVersion,
}
message!(103: RaiseClusterVersion => NameServer, (), ADMINS {
    fn needs(&self) -> Capabilities {
        self.to.needs()
    }
});
