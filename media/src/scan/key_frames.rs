//! A title's key frames, and their order in its companion.

use std::ops::Range;
use std::time::Duration;

use cadmus_protocol::index::{Container, Track, VideoIndex};
use cadmus_protocol::{ByteSize, Error, Result};

use crate::transport::mux as transport;

/// The highest level of a companion, which holds every sixteenth key frame.
pub(super) const TOP_LEVEL: u32 = 4;

#[derive(Clone, Debug)]
pub(super) struct KeyFrame {
    pub(super) time: Duration,
    /// The bytes of the title that it is spread over.
    pub(super) range: Range<u64>,
    pub(super) size: u32,
    /// The trailing zero bits of its number, up to [`TOP_LEVEL`].
    pub(super) level: u32,
}

/// The key frames that a scan can show: at least one, each later than the one before in time and in the file.
///
/// A *companion* is a copy of their bytes, sorted into levels: every sixteenth frame, then the others of every
/// eighth, and so on. A scan that takes every second, fourth, eighth or sixteenth frame therefore uses the whole of
/// each block that it reads. The companion has no table, since its offsets follow from the index: which frames are
/// listed here, and their order, are part of the stored format.
#[derive(Clone, Debug)]
pub struct KeyFrames(Vec<KeyFrame>);

impl KeyFrames {
    /// The key frames of a title, or why it cannot be scanned.
    pub fn of(index: &VideoIndex) -> Result<Self> {
        let track = scanned_track(index)?;
        let mut keys: Vec<KeyFrame> = Vec::new();
        for sample in track.samples.iter().filter(|sample| sample.key && sample.size > 0) {
            let time = track.time(sample.presentation).since_start();
            let range = sample.range();
            // Of the key frames that an edit list puts before the start, only the last is kept.
            keys.pop_if(|last| last.time.is_zero() && time.is_zero());
            let follows = keys.last().is_none_or(|last| last.time < time && last.range.start < range.start);
            if follows && sample.presentation < track.end {
                let level = keys.len().trailing_zeros().min(TOP_LEVEL);
                keys.push(KeyFrame { time, range, size: sample.size, level });
            }
        }
        if keys.is_empty() {
            return Err(Error::NotPlayable("it has no key frame".to_owned()));
        }
        Ok(Self(keys))
    }

    /// The ranges of the title that make up its companion, in that order.
    pub fn companion(&self) -> impl Iterator<Item = Range<u64>> {
        self.by_level().map(|(_, key)| key.range.clone())
    }

    /// The length of the companion.
    pub fn companion_size(&self) -> ByteSize {
        ByteSize(self.0.iter().map(|key| key.range.end - key.range.start).sum())
    }

    pub(super) fn keys(&self) -> &[KeyFrame] {
        &self.0
    }

    /// The number of the last key frame shown at or before `time`, or else of the first.
    pub(super) fn number_at(&self, time: Duration) -> usize {
        self.0.partition_point(|key| key.time <= time).saturating_sub(1)
    }

    /// The byte range of each key frame: in the companion if its start offset is given, or else in the title.
    pub(super) fn places(&self, companion: Option<u64>) -> Vec<Range<u64>> {
        let mut places: Vec<_> = self.0.iter().map(|key| key.range.clone()).collect();
        if let Some(mut offset) = companion {
            for (number, key) in self.by_level() {
                places[number] = offset..offset + (key.range.end - key.range.start);
                offset = places[number].end;
            }
        }
        places
    }

    fn by_level(&self) -> impl Iterator<Item = (usize, &KeyFrame)> {
        let level = |level| self.0.iter().enumerate().filter(move |(_, key)| key.level == level);
        (0..=TOP_LEVEL).rev().flat_map(level)
    }
}

/// The track that a scan shows.
pub(super) fn scanned_track(index: &VideoIndex) -> Result<&Track> {
    use Container::{Matroska, Mp4, QuickTime, TimedTransport, Transport, WebM};
    let no_video = || Error::NotPlayable("it has no video to scan".to_owned());
    let track = index.lead().filter(|lead| lead.is_video()).ok_or_else(no_video)?;
    match index.container {
        Mp4 | QuickTime | Matroska | WebM => Ok(track),
        Transport | TimedTransport if transport::stream_type(&track.codec).is_some() => Ok(track),
        container => Err(Error::NotPlayable(format!(
            "{} in {container} cannot be scanned; remux it with `ffmpeg -i IN -c copy OUT.mkv`",
            track.codec
        ))),
    }
}

/// A key frame of a scan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScanFrame {
    /// When the title shows it.
    pub time: Duration,
    /// When the scan shows it.
    pub shown: Range<Duration>,
    /// Where it lies in its store.
    pub stored: Range<u64>,
    /// How many blocks of the scan's list must have arrived before it can be shown.
    pub stops: usize,
    /// The number of its coded bytes.
    pub(super) size: u32,
}
