//! Choosing and copying samples, for everything that repackages a title.

use std::time::Duration;

use cadmus_protocol::index::{Codec, Sample, TitleTime, Track, VideoIndex};

use crate::Recipe;
use crate::codec::opus;
use crate::cursor::Cursor;

/// Audio from this long before the title's start is kept, to prime the decoder for the first frame.
const PRIMING: TitleTime = TitleTime(-100_000_000);

/// Where each track starts when play starts at some time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StartPoint {
    /// When the key frame is shown.
    pub(crate) time: TitleTime,
    key_frame: usize,
    /// The time from which audio is needed.
    sound: TitleTime,
    /// Where to start reading if the file is passed on as bytes and not as selected samples.
    pub(crate) offset: u64,
}

impl StartPoint {
    /// The start at the key frame at or before `time`. Nothing if there is no key frame.
    pub(crate) fn at(index: &VideoIndex, time: Duration) -> Option<Self> {
        let lead = index.lead()?;
        let key = index.key_frame_at(time)?;
        let shown = lead.time(lead.samples[key.number].presentation);
        let mut start = Self { time: shown, key_frame: key.number, sound: shown, offset: key.offset };
        if time.is_zero() {
            start.sound = shown.min(TitleTime::ZERO) + PRIMING;
            let firsts = index.timed_tracks().filter_map(|track| track.samples.get(start.first(track)));
            start.offset = firsts.map(|sample| sample.offset).fold(key.offset, u64::min);
        }
        Some(start)
    }

    /// The number of the first sample to take from `track`. A video track must be the lead track.
    pub(crate) fn first(&self, track: &Track) -> usize {
        if track.is_video() {
            self.key_frame
        } else if track.is_audio() {
            let from = self.sound + TitleTime(-pre_skip(track).0);
            let next = track.samples.partition_point(|sample| track.time(sample.decode) <= from);
            let playing = next.checked_sub(1).filter(|last| track.time(track.samples[*last].end()) > from);
            playing.unwrap_or(next)
        } else {
            first_from(track, self.time)
        }
    }
}

/// The pre-skip: how much audio an Opus decoder drops wherever it starts.
fn pre_skip(track: &Track) -> TitleTime {
    let samples = Cursor(&track.config).skip(2).and_then(Cursor::u16).filter(|_| track.codec == Codec::Opus);
    (Duration::from_secs(samples.unwrap_or(0).into()) / opus::RATE).into()
}

/// The number of the first sample that is decoded at or after `time`.
pub(crate) fn first_from(track: &Track, time: TitleTime) -> usize {
    track.samples.partition_point(|sample| track.time(sample.decode) < time)
}

/// How many samples must be decoded to show all that comes before `time` and before the track's end.
pub(crate) fn count_until(track: &Track, time: TitleTime) -> usize {
    let time = time.min(track.time(track.end));
    let decoded = &track.samples[..first_from(track, time)];
    decoded.iter().rposition(|sample| track.time(sample.presentation) < time).map_or(0, |last| last + 1)
}

/// Adds the coded bytes of `sample`, leaving out the container's headers before them or among them.
pub(crate) fn push_sample(recipe: &mut Recipe, track: &Track, sample: &Sample) {
    let range = sample.range();
    let mut start = range.start;
    let mut left = u64::from(sample.size);
    let inside = &track.gaps[track.gaps.partition_point(|gap| gap.start < range.start)..];
    for gap in inside.iter().take_while(|gap| gap.end <= range.end) {
        let length = left.min(gap.start - start);
        recipe.push_stored(start..start + length);
        (start, left) = (gap.end, left - length);
    }
    recipe.push_stored(range.end - left..range.end);
}
