//! Messages to a node's admission controller: the two phases of admission, and leases.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::stream::ClientPart;
pub use crate::ids::Attempt;
use crate::{
    ActorRef, BlockNo, BlockSize, ByteSize, Capabilities, Cycle, DiskNo, ObjectId, Pacing, Peer, ReadTable,
    Resource, Speed, StartSet, StreamId, component, message,
};

component!(
    /// Keeps the cycle tables of a node and its storage servers, so that what they share is admitted once.
    pub AdmissionController
);

/// Phase one. The reply is the start set; the cycle chosen from it is held until commit, abort or expiry.
///
/// A stream that already has a reservation here is judged without it, and keeps it until the commit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prepare {
    /// The stream.
    pub stream: StreamId,
    /// This admission of it.
    pub attempt: Attempt,
    /// Where its blocks go.
    pub sink: ActorRef<ClientPart>,
    /// What it plays.
    pub object: ObjectId,
    /// How far ahead it runs.
    pub pacing: Pacing,
    /// The read table of each of this node's disks in the striping group.
    pub tables: Vec<(DiskNo, ReadTable)>,
    /// Present if this node's gateway receives the stream and passes it on.
    pub relay: Option<Relay>,
    /// The start cycles to consider.
    pub candidates: StartSet,
    /// The cycle in which reads that would fall before it are reserved.
    pub opening: Cycle,
    /// How fast it reads, beside normal play. A stream that slows down holds the difference for its return.
    pub speed: Speed,
}
message!(500: Prepare => AdmissionController, StartSet, NODES { about_stream!(); });

impl Prepare {
    /// How long a prepared reservation is held.
    pub const EXPIRY: Duration = Duration::from_secs(3);
}

/// What a stream asks of the gateway that receives it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Relay {
    /// The read set.
    pub read: Vec<u32>,
    /// The size of each block.
    pub block_size: BlockSize,
    /// The client buffer.
    pub buffer: ByteSize,
}

/// Moves a prepared reservation to the start cycle that all nodes have in common.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MoveStart {
    /// The stream.
    pub stream: StreamId,
    /// The admission that was prepared.
    pub attempt: Attempt,
    /// The new start cycle.
    pub start: Cycle,
}
message!(501: MoveStart => AdmissionController, (), NODES { about_stream!(); });

/// Phase two: the prepared reservation replaces any earlier one, is leased to the client, and starts to run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Commit {
    /// The stream.
    pub stream: StreamId,
    /// The admission that was prepared.
    pub attempt: Attempt,
}
message!(502: Commit => AdmissionController, (), NODES { about_stream!(); });

/// Adds a disk that was out to the reservation that a playing stream has here, in one step.
///
/// What the stream has already is not touched, whether this is granted or not. Asking twice adds it once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddDisk {
    /// The stream.
    pub stream: StreamId,
    /// The admission that is playing.
    pub attempt: Attempt,
    /// Where its blocks go.
    pub sink: ActorRef<ClientPart>,
    /// What it plays.
    pub object: ObjectId,
    /// How far ahead it runs.
    pub pacing: Pacing,
    /// The disk.
    pub disk: DiskNo,
    /// Its read table, with nothing before `opening`.
    pub table: ReadTable,
    /// The stream's start cycle.
    pub start: Cycle,
    /// The first cycle in which the disk is counted on.
    pub opening: Cycle,
}
message!(509: AddDisk => AdmissionController, (), NODES { about_stream!(); });

/// Gives up a prepared reservation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Abort {
    /// The client that the agent acts for. Another's stream is left alone.
    pub client: Peer,
    /// The stream.
    pub stream: StreamId,
    /// The admission that was prepared.
    pub attempt: Attempt,
}
message!(503: Abort => AdmissionController, (), NODES { about_stream!(); });

/// Stops a stream's reads, and for a time holds its mean rate against new streams.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hold {
    /// The client that the agent acts for. Another's stream is left alone.
    pub client: Peer,
    /// The stream.
    pub stream: StreamId,
    /// The admission that is paused. A later one is left alone.
    pub attempt: Attempt,
}
message!(504: Hold => AdmissionController, (), NODES { about_stream!(); });

/// Frees all that a stream has here. It comes from the stream's client.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Release {
    /// The stream.
    pub stream: StreamId,
}
message!(505: Release => AdmissionController, (), ALL { about_stream!(); });

/// A [`Release`] that an agent sends for its client.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReleaseFor {
    /// The client. Another's stream is left alone.
    pub client: Peer,
    /// The stream.
    pub stream: StreamId,
}
message!(520: ReleaseFor => AdmissionController, (), NODES { about_stream!(); });

/// Keeps the sender's streams alive. The reply lists those that have no reservation here.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RenewLeases {
    /// The streams.
    pub leases: Vec<Lease>,
}
message!(506: RenewLeases => AdmissionController, Vec<StreamId>, ALL);

/// One stream's renewal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// The stream.
    pub stream: StreamId,
    /// The admission that is playing.
    pub attempt: Attempt,
    /// The first block that the client still needs. Earlier ones, which it read ahead, are not sent.
    pub needs: BlockNo,
}

impl Lease {
    /// How often a client renews.
    pub const RENEWAL: Duration = Duration::from_secs(1);
    /// How long a reservation outlives its last renewal.
    pub const TERM: Duration = Duration::from_secs(4);
}

/// Tells a node of blocks that reached the sender after they were due, so that `status` can count them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReportLate {
    /// How many since the last report.
    pub blocks: u32,
}
message!(507: ReportLate => AdmissionController, (), ALL);

/// Asks what a node has reserved and what it has measured.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetUsage;
message!(508: GetUsage => AdmissionController, NodeUsage, ALL);

/// Asks what share of each resource's calibrated budget a node admits by. Measured slowness takes it below 1.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetBudgets;
message!(540: GetBudgets => AdmissionController, Vec<(Resource, f32)>, ALL {
    fn needs(&self) -> Capabilities {
        Capabilities::BUDGETS
    }
});

/// What a node has reserved and what it has measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeUsage {
    /// The streams with a committed reservation, paused ones included.
    pub streams: Vec<StreamId>,
    /// The cycles that each resource's figures cover.
    pub cycles: Range<Cycle>,
    /// Each resource.
    pub resources: Vec<ResourceUsage>,
    /// Counts since the node started.
    pub counters: Counters,
}

/// The use of one resource, in shares of what admission may give out: 1 is full.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ResourceUsage {
    /// The resource.
    pub resource: Resource,
    /// What streams have reserved in each coming cycle.
    pub reserved: Vec<f32>,
    /// What is kept for a failure in each coming cycle.
    pub fault_reserve: Vec<f32>,
    /// What all work, with or without a deadline, took in recent cycles. Work in the slack can take it past 1.
    /// The inbound link, the cache and a gateway's buffer have no meter.
    pub measured: Option<f32>,
}

/// What a node has done since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Reservations committed.
    pub admitted: u64,
    /// Reservations refused.
    pub refused: u64,
    /// Blocks pushed to client parts, backups included.
    pub sent_blocks: u64,
    /// Their length.
    pub sent: ByteSize,
    /// Backups pushed.
    pub backup_blocks: u64,
    /// Blocks that clients reported late.
    pub late_blocks: u64,
    /// Cycles that ended with reserved work left over, counted for each disk and the link.
    pub overloaded_cycles: u64,
}
