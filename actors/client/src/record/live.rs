//! Watching a recording while it grows.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cadmus_media::hls::Presentation;
use cadmus_media::{Part, Recipe};
use cadmus_protocol::{BitRate, ByteSize, Entry, Error, ObjectPath, Result, StoredFile};
use tokio::time::{Instant, sleep, sleep_until};

use super::regulator::quota;
use super::{Excerpt, Following};
use crate::read::JournalReader;
use crate::{Client, PlayReport};

/// The catalog is asked at most this often, and twice a cycle at most.
const SHORTEST_POLL: Duration = Duration::from_millis(100);
/// A stream shows within this much whether it can be indexed.
const TELLING: ByteSize = ByteSize::kib(16);
/// For how long a viewer at the live edge waits for a catalog that is out of reach.
const OUTAGE: Duration = Duration::from_secs(60);

/// A recording, kept up to date with the catalog and its journal.
pub struct LiveTitle {
    client: Client,
    path: ObjectPath,
    file: StoredFile,
    heard: Instant,
    next_poll: Instant,
    reader: JournalReader,
    presentation: Option<Arc<Presentation>>,
    /// The journal's size and whether the file was growing when the presentation was made.
    presented_at: (u64, bool),
}

impl LiveTitle {
    /// The recording at `entry`, which may have ended.
    pub fn new(client: &Client, entry: Entry) -> Result<Self> {
        let file = entry.file.ok_or_else(|| Error::IsADirectory(entry.path.clone()))?;
        let (client, now, reader) = (client.clone(), Instant::now(), JournalReader::default());
        Ok(Self {
            client,
            path: entry.path,
            file,
            heard: now,
            next_poll: now,
            reader,
            presentation: None,
            presented_at: (0, true),
        })
    }

    /// The file as it was last seen.
    pub fn file(&self) -> &StoredFile {
        &self.file
    }

