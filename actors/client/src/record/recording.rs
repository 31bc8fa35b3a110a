//! The handle that a source writes to.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cadmus_protocol::messages::files::CreateFile;
use cadmus_protocol::messages::recording::Flow;
use cadmus_protocol::{BlockNo, ByteSize, Error, ObjectPath, Result, Striping, TimeSpan, Timetable};
use futures_util::FutureExt;
use futures_util::future::Shared;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, sleep_until};

use super::options::{Interrupted, Outcome, RecordOptions};
use super::part::{Input, Setup, SourcePart};
use super::regulator::Regulator;
use crate::client::closed;
use crate::stream::RateReservation;
use crate::unit::Owned;
use crate::{Client, DraftLease};

/// The most that is read from a source at once.
const READ_SIZE: usize = 256 << 10;
/// The least time that a source has for its first byte, however short the recording. An encoder probes its input first.
const FIRST_BYTE: Duration = Duration::from_secs(60);

impl Client {
    /// Admits a recording to `path`. If the cluster cannot carry it, the error is [`Error::Refused`].
    pub async fn record(&self, path: &ObjectPath, options: RecordOptions) -> Result<Recording> {
        let RecordOptions { rate, duration, copies, replace, .. } = options;
        let cycle = self.map().cycle;
        let limit = rate.limit();
        if limit.0 == 0 || duration.is_some_and(|duration| duration.is_zero()) {
            return Err(Error::invalid("a recording needs a rate and a duration above zero"));
        }
        let lease = DraftLease::new(self);
        let block_size = rate.block_size(cycle);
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
        let reservation = RateReservation::make(self, Flow::Record, &draft.data, limit, buffer).await?;

        let longest = Timetable::MAX_DURATION
            .min(cycle.times(Timetable::MAX_CYCLES - 1))
            .min(limit.time_for(ByteSize(u64::from(BlockNo::LIMIT) * block_size.size().0)));
        let length = duration.map_or(longest, |duration| duration.min(longest));
        let inlet = Arc::new(Semaphore::new(regulator.inlet()));
        let piece = regulator.piece();
        let (ready, opened) = oneshot::channel();
        let (ended, outcome) = oneshot::channel();
        let path = path.clone();
        let room = inlet.clone();
        let setup = Setup { path, options, lease, reservation, draft, regulator, inlet: room, ready, ended };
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
        let mut stop = pin!(stop);
        let mut buffer = BytesMut::new();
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
