//! Messages of recordings, and of viewers who follow one as it grows.
//!
//! Neither has a read table, since nobody knows its future. Each reserves the same amount in every cycle, so nodes
//! have no start cycle to agree on and admission takes one step. The reservation is leased, renewed and released
//! like any other.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::admission::AdmissionController;
use super::files::{DraftId, FileServer};
use super::storage::StorageServer;
use crate::{
    Block, BlockNo, BlockSize, ByteSize, CycleLength, DiskNo, ObjectId, StoredFile, StreamId, Traffic,
    message,
};

/// Which way a steady stream's blocks go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Flow {
    /// To the disks, with a sync in each cycle.
    Record,
    /// From the disks.
    Follow,
}

/// Reserves the same amount in every cycle until the lease ends. A repeat changes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReserveRate {
    /// The stream.
    pub stream: StreamId,
    /// Which way its blocks go.
    pub flow: Flow,
    /// What it writes or reads.
    pub object: ObjectId,
    /// The striping unit.
    pub block_size: BlockSize,
    /// The cycle length that the counts are for.
    pub cycle: CycleLength,
    /// The receive table: the most blocks in a cycle, backups included, for each of this node's disks in the group.
    pub disks: Vec<(DiskNo, u32)>,
    /// Present if the stream passes through this node's gateway.
    pub relay: Option<SteadyRelay>,
}
message!(550: ReserveRate => AdmissionController, (), ALL { about_stream!(); });

/// Reserves a gateway's read of a recording, which is no stream of its own: the viewers that it serves are.
///
/// Release 0.1.0 does not know it, and is sent the [`ReserveRate`] alone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReserveGatewayRead(pub ReserveRate);
message!(551: ReserveGatewayRead => AdmissionController, (), NODES {
    fn stream(&self) -> Option<StreamId> {
        Some(self.0.stream)
    }
});

/// What a steady stream asks of a gateway in each cycle.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SteadyRelay {
    /// What crosses HTTP.
    pub http: ByteSize,
    /// The blocks that it exchanges with other nodes.
    pub blocks: u32,
    /// The memory that it holds.
    pub buffer: ByteSize,
}

/// Opens a piece of a recording's data or of its journal, and keeps it open while the reservation lasts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenRecording {
    /// The stream, which must be the sender's.
    pub stream: StreamId,
    /// The object. Only the one that was reserved for is written in real time.
    pub object: ObjectId,
    /// Its striping unit.
    pub block_size: BlockSize,
}
message!(450: OpenRecording => StorageServer, (), WRITERS { about_stream!(); });

/// Writes a block of a recording, or a longer version of its last block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecordBlock {
    /// The stream.
    pub stream: StreamId,
    /// The object.
    pub object: ObjectId,
    /// The block.
    pub block: Block,
}
message!(451: RecordBlock => StorageServer, (), WRITERS {
    about_stream!();

    fn traffic(&self) -> Traffic {
        Traffic::RealTime
    }

    fn payload(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.block.data)
    }
});

/// Makes the acknowledged writes durable and visible. The reply is the piece's number of blocks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SyncRecording {
    /// The stream.
    pub stream: StreamId,
    /// The object.
    pub object: ObjectId,
    /// Kept with the piece, so that the file can be found again without the catalog.
    pub label: Vec<u8>,
}
message!(452: SyncRecording => StorageServer, u32, WRITERS { about_stream!(); });

/// Reads a block, as far as it has been synced, under a follower's reservation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FollowBlock {
    /// The stream, which must be the sender's.
    pub stream: StreamId,
    /// The block.
    pub block: BlockNo,
}
message!(453: FollowBlock => StorageServer, Block, ALL {
    about_stream!();

    fn traffic(&self) -> Traffic {
        Traffic::RealTime
    }

    fn reply_payload(block: &mut Block) -> Option<&mut Bytes> {
        Some(&mut block.data)
    }
});

/// Names as much of a recording as is durable. The first gives the draft its name; `Publish` ends it.
///
/// If the draft is abandoned or its lease runs out, the file stays as the last of these left it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extend {
    /// The draft.
    pub draft: DraftId,
    /// The file, which is [growing](crate::Timing::Growing).
    pub file: StoredFile,
}
message!(350: Extend => FileServer, (), WRITERS);

impl Extend {
    /// How long an extended draft lives without renewal. It is short because viewers wait for the end.
    pub const LEASE: Duration = Duration::from_secs(10);
}
