//! Play controls by time, on top of a [`Playback`].

mod command;
mod motion;
mod programme;
mod reel;

use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Entry, Error, Media, ObjectPath, Result, Route, Speed, StoredFile};
use serde::Serialize;
use tokio::time::{Instant, sleep_until};

pub use self::command::PlayCommand;
pub use self::motion::Motion;
use self::programme::Programme;
use self::reel::Grain;
use super::way::Way;
use super::{BufferLevel, PlayOptions, PlayReport, Playback, naming, title_of};
use crate::Client;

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

/// A stretch of a stream that a decoder can read from a pipe.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Output {
    /// The bytes.
    pub data: Bytes,
    /// The time in the title at which they begin.
    pub time: Duration,
    /// Whether they open a new stream, with its own header and clock, for which a decoder must start afresh.
    pub begins: bool,
}

/// A title with play controls, under one stream id. Dropping it frees the reservation.
///
/// Each control that needs resources is admitted before it takes effect. If it is refused, the error is
/// [`Error::Refused`] and the player carries on as it was. Every method is safe to cancel: a control that has been
/// sent goes on, and the next call waits for its outcome.
pub struct Player {
    client: Client,
    title: StoredFile,
    media: Media,
    lead: Option<Duration>,
    playback: Playback,
    programme: Programme,
    /// The way along which the programme's reel counts its offsets.
    way: Way,
    state: PlayerState,
    /// Whether the reel has left the playback behind, so that playing on takes a seek.
    adrift: bool,
    /// What takes effect if the playback's seek or resume is admitted.
    proposed: Option<(Change, Way)>,
}

enum Change {
    Programme(Programme),
    Motion(Motion),
}

impl Client {
    /// Starts a player on the title at `path`. If the cluster cannot carry it, the error is [`Error::Refused`].
    pub async fn player(&self, path: &ObjectPath, options: PlayerOptions) -> Result<Player> {
        self.player_of(&self.stat(path).await?, options).await
    }

