//! Messages to a storage server, which holds pieces of objects on one disk.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    ActorId, ActorRef, Block, BlockNo, BlockSize, ByteSize, Checksum, ObjectId, Peer, ServerId, StreamId,
    Traffic, component, message,
};

component!(
    /// Schedules all reads and writes of one disk, and owns its physical objects.
    pub StorageServer
);

impl From<ServerId> for ActorRef<StorageServer> {
    fn from(server: ServerId) -> Self {
        Self::new(Peer::Node(server.node), ActorId(server.disk.0.into()))
    }
}

/// How soon work without a deadline is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Urgency {
    /// Whenever admitted streams leave time: imports, copies, repair.
    Bulk,
    /// Someone is waiting for a little. It goes ahead of admitted work whenever that still ends in its cycle.
    Prompt,
}

/// Opens a piece for writing by the sender alone, making it if need be.
///
/// Its synced blocks stay. An earlier writer loses the piece, and whatever it had not synced.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenPiece {
    /// The object.
    pub object: ObjectId,
    /// Its striping unit.
    pub block_size: BlockSize,
    /// How much will be written, as far as is known. That much is set aside, or the disk is reported full.
    pub expected: ByteSize,
}
message!(400: OpenPiece => StorageServer, (), WRITERS);

/// Writes or replaces a block of an open piece. Readers see it after the next [`SyncPiece`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WriteBlock {
    /// The object.
    pub object: ObjectId,
    /// The block.
    pub block: Block,
}
message!(401: WriteBlock => StorageServer, (), WRITERS {
    fn traffic(&self) -> Traffic {
        Traffic::Bulk
    }

    fn payload(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.block.data)
    }
});

/// Makes every acknowledged write durable and visible, and closes the piece. The reply is its number of blocks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SyncPiece {
    /// The object.
    pub object: ObjectId,
    /// Kept with the piece, so that the file can be found again without the catalog. Nothing keeps the old label.
    pub label: Option<Vec<u8>>,
}
message!(402: SyncPiece => StorageServer, u32, WRITERS);

/// Reads a block with no deadline. The reader checks it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadBlock {
    /// The object.
    pub object: ObjectId,
    /// The block.
    pub block: BlockNo,
    /// How soon.
    pub urgency: Urgency,
}
message!(403: ReadBlock => StorageServer, Block, ALL {
    fn traffic(&self) -> Traffic {
        match self.urgency {
            Urgency::Bulk => Traffic::Bulk,
            Urgency::Prompt => Traffic::RealTime,
        }
    }

    fn reply_payload(block: &mut Block) -> Option<&mut Bytes> {
        Some(&mut block.data)
    }
});

/// Erases a piece, or fails with [`InUse`](crate::Error::InUse) while a stream has it open. None is no error.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ErasePiece {
    /// The object.
    pub object: ObjectId,
}
message!(404: ErasePiece => StorageServer, (), NODES);

/// Asks for the next page of pieces in order of id. An empty page is the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListPieces {
    /// The last object of the page before.
    pub after: Option<ObjectId>,
}
message!(405: ListPieces => StorageServer, Vec<PieceSummary>, ADMINS);

/// A piece, in brief.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PieceSummary {
    /// The object.
    pub object: ObjectId,
    /// The number of its blocks here, primaries and backups together.
    pub blocks: u32,
    /// Their length.
    pub size: ByteSize,
    /// What its writer gave in [`SyncPiece`].
    pub label: Vec<u8>,
}

/// Asks for a page of the blocks that a piece has, in order, with the checksums that were written.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct InspectPiece {
    /// The object.
    pub object: ObjectId,
    /// The last block of the page before, if any.
    pub after: Option<BlockNo>,
}
message!(406: InspectPiece => StorageServer, Vec<(BlockNo, Checksum)>, ADMINS);

impl InspectPiece {
    /// The blocks in a page. Only the last has fewer.
    pub const PAGE: usize = 4096;
}

/// Reads a block in the slack and checks it where it lies, so that it need not cross the network.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VerifyBlock {
    /// The object.
    pub object: ObjectId,
    /// The block.
    pub block: BlockNo,
}
message!(407: VerifyBlock => StorageServer, (), ADMINS);

/// Has backups pushed to a stream's client part, each in the cycle that is reserved for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SendBackups {
    /// The stream, which must be the sender's.
    pub stream: StreamId,
    /// The blocks whose primaries are missing or are expected to be.
    pub blocks: Vec<BlockNo>,
}
message!(408: SendBackups => StorageServer, (), ALL { about_stream!(); });
