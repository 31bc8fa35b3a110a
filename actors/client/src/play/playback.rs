//! A title's stored bytes, as an admitted stream.

use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::{Entry, Error, ObjectPath, Result, Route, Speed};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::Client;
use crate::client::closed;
use crate::stream::{BlockOrder, BufferLevel, Command, Passed, PlayReport, ScheduledSource, Title};

/// How often an admission is tried whose commit came too late, or lost a node that the stream needs.
const COMMIT_TRIES: u32 = 3;

/// How to play a title.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlayOptions {
    /// The byte to start at.
    pub offset: u64,
    /// How fast the bytes come.
    pub speed: Speed,
    /// How long to [wait](Client::wait_for_room) for a slot if there is none.
    pub wait: Duration,
    /// Whether a reader that is faster than the title is fed ahead of the schedule, as far as there is slack.
    pub read_ahead: bool,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl Client {
    /// Plays the title at `path`. If the cluster cannot carry it, the error is [`Error::Refused`].
    pub async fn play(&self, path: &ObjectPath, options: PlayOptions) -> Result<Playback> {
        let asked = Instant::now();
        let playback = self.play_entry(&self.stat(path).await?, options).await;
        playback.map(|playback| Playback { asked, ..playback })
    }

    /// Plays a title that has been looked up.
    pub async fn play_entry(&self, entry: &Entry, options: PlayOptions) -> Result<Playback> {
        let route = Route::Onward { offset: options.offset, speed: options.speed };
        self.play_route(Title::of(entry)?, route, options).await
    }

    /// Plays `route`, which takes the place of the offset and the speed in `options`.
    pub(super) async fn play_route(
        &self,
        title: Title,
        route: Route,
        options: PlayOptions,
    ) -> Result<Playback> {
        let asked = Instant::now();
        title.media()?;
        let (order, position) = BlockOrder::of(route, &title.file)?;
        if position > order.end() {
            return Err(Error::Invalid(format!("{} ends before byte {position}", title.path)));
        }
        let source = ScheduledSource::start(self, title.clone(), options.read_ahead)?;
        let admit = || async {
            let mut tries = 1;
            loop {
                match source.send(Command::Seek(order.clone(), position)).await.map_err(|_| closed())? {
                    Err(Error::UnknownStream(_)) if tries < COMMIT_TRIES => tries += 1,
                    outcome => return outcome,
                }
            }
        };
        self.wait_for_room(options.wait, drop, admit).await.map_err(|error| title.name_in(error))?;
        let report = PlayReport::default();
        Ok(Playback { title, source, order, position, seeking: None, pending: None, asked, report })
    }
}

/// An admitted stream. Dropping it frees the reservation.
pub struct Playback {
    pub(super) title: Title,
    pub(super) source: ScheduledSource,
    pub(super) order: BlockOrder,
    position: u64,
    seeking: Option<Seeking>,
    /// The wait for the next bytes, which keeps its place in the queues if `next` is cancelled. The lock is never
    /// taken; it only makes the handle `Sync`.
    pending: Option<tokio::sync::Mutex<BoxFuture<'static, Result<Passed>>>>,
    pub(super) asked: Instant,
    report: PlayReport,
}

/// A seek or a resume that has been asked for and not answered.
struct Seeking {
    answer: oneshot::Receiver<Result<()>>,
    /// Where the reader is if it is refused.
    before: (BlockOrder, u64),
}

