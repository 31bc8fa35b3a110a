//! What the Raft log holds. These types are stored, so new variants go at the end.

use cadmus_protocol::messages::directory::RequestId;
use cadmus_protocol::messages::files::{Draft, DraftId};
use cadmus_protocol::messages::repair::{Adopt, Discard, Drain, MarkMissing, MarkRefilled};
use cadmus_protocol::{
    BlockSize, Entry, Error, Layout, NodeId, NodeInfo, ObjectId, ObjectPath, Result, ServerId, StoredFile,
    UnixTime,
};
use serde::{Deserialize, Serialize};

use super::receipts::Objection;

/// A command with the time and the chance that it needs, so that every replica applies it alike.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub(crate) now: UnixTime,
    pub(crate) random: u64,
    pub(crate) command: Command,
}

/// One transaction. It takes effect wholly or not at all, and is harmless to repeat.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    MakeDirectory {
        request: RequestId,
        path: ObjectPath,
    },
    Rename {
        request: RequestId,
        from: ObjectPath,
        to: ObjectPath,
    },
    Remove {
        request: RequestId,
        path: ObjectPath,
        recursive: bool,
    },
    Create {
        draft: DraftId,
        purpose: Purpose,
        block_size: BlockSize,
        placement: Placement,
    },
    OpenForWriting {
        draft: DraftId,
        path: ObjectPath,
    },
    Hold {
        draft: DraftId,
        object: ObjectId,
    },
    Publish {
        draft: DraftId,
        file: Box<StoredFile>,
    },
    Abandon(Vec<DraftId>),
    Settle(DraftId),
    /// These pieces of dead objects are gone.
    Erased(Vec<(ObjectId, ServerId)>),
    Enrol(Vec<NodeInfo>),
    Drain(Drain),
    Forget {
        request: RequestId,
        node: NodeId,
    },
    Revoke(u64),
    Restripe(ObjectPath),
    MarkMissing(MarkMissing),
    MarkRefilled(MarkRefilled),
    Adopt(Box<Adopt>),
    Discard(Discard),
    Extend {
        draft: DraftId,
        file: Box<StoredFile>,
    },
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

/// Where a draft's two objects go.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placement {
    pub(crate) data: Layout,
    pub(crate) index: Layout,
    /// The servers of the group that are down.
    pub(crate) missing: Vec<ServerId>,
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
    Refused(Objection),
}

/// A reply that is one kind of [`Outcome`].
pub(crate) trait FromOutcome: Sized {
    /// It fails if a request's id was used before for a request of another kind.
    fn from_outcome(outcome: Outcome) -> Result<Self>;
}

macro_rules! from_outcome {
    ($($reply:ty: $pattern:pat => $value:expr,)*) => {$(
        impl FromOutcome for $reply {
            fn from_outcome(outcome: Outcome) -> Result<Self> {
                match outcome {
                    $pattern => Ok($value),
                    _ => Err(reused_id()),
                }
            }
        }
    )*};
}

from_outcome! {
    (): Outcome::Done => (),
    Draft: Outcome::Draft(draft) => *draft,
    StoredFile: Outcome::File(file) => *file,
    Entry: Outcome::Entry(entry) => *entry,
    u64: Outcome::Count(count) => count,
}

pub(super) fn reused_id() -> Error {
    Error::invalid("the request has the id of an earlier and different one")
}
