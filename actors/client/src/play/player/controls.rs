//! A player and its controls.

use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Entry, Error, ObjectPath, Result, Route, Speed};
use serde::Serialize;
use tokio::time::{Instant, sleep_until};

use super::motion::Motion;
use super::muxer::CutSize;
use super::output::{Output, OutputStream};
use crate::Client;
use crate::play::playback::{PlayOptions, Playback};
use crate::stream::{BlockOrder, BufferLevel, PlayReport, Title, cut_short};

/// How to start a [`Player`].
#[derive(Clone, Copy, Debug, Default)]
pub struct PlayerOptions {
    /// It begins with the key frame at or before this time.
    pub start: Duration,
    /// How it moves from there.
    pub motion: Motion,
    /// How long to wait for a slot if there is none.
    pub wait: Duration,
    /// How far the output may run ahead of a decoder that plays it from the moment that it begins. A short lead
    /// makes a pause show at once. With none, output is given as it arrives, which is some cycles ahead.
    pub lead: Option<Duration>,
    #[doc(hidden)]
    pub _may_grow: (),
}

/// What a [`Player`] is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PlayerState {
    /// It has a reservation and gives output.
    Playing,
    /// It gives output only frame by frame. If it was playing before, it has a hold at the mean rate for a time.
    Paused,
    /// It has given up its reservation.
    Stopped,
    /// It has reached the end that it was moving towards, and given up its reservation.
    Ended,
}

/// A title with play controls, under one stream id. Dropping it frees the reservation.
///
/// Each control that needs resources is admitted before it takes effect. If it is refused, the error is
/// [`Error::Refused`] and the player carries on as it was. Every method is safe to cancel: a control that has been
/// sent goes on, and the next call waits for its outcome.
pub struct Player {
    client: Client,
    duration: Duration,
    lead: Option<Duration>,
    playback: Playback,
    stream: OutputStream,
    /// The order in which the muxer counts its offsets.
    order: BlockOrder,
    state: PlayerState,
    /// Whether the muxer is at another place than the playback.
    needs_seek: bool,
    /// What takes effect if the playback's seek or resume is admitted.
    proposed: Option<(Change, BlockOrder)>,
}

enum Change {
    Stream(OutputStream),
    Motion(Motion),
}

impl Client {
    /// Starts a player on the title at `path`. If the cluster cannot carry it, the error is [`Error::Refused`].
    pub async fn player(&self, path: &ObjectPath, options: PlayerOptions) -> Result<Player> {
        self.player_of(&self.stat(path).await?, options).await
    }

    /// Starts a player on a title that has been looked up.
    pub async fn player_of(&self, entry: &Entry, options: PlayerOptions) -> Result<Player> {
        let asked = Instant::now();
        let mut title = Title::of(entry)?;
        let duration = title.media()?.duration;
        let stream = OutputStream::plan(self, &mut title, options.start, options.motion).await?;
        let waiting = PlayOptions { wait: options.wait, ..PlayOptions::default() };
        let mut playback = self.play_route(title, stream.route(), waiting).await?;
        playback.asked = asked;
        Ok(Player {
            client: self.clone(),
            duration,
            lead: options.lead,
            order: playback.order.clone(),
            playback,
            stream,
            state: PlayerState::Playing,
            needs_seek: false,
            proposed: None,
        })
    }
}

impl Player {
    /// The next output, or nothing if the player is not [playing](PlayerState::Playing).
    pub async fn next(&mut self) -> Result<Option<Output>> {
        self.settle().await?;
        if self.state != PlayerState::Playing {
            return Ok(None);
        }
        // The blocks of a scan's frame are due one by one before it, and would otherwise fill the buffer.
        self.fill().await?;
        if let Some(time) = self.lead.and_then(|lead| self.stream.next_output_at(lead)) {
            sleep_until(time).await;
        }
        self.produce(CutSize::Batch).await
    }

