//! Messages to a stream control factory, to the agents that it makes, and to a stream's client part.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ids::Attempt;
use crate::{
    ActorId, ActorRef, Block, ClusterTime, Cycle, NodeId, Route, ServerId, StoredFile, StreamId, StreamPlan,
    Traffic, component, message,
};

component!(
    /// Makes an agent for each stream.
    pub StreamFactory
);
component!(
    /// Smooths one stream, admits it on every node and takes its play controls. It is never on the data path.
    ///
    /// An agent holds nothing that its client cannot give to another, and it stops when left idle.
    pub StreamAgent
);
component!(
    /// Gathers the blocks of one stream.
    pub ClientPart
);

impl From<StreamId> for ActorId {
    fn from(stream: StreamId) -> Self {
        Self(stream.0)
    }
}

/// Makes an agent for a stream, whose client part is the sender's actor with the stream's id.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenStream {
    /// The stream.
    pub stream: StreamId,
    /// The title, as the directory server gave it.
    pub title: StoredFile,
    /// Whether the sender is a gateway, whose link and memory must be admitted too.
    pub relayed: bool,
}
message!(700: OpenStream => StreamFactory, ActorRef<StreamAgent>, ALL { about_stream!(); });

/// Phase one: prepares a reservation on every node. Whatever the stream was doing goes on until [`Start`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Admit {
    /// Greater than that of any earlier admission of the stream.
    pub attempt: Attempt,
    /// What to read.
    pub route: Route,
    /// When its start is wanted, or nothing for as soon as possible.
    pub origin: Option<ClusterTime>,
}
message!(710: Admit => StreamAgent, StreamPlan, ALL);

/// Phase two: commits the reservation, after which blocks arrive. The reply lists the nodes that dropped out.
///
/// The client must be connected to the nodes of the striping group, and must renew its leases with them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Start {
    /// The admission that was prepared.
    pub attempt: Attempt,
}
message!(711: Start => StreamAgent, Vec<NodeId>, ALL);

/// Stops the blocks and keeps a hold at the mean rate. [`Admit`] and [`Start`] resume.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pause {
    /// The admission that is playing.
    pub attempt: Attempt,
}
message!(712: Pause => StreamAgent, (), ALL);

/// Reserves the rest of a playing stream on a node that was absent or has lost its reservation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejoin {
    /// The admission that is playing.
    pub attempt: Attempt,
    /// Its route.
    pub route: Route,
    /// Its start cycle.
    pub start: Cycle,
    /// The node.
    pub node: NodeId,
}
message!(713: Rejoin => StreamAgent, Rejoined, ALL);

/// What a node that has rejoined a stream will send.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejoined {
    /// The first slot of the read set that it has reserved.
    pub from_slot: u32,
    /// Its servers that still take no part.
    pub absent: Vec<ServerId>,
}

/// Reserves the rest of a playing stream on a server that was absent, of a node that has a reservation for it.
///
/// The reply is the first slot of the read set that the server has reserved, or nothing if it cannot take part yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RejoinServer {
    /// The admission that is playing.
    pub attempt: Attempt,
    /// Its route.
    pub route: Route,
    /// Its start cycle.
    pub start: Cycle,
    /// The server.
    pub server: ServerId,
}
message!(715: RejoinServer => StreamAgent, Option<u32>, ALL);

/// Frees the stream's reservations and stops the agent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Close;
message!(714: Close => StreamAgent, (), ALL);

/// A block, pushed on schedule by a storage server.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deliver {
    /// The stream.
    pub stream: StreamId,
    /// The admission that it belongs to. Another may read other blocks under the same numbers.
    pub attempt: Attempt,
    /// The block.
    pub block: Block,
    /// Whether it is the second copy.
    pub backup: bool,
}
message!(720: Deliver => ClientPart, (), NODES {
    about_stream!();

    fn traffic(&self) -> Traffic {
        Traffic::RealTime
    }

    fn payload(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.block.data)
    }
});
