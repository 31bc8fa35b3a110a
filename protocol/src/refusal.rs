//! Why admission control said no.

use std::fmt;
use std::time::Duration;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use crate::{DiskNo, NodeId, TimeSpan};

/// Something of which a node has a fixed amount in each cycle.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Resource {
    /// Time of a physical device, named by the first disk that lies on it.
    #[display("disk time ({_0})")]
    Disk(DiskNo),
    /// One K-buffer of a storage server.
    #[display("buffer ({_0})")]
    Buffer(DiskNo),
    /// Processor time.
    #[display("CPU")]
    Cpu,
    /// The link, outwards.
    #[display("network")]
    Network,
    /// The link, inwards.
    #[display("network (inbound)")]
    NetworkIn,
    /// The memory in which a gateway holds its viewers' blocks.
    #[display("buffer (gateway)")]
    GatewayBuffer,
    /// The memory in which blocks are kept for viewers who share a title's reads.
    #[display("buffer (shared reads)")]
    Cache,
}

impl Resource {
    /// The kind of resource in one word: `disk`, `buffer`, `cpu` or `network`.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Disk(_) => "disk",
            Self::Buffer(_) | Self::GatewayBuffer | Self::Cache => "buffer",
            Self::Cpu => "cpu",
            Self::Network | Self::NetworkIn => "network",
        }
    }
}

/// A stream that cannot be carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    /// The node that lacks room.
    pub node: NodeId,
    /// What it lacks.
    pub resource: Resource,
    /// When asking again may succeed, or nothing if the stream would not fit on an idle node.
    pub retry_after: Option<Duration>,
    /// Whether reservations that are not yet committed stood in the way, so that room may return at once.
    pub contended: bool,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { node, resource, .. } = self;
        match self.retry_after {
            Some(wait) => write!(
                f,
                "not enough {resource} on {node} for another stream; try again in {}",
                TimeSpan(wait)
            ),
            None => write!(f, "this title needs more {resource} in one cycle than {node} has even when idle"),
        }
    }
}
