//! Identifiers of nodes, servers, objects, blocks, streams and actors.

use std::ops::RangeInclusive;

use derive_more::Display;
use serde::{Deserialize, Serialize};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ty), $format:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[display($format, _0)]
        pub struct $name(pub $inner);
    };
}

id!(
    /// A node of the cluster. Its certificate carries the number.
    NodeId(u32), "node-{}"
);
id!(
    /// A disk of one node, counted from 1.
    DiskNo(u16), "disk-{}"
);
id!(
    /// One running client, drawn at random when it starts.
    ClientId(u64), "client-{:016x}"
);
id!(
    /// A logical object, and the piece of it that each server of its striping group holds. Never reused.
    ObjectId(u64), "object-{:016x}"
);
id!(
    /// A stream, drawn at random by its client. It stays the same across pauses, seeks and agents.
    StreamId(u64), "stream-{:016x}"
);
id!(
    /// One HTTP viewer's watching of one title, at whichever gateway. It has 44 bits, with which the ids of its streams
    /// begin, so that a node can tell that a new stream takes the place of an old one.
    ViewingId(u64), "viewing-{:011x}"
);
id!(
    /// One formatting of a disk. A replacement disk has the same [`ServerId`] and another `VolumeId`.
    VolumeId(u64), "volume-{:016x}"
);
id!(
    /// Tells apart the actors of one kind in one process.
    ActorId(u64), "actor-{:x}"
);

impl ObjectId {
    const SERIAL_BITS: u32 = 36;

    /// The object numbered `serial` of the catalog with this `epoch`.
    pub fn new(epoch: u64, serial: u64) -> Self {
        Self(epoch << Self::SERIAL_BITS | serial)
    }

    /// Tells which catalog made the object. Each draws its epoch at random when it is founded.
    pub fn epoch(self) -> u64 {
        self.0 >> Self::SERIAL_BITS
    }
}

impl ViewingId {
    const STREAM_BITS: u32 = 20;
    const STREAM_MASK: u64 = (1 << Self::STREAM_BITS) - 1;

    /// The viewing that the low bits of `digest` name.
    pub fn from_digest(digest: u64) -> Self {
        Self(digest & (u64::MAX >> Self::STREAM_BITS))
    }

    /// The stream of this viewing that the low bits of `random` name.
    pub fn stream(self, random: u64) -> StreamId {
        StreamId(self.0 << Self::STREAM_BITS | random & Self::STREAM_MASK)
    }

    /// Every id that a stream of this viewing can have.
    pub fn streams(self) -> RangeInclusive<StreamId> {
        self.stream(0)..=self.stream(Self::STREAM_MASK)
    }
}

impl StreamId {
    /// The viewing that it is a stream of. One that was made for none is alone in its own.
    pub fn viewing(self) -> ViewingId {
        ViewingId(self.0 >> ViewingId::STREAM_BITS)
    }
}

impl ActorId {
    /// The id of an actor of which a process has only one.
    pub const SOLE: Self = Self(0);
}

/// A storage server: one disk of one node.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[display("{node}/{disk}")]
pub struct ServerId {
    /// The node that the disk is in.
    pub node: NodeId,
    /// The disk within the node.
    pub disk: DiskNo,
}

impl ServerId {
    /// Disk number `disk` of node number `node`.
    pub const fn new(node: u32, disk: u16) -> Self {
        Self { node: NodeId(node), disk: DiskNo(disk) }
    }
}

/// A process that sends and receives messages.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Peer {
    /// A node, which listens at a known address.
    Node(NodeId),
    /// A client, which is reached only over the connections that it has made.
    Client(ClientId),
}

/// The position of a block in its logical object, counted from 0.
#[derive(
    Clone, Copy, Debug, Default, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct BlockNo(pub u32);

impl BlockNo {
    /// The most blocks that one object may have.
    pub const LIMIT: u32 = 1 << 22;

    /// The block after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Counts a stream's admissions: its start, then each resume and seek. The client does the counting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Attempt(pub u32);