impl Playback {
    /// The next of the stored bytes, or nothing at the end. It is safe to cancel.
    ///
    /// A reader that falls a whole buffer behind pauses the stream, and resumes it by reading on.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        self.await_seek().await?;
        if self.position >= self.order.end() {
            return self.command(Command::Release).await.map(|()| None);
        }
        let pending = self.pending.get_or_insert_with(|| self.source.take(self.position).boxed().into());
        let outcome = pending.get_mut().await;
        self.pending = None;
        let Passed { data, held_up } = outcome.map_err(|error| self.title.name_in(error))?;
        if self.report.blocks == 0 {
            self.report.set_startup(self.asked.elapsed());
        }
        self.report.late_blocks += u64::from(held_up);
        self.report.blocks += 1;
        self.report.bytes += data.len() as u64;
        self.position = self.order.start_of(self.order.step_at(self.position).next()).min(self.order.end());
        Ok(Some(data))
    }

    /// The offset of the bytes that [`next`](Self::next) gives.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Goes on from `offset` under the same reservation. If that is refused, the stream carries on as it was.
    ///
    /// It is safe to cancel: [`position`](Self::position) then says whether the seek was sent. One that was goes on,
    /// and if it is refused, [`next`](Self::next) gives that error once and the position goes back.
    pub async fn seek(&mut self, offset: u64) -> Result<()> {
        self.finish_seek().await;
        self.begin_seek(self.order.clone(), offset);
        self.await_seek().await
    }

    /// Goes on from the same place at `speed`. It is admitted, refused and cancelled as a [seek](Self::seek) is.
    pub async fn set_speed(&mut self, speed: Speed) -> Result<()> {
        self.finish_seek().await;
        self.begin_seek(BlockOrder::onward(self.order.object.clone(), speed), self.position);
        self.await_seek().await
    }

    /// Stops the blocks, and holds the stream's mean rate against new streams for a time. Reading on resumes it.
    pub async fn pause(&mut self) -> Result<()> {
        self.finish_seek().await;
        self.rest();
        self.command(Command::Pause).await
    }

    /// Admits a paused stream again.
    pub async fn resume(&mut self) -> Result<()> {
        self.finish_seek().await;
        self.begin_resume();
        self.await_seek().await
    }

    /// How long it is until the start that the latest admission or seek was given. [`next`](Self::next) waits for it.
    ///
    /// It is zero once that has passed, and for a stream that starts as soon as its first blocks are read.
    pub fn starts_in(&self) -> Duration {
        self.source.starts_in()
    }

    /// What the client buffer holds.
    pub fn buffer(&self) -> BufferLevel {
        self.source.status().level
    }

    /// How it has gone so far.
    pub fn report(&self) -> PlayReport {
        self.report.with_errors(self.source.status().errors)
    }

    /// Ends the stream, and returns when its slot is free.
    pub async fn close(self) {
        // An actor that has gone has closed already.
        let _ = self.command(Command::Close).await;
    }

    /// Frees the reservation. A seek admits the stream again.
    pub(super) async fn release(&mut self) -> Result<()> {
        self.rest();
        self.command(Command::Release).await
    }

    /// Begins a seek. No other may be under way.
    pub(super) fn begin_seek(&mut self, order: BlockOrder, offset: u64) {
        self.rest();
        if offset >= order.end() {
            // Nothing is left to admit, but a later seek is to have the new speed.
            if order.has_steps_of(&self.order) {
                self.order = order;
            }
            self.position = self.order.end();
            return;
        }
        let answer = self.source.send(Command::Seek(order.clone(), offset));
        let before =
            (std::mem::replace(&mut self.order, order), std::mem::replace(&mut self.position, offset));
        self.seeking = Some(Seeking { answer, before });
    }

    /// Begins a resume. No seek may be under way.
    pub(super) fn begin_resume(&mut self) {
        let answer = self.source.send(Command::Resume);
        let before = (self.order.clone(), self.position);
        self.seeking = Some(Seeking { answer, before });
    }

    /// The outcome of the seek or the resume that is under way, if there is one.
    pub(super) async fn await_seek(&mut self) -> Result<()> {
        let Some(seeking) = &mut self.seeking else { return Ok(()) };
        let outcome = (&mut seeking.answer).await.unwrap_or_else(|_| Err(closed()));
        if let (Some(Seeking { before, .. }), Err(_)) = (self.seeking.take(), &outcome) {
            (self.order, self.position) = before;
        }
        outcome.map_err(|error| self.title.name_in(error))
    }

    /// Waits out a seek that was cancelled. If it was refused, that no longer matters: a later control follows.
    async fn finish_seek(&mut self) {
        let _ = self.await_seek().await;
    }

    /// Gives up a cancelled wait for bytes, which would otherwise resume a paused stream.
    fn rest(&mut self) {
        self.pending = None;
        self.source.rest(self.position);
    }

    async fn command(&self, command: Command) -> Result<()> {
        self.source.send(command).await.map_err(|_| closed())?.map_err(|error| self.title.name_in(error))
    }
}