    /// Looks the recording up again, unless that has just been done. A short outage of the catalog is no error.
    pub async fn refresh(&mut self) -> Result<()> {
        if !self.file.is_growing() || Instant::now() < self.next_poll {
            return Ok(());
        }
        let found = self.client.stat(&self.path).await;
        self.next_poll = Instant::now() + SHORTEST_POLL.max(self.client.map().cycle.get() / 2);
        match found.map(|entry| entry.file.filter(|file| file.data.id == self.file.data.id)) {
            Ok(Some(file)) => (self.file, self.heard) = (file, Instant::now()),
            Ok(None) => return Err(Error::NotFound(self.path.clone())),
            Err(Error::Unavailable(_)) if self.heard.elapsed() < OUTAGE => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Waits until the recording may have grown, and looks it up.
    pub async fn await_news(&mut self) -> Result<()> {
        sleep_until(self.next_poll).await;
        self.refresh().await
    }

    /// The segments that are whole, or nothing while the first is being recorded.
    pub async fn presentation(&mut self) -> Result<Option<Arc<Presentation>>> {
        let (file, growing) = (&self.file, self.file.is_growing());
        let may_be_indexed = file.content_type == "application/octet-stream" && file.data.size < TELLING
            || ["/mp2t", "/mp4", "/quicktime"].iter().any(|kind| file.content_type.ends_with(kind));
        let unindexed =
            || Error::NotPlayable("only a recording of MPEG-TS or fragmented MP4 has segments".to_owned());
        let journal =
            file.journal().filter(|journal| journal.size.0 > 0 || may_be_indexed).ok_or_else(unindexed)?;
        let state = (journal.size.0, growing);
        if journal.size.0 == 0 || state == self.presented_at {
            return Ok(self.presentation.clone());
        }
        // If this fails or is dropped, the journal is next read from its start.
        let (reader, index) = std::mem::take(&mut self.reader).catch_up(&self.client, journal).await?;
        self.reader = reader;
        let planned = self.client.workers().run(move || Presentation::live(index.into(), !growing)).await?;
        let planned = planned.map_err(|error| Error::NotPlayable(error.to_string()));
        (self.presentation, self.presented_at) = (planned?.map(Arc::new), state);
        Ok(self.presentation.clone())
    }
}

/// Where to join a recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LiveStart {
    /// At its first byte. The output is the stored bytes.
    Beginning,
    /// At the segment that holds this time, or for bytes that are not indexed at that time by the mean rate.
    At(Duration),
    /// At the newest segment, or for bytes that are not indexed at the newest byte.
    Edge,
}

/// An admitted stream of a recording, which ends when the recording does. Dropping it frees the reservation.
pub struct LivePlayback {
    title: LiveTitle,
    following: Following,
    course: Course,
    current: Option<Excerpt>,
    peak: BitRate,
    /// When more may be read without passing the peak rate.
    resumes: Instant,
    asked: Instant,
    bytes: u64,
    startup: Option<Duration>,
}

enum Course {
    /// The next stored byte.
    Bytes(u64),
    /// The next segment.
    Segments(usize),
    /// A time whose segment is not known yet.
    Joining(Duration),
}

impl Client {
    /// Plays the recording at `entry` as it grows. If the cluster cannot carry it, the error is [`Error::Refused`].
    ///
    /// A viewer who is behind is fed at the recording's peak rate, and so may catch up.
    pub async fn play_live(&self, entry: &Entry, start: LiveStart) -> Result<LivePlayback> {
        let (asked, title) = (Instant::now(), LiveTitle::new(self, entry.clone())?);
        let following = self.follow(title.file()).await?;
        let course = match start {
            LiveStart::Beginning => Course::Bytes(0),
            LiveStart::At(time) => Course::Joining(time),
            LiveStart::Edge => Course::Joining(Duration::MAX),
        };
        let peak = title.file.media.as_ref().map_or(BitRate(1), |media| media.rates.peak);
        // The first seconds come at once, to fill the player's buffer.
        let resumes = asked.checked_sub(self.map().cycle.times(2)).unwrap_or(asked);
        Ok(LivePlayback {
            title,
            following,
            course,
            current: None,
            peak,
            resumes,
            asked,
            bytes: 0,
            startup: None,
        })
    }
}

impl LivePlayback {
    /// The next bytes, or nothing once the recording has ended and all of it has been given.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            if let Some(excerpt) = &mut self.current
                && let Some(bytes) = excerpt.next().await?
            {
                self.startup.get_or_insert_with(|| self.asked.elapsed());
                self.bytes += bytes.len() as u64;
                return Ok(Some(bytes));
            }
            self.current = None;
            sleep(self.resumes.saturating_duration_since(Instant::now())).await;
            match self.next_recipe().await? {
                Some(recipe) => {
                    let earliest = Instant::now().checked_sub(self.title.client.map().cycle.times(2));
                    self.resumes = self.resumes.max(earliest.unwrap_or(self.resumes))
                        + self.peak.time_for(recipe.size());
                    self.current = Some(self.following.excerpt(&self.title.file.data, recipe));
                }
                None if self.title.file.is_growing() => self.title.await_news().await?,
                None => return Ok(None),
            }
        }
    }

    async fn next_recipe(&mut self) -> Result<Option<Recipe>> {
        let (size, unit) = (self.title.file.data.size.0, self.title.file.data.block_size);
        match self.course {
            Course::Bytes(from) => {
                // A cycle's worth, and on to the end of a block so that none is read twice.
                let step = quota(self.peak, self.title.client.map().cycle);
                let end = size.min(from.saturating_add(step).next_multiple_of(unit.size().0)).max(from);
                self.course = Course::Bytes(end);
                Ok((from < end).then(|| Recipe { parts: vec![Part::Stored(from..end)] }))
            }
            Course::Segments(number) => {
                let segment =
                    self.title.presentation().await?.and_then(|planned| planned.main_segment(number));
                self.course = Course::Segments(number + usize::from(segment.is_some()));
                Ok(segment.map(|segment| segment.recipe))
            }
            Course::Joining(time) => match self.title.presentation().await {
                Ok(planned) => Ok(planned.map(|planned| {
                    self.course = Course::Segments(planned.main_segment_at(time));
                    planned.main_header().map(|header| header.recipe).unwrap_or_default()
                })),
                Err(Error::NotPlayable(_))
                    if self.title.file.journal().is_none_or(|journal| journal.size.0 == 0) =>
                {
                    let mean = self.title.file.media.as_ref().map_or(self.peak, |media| media.rates.mean);
                    self.course = Course::Bytes(mean.size_in(time).0.min(size));
                    Ok(Some(Recipe::default()))
                }
                Err(error) => Err(error),
            },
        }
    }

    /// How it has gone so far. The last block counts each time that it is read as it grows.
    pub fn report(&self) -> PlayReport {
        let startup_ms = (self.startup.unwrap_or_default().as_secs_f64() * 1e4).round() / 10.0;
        PlayReport { bytes: self.bytes, startup_ms, ..self.following.report() }
    }
}
