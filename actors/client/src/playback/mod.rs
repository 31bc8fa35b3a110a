//! Admitted playback: a real-time client part, the unit that controls it, and the handle that a program reads from.

mod agent;
mod chase;
mod control;
mod course;
mod gathering;
mod leases;
mod part;
mod player;
mod relay;
mod unit;
mod way;

use std::sync::Arc;
use std::time::Duration;

use actix::{Addr, AsyncContext};
use bytes::Bytes;
use cadmus_protocol::messages::link::{AwaitLink, Claim};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{
    ActorId, ActorRef, ByteSize, Entry, Error, Media, ObjectPath, Refusal, Result, Route, Speed, Step,
    StoredFile,
};
use cadmus_runtime::Place;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::Serialize;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use self::control::Control;
use self::gathering::{Chunk, Gathering};
pub(crate) use self::leases::LeaseKeeper;
use self::part::{Notice, Rest, SinkPart, Take, With};
pub use self::player::{Motion, Output, PlayCommand, Player, PlayerOptions, PlayerState};
use self::unit::{Obey, Open, Order, PlaybackUnit};
use self::way::Way;
use crate::Client;
use crate::client::closed;

/// How often a stream that waits for a slot asks again.
const QUEUE_POLL: Duration = Duration::from_millis(400);
/// How long a gateway waits for its link before it asks again, in the slack.
const LINK_DEADLINE: Duration = Duration::from_secs(600);

/// How to play a title.
#[derive(Clone, Copy, Debug, Default)]
pub struct PlayOptions {
    /// The byte to start at.
    pub offset: u64,
    /// How fast the bytes come.
    pub speed: Speed,
    /// How long to wait for a slot if there is none.
    pub wait: Duration,
    /// Whether a reader that is faster than the title is fed ahead of the schedule, as far as there is slack.
    pub read_ahead: bool,
    #[doc(hidden)]
    pub _may_grow: (),
}

/// How a playback has gone so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct PlayReport {
    /// What the reader has been given.
    pub bytes: u64,
    /// In how many blocks.
    pub blocks: u64,
    /// Blocks that came after they were due, so that a player would have stalled.
    pub late_blocks: u64,
    /// Blocks that came from their second copy.
    pub backup_blocks: u64,
    /// Blocks that came damaged and were fetched again.
    pub corrupt_blocks: u64,
    /// The time from the request to the first bytes.
    pub startup_ms: f64,
}

impl PlayReport {
    pub(crate) fn set_startup(&mut self, time: Duration) {
        self.startup_ms = (time.as_secs_f64() * 1e4).round() / 10.0;
    }
}

/// What a stream's client buffer holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BufferLevel {
    /// The blocks that are ready, from the one that is being read up to the first that is missing.
    pub blocks: u32,
    /// The most that it holds.
    pub capacity: u32,
    /// How long those that are ready last, in whole cycles.
    pub time: Duration,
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
        self.play_route(entry, Route::Onward { offset: options.offset, speed: options.speed }, options).await
    }

    /// Plays `route`, which takes the place of the offset and the speed in `options`.
    async fn play_route(&self, entry: &Entry, route: Route, options: PlayOptions) -> Result<Playback> {
        let (asked, path) = (Instant::now(), &entry.path);
        let title = title_of(entry)?.0.clone();
        let (way, offset) = Way::of(route.clone(), &title)?;
        if offset > way.end() {
            return Err(Error::Invalid(format!("{path} ends before byte {offset}")));
        }
        let (client, notice) = (self.clone(), Arc::<Notice>::default());
        let (shared_notice, errand) = (notice.clone(), self.errand());
        // In a gateway a block is checked by the thread that encrypts it, so it is fetched from memory only once.
        let place = if self.relayed { Place::Here } else { Place::Data };
        let unit = Unit(self.runtime().start_actor(place, move |context| {
            let control =
                Control::new(client, title, route, options.read_ahead, context.address(), shared_notice);
            PlaybackUnit::new(control, errand)
        }));
        let part = loop {
            let left = options.wait.saturating_sub(asked.elapsed());
            match unit.0.send(Open).await.map_err(|_| closed())? {
                Err(Error::Refused(Refusal { retry_after: Some(_), .. })) if !left.is_zero() => {
                    let jitter = Duration::from_millis(self.runtime().random() % 200);
                    sleep(left.min(QUEUE_POLL + jitter)).await;
                }
                outcome => break outcome.map_err(|error| naming(path, error))?,
            }
        };
        Ok(Playback {
            client: self.clone(),
            path: path.clone(),
            unit,
            part,
            notice,
            way,
            position: offset,
            steering: None,
            pending: None,
            asked,
            report: PlayReport::default(),
        })
    }
}

