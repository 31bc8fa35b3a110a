//! Watching a recording while it grows.
//!
//! The time from the source to a viewer varies with the load and with failures. So a viewer starts only when it holds
//! enough to cover the longest such time, its *lead*, and a task of its own reads ahead to keep that much.

use std::time::Duration;

use bytes::Bytes;
use cadmus_media::{Part, Recipe};
use cadmus_protocol::{BitRate, Copies, CycleLength, Entry, Error, Pacing, RateProfile, Result};
use cadmus_runtime::Place;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

use crate::Client;
use crate::client::closed;
use crate::stream::{LiveSource, LiveTitle, PlayReport, quota};

/// How many cycles' worth a viewer who is behind asks for at once. With less, the blocks at the edges, which are
/// read twice, would take what the reservation has for catching up.
const STRIDE: u64 = 3;
/// How long it takes to find that a node has died, and to elect another leader.
const FAILOVER: Duration = Duration::from_secs(2);

/// Where to join a recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LiveStart {
    /// At its first byte. The output is the stored bytes.
    Beginning,
    /// At the segment that holds this time, or for bytes that are not indexed at that time by the mean rate.
    At(Duration),
    /// As near to its end as a viewer can be and not stall.
    Edge,
}

/// An admitted stream of a recording, which ends when the recording does. Dropping it frees the reservation.
pub struct LivePlayback {
    source: LiveSource,
    /// Bounded by the feeder, which stays within the lead of what is `taken`.
    parts: mpsc::UnboundedReceiver<Result<Option<Bytes>>>,
    taken: watch::Sender<u64>,
    has_lead: watch::Receiver<bool>,
    ending: Option<Result<Option<Bytes>>>,
    asked: Instant,
    startup: Option<Duration>,
}

impl Client {
    /// Plays the recording at `entry` as it grows. If the cluster cannot carry it, the error is [`Error::Refused`].
    ///
    /// A viewer who is behind is fed at the recording's peak rate, and so may catch up.
    pub async fn play_live(&self, entry: &Entry, start: LiveStart) -> Result<LivePlayback> {
        let asked = Instant::now();
        let title = LiveTitle::new(self, entry.clone())?;
        let source = self.follow(title.file()).await?;
        let cycle = self.map().cycle;
        let (output, parts) = mpsc::unbounded_channel();
        let (taken, progress) = watch::channel(0);
        let (lead_gained, has_lead) = watch::channel(false);
        let feeder = Feeder {
            source: source.clone(),
            cursor: if start == LiveStart::Beginning { Cursor::Bytes(0) } else { Cursor::Joining(start) },
            lead: lead(cycle, title.file().data.layout.copies()),
            from: Duration::ZERO,
            output: output.clone(),
            taken: progress,
            title,
            cycle,
            has_lead: lead_gained,
        };
        self.runtime().spawn(Place::Data, move || async move {
            tokio::select! {
                biased;
                () = output.closed() => {}
                outcome = feeder.run() => drop(output.send(outcome.map(|()| None))),
            }
        });
        Ok(LivePlayback { source, parts, taken, has_lead, ending: None, asked, startup: None })
    }
}

/// The longest that a source's bytes take to reach a viewer.
fn lead(cycle: CycleLength, copies: Copies) -> Duration {
    // Four steps each take up to a cycle: release by the regulator, the write, the catalog's entry, and the read.
    let usual = cycle.times(4) + Pacing::MARGIN;
    // The other copy is asked for a cycle later, and a node that dies may have led the catalog.
    if copies == Copies::Two { usual + cycle.get() + FAILOVER } else { usual }
}

impl LivePlayback {
    /// The next bytes, or nothing once the recording has ended and all of it has been given. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if let Some(ending) = &self.ending {
            return ending.clone();
        }
        // A feeder that has ended has nothing more to wait for.
        drop(self.has_lead.wait_for(|has_lead| *has_lead).await);
        let part = self.parts.recv().await.unwrap_or_else(|| Err(closed()));
        if let Ok(Some(bytes)) = &part {
            self.startup.get_or_insert_with(|| self.asked.elapsed());
            self.taken.send_modify(|taken| *taken += bytes.len() as u64);
        } else {
            self.ending = Some(part.clone());
        }
        part
    }

    /// How it has gone so far. The last block counts each time that it is read as it grows.
    pub fn report(&self) -> PlayReport {
        let mut report = PlayReport { bytes: *self.taken.borrow(), ..self.source.report() };
        report.set_startup(self.startup.unwrap_or_default());
        report
    }
}

