//! What goes into a stream's state machine, and what comes out.

use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::messages::stream::{Admit, Pause, Rejoin, RejoinServer, Rejoined, Start};
use cadmus_protocol::{Block, BlockNo, Error, NodeId, Result, ServerId, StoredFile, StreamPlan};

use super::buffer::{Chunk, Delivery, Need};
use super::order::BlockOrder;

/// What the reader asks for. Commands are carried out one at a time, in order, and each gets an [`Action::Reply`].
#[derive(Debug)]
pub(crate) enum Command {
    /// Play from an offset in an order of blocks. The first one opens the stream.
    Seek(BlockOrder, u64),
    Pause,
    Resume,
    /// Free the reservation. A seek or a resume admits the stream again.
    Release,
    Close,
}

/// Something that has happened to a stream.
#[derive(Debug)]
pub(in crate::stream) enum Event {
    Command(Command),
    Answer(Answer),
    /// The reader has consumed all before this offset, and waits for more.
    Want(u64),
    /// The reader has consumed all before this offset, and no longer waits.
    Rest(u64),
    /// A block has come for this admission.
    Block(Attempt, Block, Delivery),
    BackupFailed(Attempt, BlockNo),
    FetchFailed(Attempt, BlockNo, Error),
}

/// Something that a stream needs done.
#[derive(Debug)]
pub(in crate::stream) enum Action {
    /// Send this, and bring back its [`Answer`]. No other is made until then.
    Ask(Request),
    /// The outcome of the oldest command that has had none.
    Reply(Result<()>),
    /// What the reader waits for.
    Give(Result<Chunk>),
    /// Get a block that the schedule does not bring in time.
    Get(Need),
    ReportDamaged(ServerId, BlockNo),
    StartRenewing,
    StopRenewing,
    /// The title has moved, so later requests need a new agent.
    ChangeAgent,
    Stop,
}

/// A request to the cluster.
#[derive(Debug)]
pub(in crate::stream) enum Request {
    Admit(Admit),
    Start(Start),
    Hold(Pause),
    Rejoin(Rejoin),
    RejoinServer(RejoinServer),
    /// Free the reservation if `on_nodes`, and then stop the agent if `dismiss`.
    Release {
        on_nodes: bool,
        dismiss: bool,
    },
    /// Ask the catalog whether the title has moved.
    LookUp,
}

#[derive(Debug)]
pub(in crate::stream) enum Answer {
    Admitted(Admit, Result<StreamPlan>),
    /// With the nodes that dropped out.
    Started(Result<Vec<NodeId>>),
    Held,
    Rejoined(NodeId, Result<Rejoined>),
    /// With the first slot that the server has reserved, if it has.
    ServerRejoined(ServerId, Result<Option<u32>>),
    Released,
    /// With the title's new objects, if it has any.
    LookedUp(Option<Box<StoredFile>>),
}