    /// Pauses, and gives the next frame in the order of decoding, or in a scan the next key frame. Nothing at the end.
    ///
    /// What the buffer does not hold is read with no reservation.
    pub async fn step(&mut self) -> Result<Option<Output>> {
        if self.playback.title.file.index().is_none() {
            let cause = "it was stored with a declared rate, so its frames are not known";
            return Err(self.playback.title.name_in(Error::NotPlayable(cause.to_owned())));
        }
        self.pause().await?;
        self.produce(CutSize::Frame).await
    }

    /// Stops the output, and holds the stream's mean rate against new streams for a time.
    pub async fn pause(&mut self) -> Result<()> {
        self.finish_change().await;
        if self.state == PlayerState::Playing {
            self.state = PlayerState::Paused;
            self.playback.pause().await?;
        }
        Ok(())
    }

    /// Plays on after a pause or a stop, in the same stream of output.
    pub async fn resume(&mut self) -> Result<()> {
        self.finish_change().await;
        let unchanged = Change::Motion(self.motion());
        match self.state {
            PlayerState::Playing | PlayerState::Ended => Ok(()),
            _ if self.needs_seek => self.propose(self.stream.route(), unchanged).await,
            PlayerState::Paused | PlayerState::Stopped => {
                self.playback.begin_resume();
                self.proposed = Some((unchanged, self.order.clone()));
                self.settle().await
            }
        }
    }

    /// Goes to the key frame at or before `time`, where a new stream begins. A player that is not playing then
    /// waits there, and asks for nothing.
    pub async fn seek(&mut self, time: Duration) -> Result<()> {
        self.finish_change().await;
        match self.state {
            PlayerState::Playing => self.play_from(time, self.motion()).await,
            _ => self.cue(time, self.motion()).await,
        }
    }

    /// Plays on in `motion`. From one speed of play to another the stream of output goes on; otherwise a new one
    /// begins at the key frame at or before the position.
    pub async fn set_motion(&mut self, motion: Motion) -> Result<()> {
        self.finish_change().await;
        match (self.motion(), motion) {
            (Motion::Play(_), Motion::Play(speed)) if self.state != PlayerState::Ended => {
                self.propose(self.onward_at(speed), Change::Motion(motion)).await
            }
            _ => self.play_from(self.position(), motion).await,
        }
    }

    /// Begins a new stream in `motion` at the key frame at or before `time`, whatever the player was doing.
    pub async fn play_from(&mut self, time: Duration, motion: Motion) -> Result<()> {
        self.finish_change().await;
        let stream = self.plan(time, motion).await?;
        self.propose(stream.route(), Change::Stream(stream)).await
    }

    /// Frees the reservation, hold included, and keeps the position.
    pub async fn stop(&mut self) -> Result<()> {
        self.finish_change().await;
        if self.state == PlayerState::Ended { Ok(()) } else { self.release(PlayerState::Stopped).await }
    }

    /// Stops, and returns to normal play at the start of the title.
    pub async fn stop_and_return(&mut self) -> Result<()> {
        self.stop().await?;
        self.cue(Duration::ZERO, Motion::default()).await
    }

    /// The time in the title of the latest output or, after a seek, of the next.
    pub fn position(&self) -> Duration {
        self.stream.position.min(self.duration)
    }

    /// How long the title plays.
    pub fn duration(&self) -> Duration {
        self.duration
    }

    /// How it moves when it plays.
    pub fn motion(&self) -> Motion {
        self.stream.motion
    }

    /// What it is doing.
    pub fn state(&self) -> PlayerState {
        self.state
    }

    /// How long it is until its output begins, as in [`Playback::starts_in`]. It is zero unless it is playing.
    pub fn starts_in(&self) -> Duration {
        if self.state == PlayerState::Playing { self.playback.starts_in() } else { Duration::ZERO }
    }

    /// What has arrived and has not been given out.
    pub fn buffer(&self) -> BufferLevel {
        let level = self.playback.buffer();
        if self.needs_seek {
            BufferLevel { capacity: level.capacity, ..BufferLevel::default() }
        } else {
            level
        }
    }