/// The file of an entry that can be played.
fn title_of(Entry { path, file, .. }: &Entry) -> Result<(&StoredFile, &Media)> {
    let title = file.as_ref().ok_or_else(|| Error::IsADirectory(path.clone()))?;
    let plain = || Error::NotPlayable(format!("{path} is a plain file; get it, or import it with a rate"));
    Ok((title, title.media.as_ref().ok_or_else(plain)?))
}

/// Adds the title to an error that would not say which it is about.
fn naming(path: &ObjectPath, error: Error) -> Error {
    match error {
        Error::Unavailable(cause) => Error::Unavailable(format!("{path}: {cause}")),
        Error::NotPlayable(cause) => Error::NotPlayable(format!("{path}: {cause}")),
        other => other,
    }
}

/// Closes the stream when dropped.
struct Unit(Addr<PlaybackUnit>);

impl Unit {
    fn order(&self, order: Order) -> oneshot::Receiver<Result<()>> {
        let (reply, answer) = oneshot::channel();
        self.0.do_send(Obey { order, reply });
        answer
    }
}

impl Drop for Unit {
    fn drop(&mut self) {
        self.order(Order::Close);
    }
}

/// An admitted stream. Dropping it frees the reservation.
pub struct Playback {
    client: Client,
    path: ObjectPath,
    unit: Unit,
    part: Addr<SinkPart>,
    notice: Arc<Notice>,
    way: Way,
    position: u64,
    steering: Option<Steering>,
    /// The wait for the next bytes, which keeps its place in the queues if `next` is cancelled. The lock is never
    /// contended; it only makes the handle `Sync`.
    pending: Option<tokio::sync::Mutex<BoxFuture<'static, Result<Passed>>>>,
    asked: Instant,
    report: PlayReport,
}

/// A seek or a resume that has been asked for and not answered.
struct Steering {
    answer: oneshot::Receiver<Result<()>>,
    /// Where the reader is if it is refused.
    before: (Way, u64),
}

/// Bytes that are ready for the reader.
struct Passed {
    data: Bytes,
    /// Whether they came in time and the gateway's link made them late.
    held_up: bool,
}

