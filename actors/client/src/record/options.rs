//! How a recording is asked for, and how it can end.

use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::{BitRate, BlockSize, ByteSize, Copies, CycleLength, Entry, Error, ServerId};

/// What a source promises of its rate. Either way that rate is reserved, and the source is held to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SourceRate {
    /// It keeps to this rate, at which bytes that cannot be indexed will play.
    Constant(BitRate),
    /// It stays below this rate. Bytes that cannot be indexed will play at the mean rate at which they came.
    Peak(BitRate),
}

impl SourceRate {
    /// The most that is taken from the source.
    pub fn limit(self) -> BitRate {
        let (Self::Constant(rate) | Self::Peak(rate)) = self;
        rate
    }

    pub(super) fn block_size(self, cycle: CycleLength) -> BlockSize {
        match self {
            Self::Constant(rate) => BlockSize::for_constant_rate(rate, cycle),
            // The mean is not known yet, and half the peak is usual.
            Self::Peak(peak) => BlockSize::for_constant_rate(BitRate(peak.0 / 2), cycle),
        }
    }
}

/// How to record.
#[derive(Clone)]
pub struct RecordOptions {
    /// What the source promises.
    pub rate: SourceRate,
    /// How long to record, from the first byte. Without it the recording is open-ended.
    pub duration: Option<Duration>,
    /// How many copies, or nothing for two where there are two failure domains.
    pub copies: Option<Copies>,
    /// Whether a file that has the name is replaced, which happens when the first bytes are stored.
    pub replace: bool,
    /// Told of trouble as it happens.
    pub observer: Option<Observer>,
    #[doc(hidden)]
    pub _may_grow: (),
}

/// Something to call with each [`RecordEvent`]. It must not block.
pub type Observer = Arc<dyn Fn(RecordEvent) + Send + Sync>;

impl RecordOptions {
    /// An open-ended recording under a name that is free.
    pub fn new(rate: SourceRate) -> Self {
        Self { rate, duration: None, copies: None, replace: false, observer: None, _may_grow: () }
    }
}

/// Something that a recording survives and that its user should know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecordEvent {
    /// The source is faster than it declared. This is told once.
    #[error("the source exceeds its declared {0}, so it is slowed; nothing is dropped")]
    Slowed(BitRate),
    /// The buffer is full of bytes that are not durable yet. This is told once.
    #[error("storage has fallen behind, so the source is held up; nothing is dropped")]
    HeldUp,
    /// A server has failed or is late.
    #[error("{0} has dropped out; the recording goes on with the other copy")]
    Lost(ServerId),
    /// A server that was lost has been given all that it missed.
    #[error("{0} has caught up")]
    Restored(ServerId),
}

/// A recording that has ended as it should.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recorded {
    /// Its entry in the catalog.
    pub entry: Entry,
    /// For how long the source was slowed for exceeding its rate.
    pub slowed: Duration,
    /// What the user should know, one line each.
    pub warnings: Vec<String>,
}

/// A recording that could not go on.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the recording stopped: {cause}; {}", what_is_kept(*.kept))]
pub struct Interrupted {
    /// Why.
    pub cause: Error,
    /// How much of it stays under its name.
    pub kept: ByteSize,
}

fn what_is_kept(kept: ByteSize) -> String {
    if kept.0 == 0 { "nothing is kept".to_owned() } else { format!("its first {kept} are kept") }
}

pub(super) type Outcome = Result<Recorded, Interrupted>;