    /// How it has gone so far. The bytes are those that were stored.
    pub fn report(&self) -> PlayReport {
        self.playback.report()
    }

    /// Ends the stream, and returns when its slot is free.
    pub async fn close(self) {
        self.playback.close().await;
    }

    async fn plan(&mut self, time: Duration, motion: Motion) -> Result<OutputStream> {
        OutputStream::plan(&self.client, &mut self.playback.title, time, motion).await
    }

    /// Changes the stream of a player that is not playing.
    async fn cue(&mut self, time: Duration, motion: Motion) -> Result<()> {
        let stream = self.plan(time, motion).await?;
        self.order = BlockOrder::of(stream.route(), &self.playback.title.file)?.0;
        self.stream = stream;
        self.needs_seek = true;
        if self.state == PlayerState::Ended {
            self.state = PlayerState::Stopped;
        }
        Ok(())
    }

    /// The rest of the stream at another speed, from the playback's own place if it can, to keep what is held.
    fn onward_at(&self, speed: Speed) -> Route {
        match self.needs_seek {
            true => self.stream.muxer.route(speed),
            false => Route::Onward { offset: self.playback.position(), speed },
        }
    }

    /// Asks for `route`, and makes `change` if that is admitted.
    async fn propose(&mut self, route: Route, change: Change) -> Result<()> {
        let (order, offset) = BlockOrder::of(route, &self.playback.title.file)?;
        self.playback.begin_seek(order.clone(), offset);
        self.proposed = Some((change, order));
        self.settle().await
    }

    /// The outcome of the change that has been proposed, if there is one.
    async fn settle(&mut self) -> Result<()> {
        let outcome = self.playback.await_seek().await;
        if let Some((change, order)) = self.proposed.take().filter(|_| outcome.is_ok()) {
            match change {
                Change::Stream(stream) => self.stream = stream,
                Change::Motion(motion) => self.stream.motion = motion,
            }
            self.stream.restart_clock();
            self.order = order;
            self.state = PlayerState::Playing;
            self.needs_seek = false;
        }
        outcome
    }

    /// Waits out a control that was cancelled. If it was refused, that no longer matters: a later one follows.
    async fn finish_change(&mut self) {
        let _ = self.settle().await;
    }

    async fn release(&mut self, state: PlayerState) -> Result<()> {
        self.state = state;
        self.needs_seek = true;
        self.playback.release().await
    }

    async fn produce(&mut self, size: CutSize) -> Result<Option<Output>> {
        if !self.stream.muxer.begin(size) {
            return self.release(PlayerState::Ended).await.map(|()| None);
        }
        self.fill().await?;
        Ok(Some(self.stream.output(Instant::now())))
    }

    async fn fill(&mut self) -> Result<()> {
        while let Some(needed) = self.stream.muxer.needs() {
            let is_playing = self.state == PlayerState::Playing;
            let offset = self.playback.position();
            // Only a track that is not stored in the order of decoding leads back.
            let (offset, data) = if is_playing && offset <= needed {
                (offset, self.playback.next().await?.ok_or_else(cut_short)?)
            } else {
                self.block_at(needed).await?
            };
            if needed < offset + data.len() as u64 {
                self.needs_seek |= !is_playing;
                self.stream.muxer.feed(offset, data);
            }
        }
        Ok(())
    }

    /// The whole block at `offset` and its own offset, without moving the playback.
    async fn block_at(&mut self, offset: u64) -> Result<(u64, Bytes)> {
        if offset >= self.order.end() {
            return Err(cut_short());
        }
        let step = self.order.step_at(offset);
        let start = self.order.start_of(step);
        if let Some(held) = self.playback.source.peek(&self.order, step).await {
            return Ok((start, held));
        }
        loop {
            self.order.relocate(&self.playback.title.file);
            match self.client.read_block(&self.order.object, self.order.block(step), Urgency::Prompt).await {
                Err(error) if self.playback.title.follow_move(&self.client, &error).await => {}
                block => return Ok((start, block?.data)),
            }
        }
    }
}