    /// Starts a player on a title that has been looked up.
    pub async fn player_of(&self, entry: &Entry, options: PlayerOptions) -> Result<Player> {
        let (asked, (title, media)) = (Instant::now(), title_of(entry)?);
        let planned = Programme::plan(self, title, media, options.start, options.motion).await;
        let programme = planned.map_err(|error| naming(&entry.path, error))?;
        let waiting = PlayOptions { wait: options.wait, ..PlayOptions::default() };
        let playback = Playback { asked, ..self.play_route(entry, programme.route(), waiting).await? };
        Ok(Player {
            client: self.clone(),
            title: title.clone(),
            media: media.clone(),
            lead: options.lead,
            way: playback.way.clone(),
            playback,
            programme,
            state: PlayerState::Playing,
            adrift: false,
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
        if let Some(time) = self.lead.and_then(|lead| self.programme.next_output_at(lead)) {
            sleep_until(time).await;
        }
        self.produce(Grain::Batch).await
    }

    /// Pauses, and gives the next frame in the order of decoding, or in a scan the next key frame. Nothing at the end.
    ///
    /// What the buffer does not hold is read with no reservation.
    pub async fn step(&mut self) -> Result<Option<Output>> {
        if self.title.index().is_none() {
            let cause = "it was stored with a declared rate, so its frames are not known";
            return Err(naming(&self.playback.path, Error::NotPlayable(cause.to_owned())));
        }
        self.pause().await?;
        self.produce(Grain::Frame).await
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
            _ if self.adrift => self.propose(self.programme.route(), unchanged).await,
            PlayerState::Paused | PlayerState::Stopped => {
                self.playback.begin_resume();
                self.proposed = Some((unchanged, self.way.clone()));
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
        let programme = self.plan(time, motion).await?;
        self.propose(programme.route(), Change::Programme(programme)).await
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
        self.programme.position.min(self.media.duration)
    }

    /// How long the title plays.
    pub fn duration(&self) -> Duration {
        self.media.duration
    }

    /// How it moves when it plays.
    pub fn motion(&self) -> Motion {
        self.programme.motion
    }

    /// What it is doing.
    pub fn state(&self) -> PlayerState {
        self.state
    }

    /// What has arrived and has not been given out.
    pub fn buffer(&self) -> BufferLevel {
        let level = self.playback.buffer();
        if self.adrift { BufferLevel { capacity: level.capacity, ..BufferLevel::default() } } else { level }
    }

    /// How it has gone so far. The bytes are those that were stored.
    pub fn report(&self) -> PlayReport {
        self.playback.report()
    }

    /// Ends the stream, and returns when its slot is free.
    pub async fn close(self) {
        self.playback.close().await;
    }

    async fn plan(&self, time: Duration, motion: Motion) -> Result<Programme> {
        let planned = Programme::plan(&self.client, &self.title, &self.media, time, motion).await;
        planned.map_err(|error| naming(&self.playback.path, error))
    }

    /// Changes the programme of a player that is not playing.
    async fn cue(&mut self, time: Duration, motion: Motion) -> Result<()> {
        let programme = self.plan(time, motion).await?;
        self.way = Way::of(programme.route(), &self.title)?.0;
        (self.programme, self.adrift) = (programme, true);
        if self.state == PlayerState::Ended {
            self.state = PlayerState::Stopped;
        }
        Ok(())
    }

    /// The rest of the programme at another speed, from the playback's own place if it can, to keep what is held.
    fn onward_at(&self, speed: Speed) -> Route {
        match self.adrift {
            true => self.programme.reel.route(speed),
            false => Route::Onward { offset: self.playback.position, speed },
        }
    }

    /// Asks for `route`, and makes `change` if that is admitted.
    async fn propose(&mut self, route: Route, change: Change) -> Result<()> {
        let (way, offset) = Way::of(route, &self.title)?;
        self.playback.steer(way.clone(), offset);
        self.proposed = Some((change, way));
        self.settle().await
    }

    /// The outcome of the change that has been proposed, if there is one.
    async fn settle(&mut self) -> Result<()> {
        let outcome = self.playback.await_steering().await;
        if let Some((change, way)) = self.proposed.take().filter(|_| outcome.is_ok()) {
            match change {
                Change::Programme(programme) => self.programme = programme,
                Change::Motion(motion) => self.programme.motion = motion,
            }
            self.programme.restart_clock();
            (self.way, self.state, self.adrift) = (way, PlayerState::Playing, false);
        }
        outcome
    }

    /// Waits out a control that was cancelled. A later one has made its refusal moot.
    async fn finish_change(&mut self) {
        let _ = self.settle().await;
    }

    async fn release(&mut self, state: PlayerState) -> Result<()> {
        (self.state, self.adrift) = (state, true);
        self.playback.release().await
    }

    async fn produce(&mut self, grain: Grain) -> Result<Option<Output>> {
        if !self.programme.reel.begin(grain) {
            return self.release(PlayerState::Ended).await.map(|()| None);
        }
        self.fill().await?;
        Ok(Some(self.programme.output(Instant::now())))
    }

    async fn fill(&mut self) -> Result<()> {
        while let Some(needed) = self.programme.reel.needs() {
            let (is_playing, offset) = (self.state == PlayerState::Playing, self.playback.position);
            // Only a track that is not stored in the order of decoding leads back.
            let (offset, data) = if is_playing && offset <= needed {
                (offset, self.playback.next().await?.ok_or_else(cut_short)?)
            } else {
                self.block_at(needed).await?
            };
            if needed < offset + data.len() as u64 {
                self.adrift |= !is_playing;
                self.programme.reel.feed(offset, data);
            }
        }
        Ok(())
    }

    /// The whole block at `offset` and its own offset, without moving the playback.
    async fn block_at(&self, offset: u64) -> Result<(u64, Bytes)> {
        if offset >= self.way.end() {
            return Err(cut_short());
        }
        let step = self.way.step_at(offset);
        let data = match self.playback.peek(&self.way, step).await {
            Some(held) => held,
            None => {
                self.client.read_block(&self.way.object, self.way.block(step), Urgency::Prompt).await?.data
            }
        };
        Ok((self.way.start_of(step), data))
    }
}

fn cut_short() -> Error {
    Error::NotPlayable("its index points past its end".to_owned())
}
