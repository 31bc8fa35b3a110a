//! Messages to the repair actor, and those with which it and operators mend the catalog.

use serde::{Deserialize, Serialize};

use super::directory::RequestId;
use super::files::{Draft, DraftId, FileServer};
use crate::{
    BlockNo, ByteSize, DiskNo, NodeId, ObjectId, ObjectPath, ServerId, StoredFile, UnixTime, component,
    message,
};

component!(
    /// Rebuilds, re-stripes and scrubs. Every name server's node has one, and the leader's does the work.
    pub Repairer
);

/// Asks how repair is going.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetRepairStatus;
message!(800: GetRepairStatus => Repairer, RepairStatus, ALL);

/// What is left to repair, and what has been done since this node's repair actor started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RepairStatus {
    /// The files that wait to be refilled or moved, those in hand included.
    pub pending_files: u64,
    /// What is still to be written for them.
    pub pending: ByteSize,
    /// The files that have been refilled or moved.
    pub repaired_files: u64,
    /// What has been written for them.
    pub written: ByteSize,
    /// The copies of blocks that the scrub has read.
    pub scrubbed_blocks: u64,
    /// The bad copies of blocks that have been rewritten.
    pub rewritten_blocks: u64,
    /// The pieces that nothing named and that have been erased.
    pub collected_pieces: u64,
    /// The pieces that a lost catalog left on the disks. They stay until they are recovered.
    pub foreign_pieces: u64,
    /// Why some file cannot be repaired at present.
    pub obstacle: Option<String>,
}

/// Says that a copy of a block could not be read or failed its check. It is verified before it is rewritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ReportBadBlock {
    /// The object.
    pub object: ObjectId,
    /// The server that has the copy.
    pub server: ServerId,
    /// The block.
    pub block: BlockNo,
}
message!(801: ReportBadBlock => Repairer, (), ALL);

/// A file or directory, whatever it is renamed to. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub u64);

/// A file with what the catalog notes about its upkeep.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptFile {
    /// The file.
    pub stored: StoredFile,
    /// Rises whenever a copy made earlier may have become stale.
    pub generation: u64,
    /// The draft that has it open.
    pub writer: Option<DraftId>,
    /// Whether a write in place was cut short, so that its two copies may differ.
    pub torn: bool,
    /// Whether an operator has asked for it to be placed anew.
    pub restripe: bool,
}

impl KeptFile {
    /// Whether the catalog notes something for repair to do.
    pub fn needs_repair(&self) -> bool {
        self.torn || self.restripe || self.stored.objects().any(|object| !object.missing.is_empty())
    }
}

/// A file or directory as repair sees it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// Its identity.
    pub id: FileId,
    /// Its path. The catalog's checkpoint has that of the top directory.
    pub path: ObjectPath,
    /// When it was made or last written.
    pub modified: UnixTime,
    /// The file, or nothing for a directory.
    pub file: Option<KeptFile>,
}

/// Asks for the next page of records in order of id. An empty page is the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListRecords {
    /// The last record of the page before.
    pub after: Option<FileId>,
    /// Whether to leave out all but the files that [need repair](KeptFile::needs_repair).
    pub needing_repair: bool,
}
message!(810: ListRecords => FileServer, Vec<Record>, ADMINS);

/// Asks which file an object belongs to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindOwner {
    /// The object.
    pub object: ObjectId,
}
message!(811: FindOwner => FileServer, Option<Record>, ADMINS);

/// Asks which of some objects are named by no file, no draft and no list of the dead.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FindStrays {
    /// Objects of which a piece has been seen.
    pub objects: Vec<ObjectId>,
}
message!(812: FindStrays => FileServer, Strays, ADMINS);

/// Objects that nothing names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Strays {
    /// Those that this catalog made and has let go of. Nothing will name them again.
    pub garbage: Vec<ObjectId>,
    /// Those that another catalog made.
    pub foreign: Vec<ObjectId>,
}

