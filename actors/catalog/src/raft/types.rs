//! The types that openraft is given.

use std::fmt;
use std::io::Cursor;

use cadmus_protocol::{ClusterVersion, NodeId, Result};
use openraft::{EmptyNode, Entry, EntryPayload};
use serde::{Deserialize, Serialize};

use super::executor::LocalExecutor;
use crate::state::{Outcome, Proposal};

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Proposal,
        R = Result<Outcome>,
        NodeId = Voter,
        Node = EmptyNode,
        AsyncRuntime = LocalExecutor,
);

pub(crate) type Raft = openraft::Raft<Types>;
pub(crate) type LogId = openraft::LogId<Voter>;

/// A member of the Raft group: one store on one node.
///
/// A node that has lost its store is therefore a stranger, which cannot take back the votes that it gave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Voter {
    pub(super) node: u32,
    pub(super) store: u64,
}

impl Voter {
    pub(crate) fn node(self) -> NodeId {
        NodeId(self.node)
    }
}

impl fmt::Display for Voter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{:016x}", self.node(), self.store)
    }
}

/// The lowest cluster version whose name servers can read all of `entries`.
pub(super) fn version_of(entries: &[Entry<Types>]) -> ClusterVersion {
    let version = |entry: &Entry<Types>| match &entry.payload {
        EntryPayload::Normal(proposal) => proposal.command.version(),
        EntryPayload::Blank | EntryPayload::Membership(_) => ClusterVersion::FIRST,
    };
    entries.iter().map(version).max().unwrap_or_default()
}
