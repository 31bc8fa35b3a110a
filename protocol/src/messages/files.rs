//! Messages to a file server, which creates logical objects and settles who may write them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::stored::Versioned;
use crate::stored::label::v1::Label;
use crate::{
    BlockSize, ByteSize, Copies, Entry, ObjectPath, Result, StoredFile, StripedObject, Striping, component,
    message,
};

component!(
    /// Places new objects, publishes them under a name and has dead ones erased. It holds nothing itself.
    pub FileServer
);

/// Names a file that is being written. The writer draws it at random, which makes each request safe to repeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DraftId(pub u64);

impl DraftId {
    /// How long a draft lives without a [`KeepDraft`]. After that its new objects are erased.
    pub const LEASE: Duration = Duration::from_secs(30);
}

/// Starts a file: checks that the name can be taken, and places a data object and an index object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CreateFile {
    /// The new draft.
    pub draft: DraftId,
    /// The name that it will have.
    pub path: ObjectPath,
    /// Whether it may replace a file of that name.
    pub replace: bool,
    /// Its size, if that is known.
    pub size: Option<ByteSize>,
    /// Its striping unit.
    pub block_size: BlockSize,
    /// How many copies, or nothing for two where there are two failure domains.
    pub copies: Option<Copies>,
    /// The order in which the blocks of its data go round the group.
    pub striping: Striping,
}
message!(300: CreateFile => FileServer, Draft, WRITERS);

/// The empty objects of a new file. Servers that are down are listed as missing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Draft {
    /// For the user's bytes.
    pub data: StripedObject,
    /// For the index. A file without one leaves it unwritten.
    pub index: StripedObject,
}

/// Opens a plain file for writing in place. Only one draft at a time may have it open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenForWriting {
    /// The new draft.
    pub draft: DraftId,
    /// The file.
    pub path: ObjectPath,
}
message!(301: OpenForWriting => FileServer, StoredFile, WRITERS);

/// Renews a draft's lease.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeepDraft {
    /// The draft.
    pub draft: DraftId,
}
message!(302: KeepDraft => FileServer, (), WRITERS);

/// Ends a draft whose blocks are all durable: the name, with any parents, now leads to `file`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Publish {
    /// The draft.
    pub draft: DraftId,
    /// The draft's objects, with their final sizes and the servers that missed their piece.
    pub file: StoredFile,
}
message!(303: Publish => FileServer, Entry, WRITERS);

/// Ends a draft without publishing it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Abandon {
    /// The draft.
    pub draft: DraftId,
}
message!(304: Abandon => FileServer, (), WRITERS);

/// What a writer leaves with each piece of a file, so that the file can be found again without the catalog.
///
/// It is written with [`codec::encode`](crate::codec::encode), which puts the format version first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "Label")]
pub struct PieceLabel {
    /// The file's name when it was written. The top directory marks a checkpoint of the catalog.
    pub path: ObjectPath,
    /// The file.
    pub file: StoredFile,
}

impl PieceLabel {
    /// Reads a label.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let Label { path, file, .. } = Label::migrate(bytes.first().copied().unwrap_or(0).into(), bytes)?;
        Ok(Self { path, file })
    }
}

impl From<PieceLabel> for Label {
    fn from(PieceLabel { path, file }: PieceLabel) -> Self {
        Self { version: Self::VERSION as u8, path, file }
    }
}
