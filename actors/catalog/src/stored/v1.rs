//! Version 1 of a snapshot, as release 0.1.0 writes it. The protocol's types in it are frozen too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cadmus_protocol::messages::directory::RequestId;
use cadmus_protocol::messages::files::{Draft, DraftId};
use cadmus_protocol::messages::repair::{FileId, KeptFile};
use cadmus_protocol::stored::Versioned;
use cadmus_protocol::{
    Entry, NodeId, NodeInfo, ObjectId, ObjectPath, ServerId, StoredFile, UnixTime, VolumeId,
};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(crate) enum Row {
    Head { counters: Counters, members: Members, last_file: u64 },
    Item(FileId, Item),
    Draft(DraftId, OpenDraft),
    Grave(Grave),
    Receipt(ReceiptKey, Outcome),
}

impl Versioned for Row {
    const NAME: &'static str = "catalog snapshot";
    const VERSION: u32 = 1;
    type Previous = Self;
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Counters {
    /// Drawn when the catalog is founded. It heads every object id, which tells this catalog's objects from
    /// those of one that was lost.
    pub(crate) epoch: Option<u64>,
    pub(crate) objects_made: u64,
    /// The number of changes that a checkpoint would record.
    pub(crate) edits: u64,
    pub(crate) revoked: BTreeSet<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Members {
    /// Each as it was when it was last enrolled.
    pub(crate) nodes: BTreeMap<NodeId, NodeInfo>,
    pub(crate) draining: BTreeSet<ServerId>,
    /// The nodes that were struck off and have not come back.
    pub(crate) forgotten: BTreeSet<NodeId>,
    /// The last volume of each server. It outlives failures and forgetting, so that a new one is noticed.
    pub(crate) volumes: BTreeMap<ServerId, VolumeId>,
}

/// A file or a directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Item {
    pub(crate) parent: FileId,
    pub(crate) name: Arc<str>,
    pub(crate) modified: UnixTime,
    /// Shared, so that the copy taken for a snapshot is cheap.
    pub(crate) file: Option<Arc<KeptFile>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum OpenDraft {
    /// New objects.
    New(Purpose, Box<Draft>),
    /// A plain file that is written in place.
    InPlace(FileId),
    /// A file of which repair rewrites blocks.
    Held(FileId),
    /// A recording, which has its name already.
    Recording(FileId),
}

/// What a draft's new objects become when it is published.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Purpose {
    /// A file of this name.
    File { path: ObjectPath, replace: bool },
    /// The new home of the file that has this data object.
    Move { object: ObjectId, generation: u64 },
    /// The catalog's checkpoint.
    Checkpoint,
}

/// The remains of one file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grave {
    /// The data object and then any index object, each with the servers that may still have a piece.
    pub(crate) objects: Vec<(ObjectId, Vec<ServerId>)>,
    /// Whether the file lives on elsewhere, so that those who are reading it should be given time.
    pub(crate) lingers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum ReceiptKey {
    Request(RequestId),
    Publish(DraftId),
}

/// What a command yields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Done,
    Draft(Box<Draft>),
    File(Box<StoredFile>),
    Entry(Box<Entry>),
    Count(u64),
    /// Only in a receipt. The command itself yields the error.
    Refused(StoredError),
}

/// Why a request was refused. It is a part of [`Error`](cadmus_protocol::Error), in a form that does not change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum StoredError {
    NotFound(ObjectPath),
    AlreadyExists(ObjectPath),
    NotADirectory(ObjectPath),
    NotEmpty(ObjectPath),
    Invalid(String),
}
