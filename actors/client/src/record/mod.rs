//! Real-time recording, and watching a recording while it grows.

mod booking;
mod closing;
mod follow;
mod live;
mod part;
mod port;
mod regulator;
mod spool;
mod watch;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cadmus_protocol::messages::files::CreateFile;
use cadmus_protocol::messages::recording::Flow;
use cadmus_protocol::{
    BitRate, BlockNo, BlockSize, ByteSize, Copies, CycleLength, Entry, Error, ObjectPath, Result, ServerId,
    Striping, TimeSpan, Timetable,
};
use futures_util::FutureExt;
use futures_util::future::Shared;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, sleep_until};

use self::booking::Booking;
pub use self::follow::{Excerpt, Following};
pub use self::live::LiveTitle;
use self::part::{Input, Setup, SourcePart};
use self::regulator::Regulator;
pub use self::watch::{LivePlayback, LiveStart};
use crate::client::closed;
use crate::owned::Owned;
use crate::{Client, DraftLease};

/// The most that is read from a source at once.
const READ_SIZE: usize = 256 << 10;
/// The least time that a source has for its first byte, however short the recording. An encoder probes its input first.
const FIRST_BYTE: Duration = Duration::from_secs(60);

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

    fn block_size(self, cycle: CycleLength) -> BlockSize {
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

type Outcome = std::result::Result<Recorded, Interrupted>;

impl Client {
    /// Admits a recording to `path`. If the cluster cannot carry it, the error is [`Error::Refused`].
    pub async fn record(&self, path: &ObjectPath, options: RecordOptions) -> Result<Recording> {
        let RecordOptions { rate, duration, copies, replace, .. } = options;
        let (cycle, limit) = (self.map().cycle, rate.limit());
        if limit.0 == 0 || duration.is_some_and(|duration| duration.is_zero()) {
            return Err(Error::invalid("a recording needs a rate and a duration above zero"));
        }
        let (lease, block_size) = (DraftLease::new(self), rate.block_size(cycle));
        let create = CreateFile {
            draft: lease.id,
            path: path.clone(),
            replace,
            size: None,
            block_size,
            copies,
            striping: Striping::Cyclic,
        };
        let draft = self.ask_catalog(create).await?;
        let regulator = Regulator::new(limit, cycle);
        let buffer = regulator.memory() + Recording::RELAY_BUFFER;
        let booking = Booking::make(self, Flow::Record, &draft.data, limit, buffer).await?;

        let longest = Timetable::MAX_DURATION
            .min(cycle.times(Timetable::MAX_CYCLES - 1))
            .min(limit.time_for(ByteSize(u64::from(BlockNo::LIMIT) * block_size.size().0)));
        let length = duration.map_or(longest, |duration| duration.min(longest));
        let (inlet, piece) = (Arc::new(Semaphore::new(regulator.inlet())), regulator.piece());
        let ((ready, opened), (ended, outcome)) = (oneshot::channel(), oneshot::channel());
        let (path, room) = (path.clone(), inlet.clone());
        let setup = Setup { path, options, lease, booking, draft, regulator, inlet: room, ready, ended };
        let recording = Recording {
            part: Owned::start(self.runtime(), SourcePart::new(self, setup)),
            inlet,
            piece,
            outcome: outcome.shared(),
            left: limit.size_in(length).0,
            length,
            is_longest: length == longest,
            deadline: Instant::now() + length.max(FIRST_BYTE),
            has_begun: false,
        };
        match opened.await {
            Ok(()) => Ok(recording),
            Err(_) => Err(recording.failure().await.cause),
        }
    }
}

/// An admitted recording. Dropping it ends the recording and keeps what is durable, as a crash would.
pub struct Recording {
    part: Owned<SourcePart>,
    /// A permit for each byte that may wait for its cycle. It is closed when the recording fails.
    inlet: Arc<Semaphore>,
    piece: usize,
    outcome: Shared<oneshot::Receiver<Outcome>>,
    /// What more fits in its length.
    left: u64,
    length: Duration,
    /// Whether the length is the limit of a title, and not what was asked for.
    is_longest: bool,
    deadline: Instant,
    has_begun: bool,
}

impl Recording {
    /// What a gateway may hold of a recording's request. It is admitted with the recording.
    pub const RELAY_BUFFER: ByteSize = ByteSize::mib(8);

    /// Adds `bytes`, waiting while the source is ahead of its rate. False means that the duration is over.
    ///
    /// If this future is dropped, only a beginning of `bytes` is recorded.
    pub async fn write(&mut self, mut bytes: Bytes) -> std::result::Result<bool, Interrupted> {
        if !bytes.is_empty() && !self.is_over() && !std::mem::replace(&mut self.has_begun, true) {
            self.deadline = Instant::now() + self.length;
        }
        while !bytes.is_empty() && !self.is_over() {
            let piece = bytes.split_to(self.left.min(bytes.len().min(self.piece) as u64) as usize);
            match self.inlet.acquire_many(piece.len() as u32).await {
                Ok(room) => room.forget(),
                Err(_) => return Err(self.failure().await),
            }
            self.left -= piece.len() as u64;
            self.part.address.do_send(Input::Bytes(piece));
        }
        Ok(!self.is_over())
    }

    /// Records `source` until it ends, the duration is over or `stop` comes, and then [finishes](Self::finish).
    ///
    /// A source that fails ends the recording with all that it has given.
    pub async fn take_from(
        mut self,
        mut source: impl AsyncRead + Unpin,
        stop: impl Future<Output = ()>,
    ) -> Outcome {
        let (mut stop, mut buffer) = (pin!(stop), BytesMut::new());
        let fault = loop {
            buffer.reserve(self.piece.min(READ_SIZE));
            let read = tokio::select! {
                biased;
                () = &mut stop => break None,
                () = sleep_until(self.deadline) => break None,
                _ = self.outcome.clone() => break None,
                read = source.read_buf(&mut buffer) => read,
            };
            match read {
                Ok(1..) if self.write(buffer.split().freeze()).await? => {}
                Ok(_) => break None,
                Err(error) => break Some(Error::Io(format!("its source failed: {error}"))),
            }
        };
        let outcome = self.finish().await;
        let Some(cause) = fault else { return outcome };
        let kept = outcome.map_or_else(
            |early| early.kept,
            |whole| whole.entry.file.map_or(ByteSize(0), |file| file.data.size),
        );
        Err(Interrupted { cause, kept })
    }

    /// Stores all that has been written, and ends the recording.
    pub async fn finish(self) -> Outcome {
        let was_cut = self.is_longest && self.is_over();
        self.part.address.do_send(Input::End);
        let mut recorded = self.outcome.clone().await.map_err(|_| gone())??;
        let warning =
            || format!("it was ended after {}, the longest that a title can be", TimeSpan(self.length));
        recorded.warnings.extend(was_cut.then(warning));
        Ok(recorded)
    }

    fn is_over(&self) -> bool {
        self.left == 0 || Instant::now() >= self.deadline
    }

    async fn failure(&self) -> Interrupted {
        self.outcome.clone().await.ok().and_then(Outcome::err).unwrap_or_else(gone)
    }
}

fn gone() -> Interrupted {
    Interrupted { cause: closed(), kept: ByteSize(0) }
}
