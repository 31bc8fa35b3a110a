//! What the Raft log holds.
//!
//! An entry is also a message, and travels with no version beside it. So a released variant is never changed, and a new
//! one goes at the end and names the [cluster version](Command::version) from which every name server can read it.

use cadmus_protocol::messages::directory::RequestId;
use cadmus_protocol::messages::files::{Draft, DraftId};
use cadmus_protocol::messages::repair::{Adopt, Discard, Drain, MarkMissing, MarkRefilled};
use cadmus_protocol::{
    BlockSize, ClusterVersion, Entry, Error, Layout, NodeId, NodeInfo, ObjectId, ObjectPath, Result,
    ServerId, StoredFile, UnixTime,
};
use cadmus_runtime::Runtime;
use serde::{Deserialize, Serialize};

use super::{Outcome, Purpose};

/// A command with the time and the chance that it needs, so that every replica applies it alike.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub(crate) now: UnixTime,
    pub(crate) random: u64,
    pub(crate) command: Command,
}

impl Proposal {
    pub(crate) fn new(runtime: &Runtime, command: Command) -> Self {
        Self { now: runtime.wall_time(), random: runtime.random(), command }
    }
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
    RaiseVersion(ClusterVersion),
}

impl Command {
    /// The lowest cluster version whose name servers can read it.
    pub(crate) fn version(&self) -> ClusterVersion {
        match self {
            Self::RaiseVersion(version) => *version,
            _ => ClusterVersion::FIRST,
        }
    }
}

/// Where a draft's two objects go.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placement {
    pub(crate) data: Layout,
    pub(crate) index: Layout,
    /// The servers of the group that are down.
    pub(crate) missing: Vec<ServerId>,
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