/// Notes that a server lacks its piece of an object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MarkMissing {
    /// The object.
    pub object: ObjectId,
    /// The server.
    pub server: ServerId,
}
message!(813: MarkMissing => FileServer, (), ADMINS);

/// Notes that a server has its piece again, unless the file has changed meanwhile.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MarkRefilled {
    /// The object.
    pub object: ObjectId,
    /// The server.
    pub server: ServerId,
    /// The file's generation before the copying began.
    pub generation: u64,
}
message!(814: MarkRefilled => FileServer, (), ADMINS);

/// Places new objects for a file on servers that are up. Publishing the draft swaps them in, unless the
/// file has changed meanwhile.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BeginMove {
    /// The new draft.
    pub draft: DraftId,
    /// The file's data object.
    pub object: ObjectId,
    /// The file's generation.
    pub generation: u64,
}
message!(815: BeginMove => FileServer, Draft, ADMINS);

/// Keeps writers off a file while blocks of it are rewritten, until the draft ends.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HoldFile {
    /// The new draft.
    pub draft: DraftId,
    /// One of the file's objects.
    pub object: ObjectId,
}
message!(816: HoldFile => FileServer, StoredFile, ADMINS);

/// Ends a [`HoldFile`] during which the copies of a torn file were made equal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MarkSettled {
    /// The draft.
    pub draft: DraftId,
}
message!(817: MarkSettled => FileServer, (), ADMINS);

/// Asks whether the catalog has changed since its checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetEdits;
message!(818: GetEdits => FileServer, Edits, ADMINS);

/// Counts of the changes that a checkpoint would record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edits {
    /// All of them.
    pub made: u64,
    /// Those that the checkpoint holds. Its writer publishes this number as its revision.
    pub checkpointed: u64,
}

/// Places an object that becomes the catalog's checkpoint when the draft is published.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BeginCheckpoint {
    /// The new draft.
    pub draft: DraftId,
    /// Its length.
    pub size: ByteSize,
}
message!(819: BeginCheckpoint => FileServer, Draft, ADMINS);

/// Gives a name, with any parents, to a file that another catalog made. A repeat has no effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Adopt {
    /// The name, which must be free.
    pub path: ObjectPath,
    /// The file, with the servers that lack their piece.
    pub file: StoredFile,
    /// When it was last written.
    pub modified: UnixTime,
    /// Whether its two copies may differ.
    pub torn: bool,
}
message!(820: Adopt => FileServer, (), ADMINS);

/// Has the pieces of an object that another catalog made erased, unless something names it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Discard {
    /// The object.
    pub object: ObjectId,
    /// The servers that have a piece.
    pub servers: Vec<ServerId>,
}
message!(821: Discard => FileServer, (), ADMINS);

/// Starts or stops emptying the disks of a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Drain {
    /// The node.
    pub node: NodeId,
    /// One of its disks, or nothing for all of them.
    pub disk: Option<DiskNo>,
    /// Whether to stop, so that they take objects again.
    pub cancel: bool,
}
message!(830: Drain => FileServer, (), ADMINS);

/// Strikes a node that is down off the cluster, and off its Raft group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forget {
    /// Makes a repeat harmless.
    pub request: RequestId,
    /// The node.
    pub node: NodeId,
}
message!(831: Forget => FileServer, (), ADMINS);

/// Has a file, or all the files below a directory, placed anew. The reply is their number.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restripe {
    /// The file or directory.
    pub path: ObjectPath,
}
message!(832: Restripe => FileServer, u64, ADMINS);

/// Has every node refuse a certificate from now on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Revoke {
    /// Its serial number.
    pub serial: u64,
}
message!(833: Revoke => FileServer, (), ADMINS);

/// Asks for the serial numbers of the revoked certificates, as the leader has them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListRevoked;
message!(834: ListRevoked => FileServer, Vec<u64>, ADMINS);