/// Reads a recording ahead of its viewer.
struct Feeder {
    title: LiveTitle,
    source: LiveSource,
    cycle: CycleLength,
    cursor: Cursor,
    /// For a viewer of segments it is longer by one segment, since none is read until it is whole.
    lead: Duration,
    /// The time in the title at which the viewer joined.
    from: Duration,
    output: mpsc::UnboundedSender<Result<Option<Bytes>>>,
    taken: watch::Receiver<u64>,
    has_lead: watch::Sender<bool>,
}

#[derive(Clone, Copy)]
enum Cursor {
    /// The next stored byte.
    Bytes(u64),
    /// The next segment.
    Segments(usize),
    /// A place whose segment is not known yet.
    Joining(LiveStart),
}

impl Feeder {
    async fn run(mut self) -> Result<()> {
        let peak = self.rates().peak;
        let mut fed = 0;
        let mut began = None;
        // When all that has been read would have come at the peak rate. Reading runs a lead ahead of that.
        let mut paced = Instant::now();
        loop {
            let Some(recipe) = self.next_recipe().await? else {
                if !self.title.file().is_growing() {
                    return Ok(());
                }
                // A source that has fallen silent is not waited for.
                let waited = began.map_or(Duration::ZERO, |began: Instant| began.elapsed());
                if self.duration().saturating_sub(self.from).max(waited) >= self.lead && began.is_some() {
                    self.has_lead.send_replace(true);
                }
                self.title.await_growth().await?;
                continue;
            };
            paced = paced.max(Instant::now()) + peak.time_for(recipe.size());
            let room = peak.size_in(self.lead).0.max(1);
            let mut read = self.source.read(&self.title.file().data, recipe);
            began.get_or_insert_with(Instant::now);
            while let Some(bytes) = read.next().await? {
                fed += bytes.len() as u64;
                self.output.send(Ok(Some(bytes))).map_err(|_| closed())?;
                self.has_lead.send_modify(|has_lead| *has_lead |= fed >= room);
            }
            self.taken.wait_for(|taken| fed - taken < room).await.map_err(|_| closed())?;
            sleep_until(paced.checked_sub(self.lead).unwrap_or_else(Instant::now)).await;
        }
    }

    /// What to read next, or nothing at the end of what has been recorded.
    async fn next_recipe(&mut self) -> Result<Option<Recipe>> {
        let size = self.title.file().data.size.0;
        let unit = self.title.file().data.block_size;
        let stride = quota(self.rates().peak, self.cycle).saturating_mul(STRIDE);
        match self.cursor {
            Cursor::Bytes(from) => {
                // On to the end of a block, so that it is not read twice.
                let end = size.min(from.saturating_add(stride).next_multiple_of(unit.size().0)).max(from);
                self.cursor = Cursor::Bytes(end);
                Ok((from < end).then(|| Recipe { parts: vec![Part::Stored(from..end)] }))
            }
            Cursor::Segments(mut number) => {
                let planned = self.title.presentation().await?;
                let mut recipe = Recipe::default();
                while recipe.size().0 < stride
                    && let Some(segment) = planned.as_ref().and_then(|planned| planned.main_segment(number))
                {
                    recipe.parts.extend(segment.recipe.parts);
                    number += 1;
                }
                self.cursor = Cursor::Segments(number);
                Ok((!recipe.parts.is_empty()).then_some(recipe))
            }
            Cursor::Joining(start) => self.join(start).await,
        }
    }

    /// Sets the cursor, if that can be done yet, and gives what must come first.
    async fn join(&mut self, start: LiveStart) -> Result<Option<Recipe>> {
        let planned = match self.title.presentation().await {
            Ok(None) => return Ok(None),
            Err(Error::NotPlayable(_))
                if self.title.file().journal().is_none_or(|journal| journal.size.0 == 0) =>
            {
                None
            }
            planned => planned?,
        };
        self.lead += planned.as_ref().map_or(Duration::ZERO, |planned| planned.longest_segment());
        self.from = match start {
            LiveStart::Beginning => Duration::ZERO,
            LiveStart::At(time) => time.min(self.duration()),
            LiveStart::Edge => self.duration().saturating_sub(self.lead),
        };
        self.cursor = match &planned {
            Some(planned) => Cursor::Segments(planned.main_segment_at(self.from)),
            None => Cursor::Bytes(self.rates().mean.size_in(self.from).min(self.title.file().data.size).0),
        };
        Ok(Some(
            planned.and_then(|planned| planned.main_header()).map(|header| header.recipe).unwrap_or_default(),
        ))
    }

    fn rates(&self) -> RateProfile {
        let least = RateProfile { mean: BitRate(1), peak: BitRate(1) };
        self.title.file().media.as_ref().map_or(least, |media| media.rates)
    }

    fn duration(&self) -> Duration {
        self.title.file().media.as_ref().map_or(Duration::ZERO, |media| media.duration)
    }
}