impl Playback {
    /// The next of the stored bytes, or nothing at the end. It is safe to cancel.
    ///
    /// A reader that falls a whole buffer behind pauses the stream, and resumes it by reading on.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        self.await_steering().await?;
        if self.position >= self.way.end() {
            return self.order(Order::Release).await.map(|()| None);
        }
        let pending = self.pending.get_or_insert_with(|| {
            pass(self.client.clone(), self.part.clone(), self.position).boxed().into()
        });
        let outcome = pending.get_mut().await;
        self.pending = None;
        let Passed { data, held_up } = outcome.map_err(|error| naming(&self.path, error))?;
        if self.report.blocks == 0 {
            self.report.set_startup(self.asked.elapsed());
        }
        self.client.report_late(held_up.into());
        self.report.late_blocks += u64::from(held_up);
        self.report.blocks += 1;
        self.report.bytes += data.len() as u64;
        self.position = self.way.start_of(self.way.step_at(self.position).next()).min(self.way.end());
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
        self.finish_steering().await;
        self.steer(self.way.clone(), offset);
        self.await_steering().await
    }

    /// Goes on from the same place at `speed`. It is admitted, refused and cancelled as a [seek](Self::seek) is.
    pub async fn set_speed(&mut self, speed: Speed) -> Result<()> {
        self.finish_steering().await;
        self.steer(Way::onward(self.way.object.clone(), speed), self.position);
        self.await_steering().await
    }

    /// Stops the blocks, and holds the stream's mean rate against new streams for a time. Reading on resumes it.
    pub async fn pause(&mut self) -> Result<()> {
        self.finish_steering().await;
        self.rest();
        self.order(Order::Pause).await
    }

    /// Admits a paused stream again.
    pub async fn resume(&mut self) -> Result<()> {
        self.finish_steering().await;
        self.begin_resume();
        self.await_steering().await
    }

    /// What the client buffer holds.
    pub fn buffer(&self) -> BufferLevel {
        self.notice.lock().level
    }

    /// How it has gone so far.
    pub fn report(&self) -> PlayReport {
        let mishaps = self.notice.lock().mishaps;
        PlayReport {
            late_blocks: self.report.late_blocks + mishaps.late,
            backup_blocks: mishaps.from_backup,
            corrupt_blocks: mishaps.corrupt,
            ..self.report
        }
    }

    /// Ends the stream, and returns when its slot is free.
    pub async fn close(self) {
        // A unit that has gone has closed already.
        let _ = self.order(Order::Close).await;
    }

    /// Frees the reservation. A seek admits the stream again.
    async fn release(&mut self) -> Result<()> {
        self.rest();
        self.order(Order::Release).await
    }

    /// The block of `step` on `way`, if the buffer holds it.
    async fn peek(&self, way: &Way, step: Step) -> Option<Bytes> {
        let way = way.clone();
        self.part.send(With(move |gathering: &mut Gathering, _| gathering.peek(&way, step))).await.ok()?
    }

    /// Begins a seek. No other may be under way.
    fn steer(&mut self, way: Way, offset: u64) {
        self.rest();
        if offset >= way.end() {
            self.position = self.way.end();
            return;
        }
        let answer = self.unit.order(Order::Steer(way.clone(), offset));
        let before = (std::mem::replace(&mut self.way, way), std::mem::replace(&mut self.position, offset));
        self.steering = Some(Steering { answer, before });
    }

    /// Begins a resume. No seek may be under way.
    fn begin_resume(&mut self) {
        let (answer, before) = (self.unit.order(Order::Resume), (self.way.clone(), self.position));
        self.steering = Some(Steering { answer, before });
    }

    /// The outcome of the seek or the resume that is under way, if there is one.
    async fn await_steering(&mut self) -> Result<()> {
        let Some(steering) = &mut self.steering else { return Ok(()) };
        let outcome = (&mut steering.answer).await.unwrap_or_else(|_| Err(closed()));
        if let (Some(Steering { before, .. }), Err(_)) = (self.steering.take(), &outcome) {
            (self.way, self.position) = before;
        }
        outcome.map_err(|error| naming(&self.path, error))
    }

    /// Waits out a seek that was cancelled. A later control has made its refusal moot.
    async fn finish_steering(&mut self) {
        let _ = self.await_steering().await;
    }

    /// Gives up a cancelled wait for bytes, which would otherwise count as a wish to play on.
    fn rest(&mut self) {
        self.pending = None;
        self.part.do_send(Rest(self.position));
    }

    async fn order(&self, order: Order) -> Result<()> {
        self.unit.order(order).await.map_err(|_| closed())?.map_err(|error| naming(&self.path, error))
    }
}

/// Waits for the bytes at `offset` and, in a gateway, for their turn on the link.
async fn pass(client: Client, part: Addr<SinkPart>, offset: u64) -> Result<Passed> {
    let (reply, chunk) = oneshot::channel();
    part.do_send(Take { offset, reply });
    let Chunk { data, claim, due } = chunk.await.map_err(|_| closed())??;
    if !client.relayed {
        return Ok(Passed { data, held_up: false });
    }
    let (runtime, size) = (client.runtime(), ByteSize(data.len() as u64));
    let link = runtime.address(ActorRef::new(runtime.peer(), ActorId::SOLE)).within(LINK_DEADLINE);
    let turn = |claim| link.send(AwaitLink { size, claim, user: runtime.peer() });
    if turn(claim).await.is_err() {
        turn(Claim::Slack(Urgency::Prompt)).await?;
    }
    let is_opening = matches!(claim, Claim::Opening { .. });
    Ok(Passed { data, held_up: !is_opening && due.is_some_and(|due| runtime.clock().now() > due) })
}
