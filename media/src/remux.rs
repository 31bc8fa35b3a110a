//! A stream that a decoder can read from a pipe, starting at any key frame of a title.
//!
//! MP4 and MOV become fragmented MP4, and Matroska gets new clusters. Every other container can be joined in
//! the middle, so its preamble is followed by the rest of the file.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::index::{Container, Sample, TitleTime, Track, VideoIndex};
use cadmus_protocol::{Error, Result};

use crate::excerpt::{self, StartPoint};
use crate::mp4::mux::{self, TrackSample};
use crate::{Recipe, matroska};

/// A recipe ends once it has this many bytes, or samples this far apart, so that output flows evenly.
const BATCH_BYTES: u64 = 256 << 10;
const BATCH_TIME: Duration = Duration::from_millis(500);
const BATCH_SAMPLES: usize = 1024;

/// The recipes of such a stream, in order.
///
/// Their stored ranges are in ascending order and do not overlap, provided that each track is stored in decode order,
/// as muxers do. One pass over the file from [`offset`](Self::offset) therefore fills them all.
#[derive(Clone, Debug)]
pub struct Remux {
    index: Arc<VideoIndex>,
    start: StartPoint,
    header: Option<Vec<u8>>,
    body: Remaining,
}

#[derive(Clone, Debug)]
enum Remaining {
    /// The bytes that are left.
    Tail(Range<u64>),
    Samples {
        /// For each track, its position in the index and the range of its remaining samples.
        cursors: Vec<(usize, Range<usize>)>,
        origin: TitleTime,
        sequence: u32,
    },
}

impl Remux {
    /// The stream from the key frame at or before `start`.
    pub fn new(index: Arc<VideoIndex>, start: Duration) -> Result<Self> {
        if start > index.duration() {
            let length = index.duration().as_secs_f64();
            return Err(Error::Invalid(format!(
                "the start lies past the end of the title, at {length:.3} s"
            )));
        }
        let start = StartPoint::at(&index, start)
            .ok_or_else(|| Error::NotPlayable("it has no key frame".to_owned()))?;
        let (header, body) = match index.container {
            Container::Mp4 | Container::QuickTime | Container::Matroska | Container::WebM => {
                samples(&index, start)
            }
            _ => (index.preamble.clone(), tail(&index, start)),
        };
        Ok(Self { index, start, header: Some(header), body })
    }

    /// When the key frame that opens the stream is shown in the title.
    pub fn start(&self) -> Duration {
        self.start.time.since_start()
    }

    /// The first byte of the file that the remaining recipes need.
    pub fn offset(&self) -> u64 {
        match &self.body {
            Remaining::Tail(range) => range.start,
            Remaining::Samples { cursors, .. } => {
                next_cursor(&self.index, cursors).map_or(self.index.size.0, |(offset, _)| offset)
            }
        }
    }

    /// When the lead track's next sample is decoded in the title, and no sooner than the [start](Self::start).
    pub fn time(&self) -> Duration {
        self.earliest_left(self.index.lead().into_iter())
    }

    /// When the next recipe is needed: as [`time`](Self::time), but for the track that is furthest behind.
    pub fn due(&self) -> Duration {
        self.earliest_left(self.index.timed_tracks())
    }

    /// Takes what goes before the first sample, which would otherwise be the first recipe.
    pub fn take_header(&mut self) -> Vec<u8> {
        self.header.take().unwrap_or_default()
    }

    /// The next recipe, made to end with the next sample of the lead track.
    pub fn next_frame(&mut self) -> Option<Recipe> {
        let frame = self.index.lead().and_then(|lead| self.left(lead).first());
        // Advance by at least one byte, to get past an empty sample.
        let Some(until) = frame.map(|frame| frame.range().end.max(frame.offset + 1)) else {
            return self.next();
        };
        let recipe = Recipe {
            parts: std::iter::from_fn(|| self.take_until(until)).flat_map(|batch| batch.parts).collect(),
        };
        if recipe.parts.is_empty() { self.next() } else { Some(recipe) }
    }

    /// The samples of `track` that have not been given in full.
    fn left<'a>(&self, track: &'a Track) -> &'a [Sample] {
        match &self.body {
            Remaining::Tail(left) => {
                &track.samples[track.samples.partition_point(|sample| sample.range().end <= left.start)..]
            }
            Remaining::Samples { cursors, .. } => {
                let cursor =
                    cursors.iter().find(|(place, _)| std::ptr::eq(&self.index.tracks[*place], track));
                cursor.and_then(|(_, samples)| track.samples.get(samples.clone())).unwrap_or_default()
            }
        }
    }

    fn earliest_left<'a>(&self, tracks: impl Iterator<Item = &'a Track>) -> Duration {
        let times = tracks.filter_map(|track| Some(track.time(self.left(track).first()?.decode)));
        times.min().map_or_else(|| self.index.duration(), TitleTime::since_start).max(self.start())
    }

    /// The header if that is still to come, or else the next batch of what lies before the offset `until`.
    fn take_until(&mut self, until: u64) -> Option<Recipe> {
        if let Some(header) = self.header.take().filter(|header| !header.is_empty()) {
            return Some(Recipe::literal(header));
        }
        let recipe = match &mut self.body {
            Remaining::Tail(left) => {
                let mut recipe = Recipe::default();
                let end = left.end.min(left.start.saturating_add(BATCH_BYTES)).min(until).max(left.start);
                recipe.push_stored(std::mem::replace(&mut left.start, end)..end);
                recipe
            }
            Remaining::Samples { cursors, origin, sequence } => {
                let selected = next_batch(&self.index, cursors, until);
                let tracks = tracks_of(&self.index, cursors);
                *sequence += u32::from(!selected.is_empty());
                match (selected.is_empty(), self.index.container.is_matroska()) {
                    (true, _) => Recipe::default(),
                    (_, true) => matroska::mux::cluster(*origin, &tracks, &selected),
                    (_, false) => mux::fragment(*sequence, *origin, &tracks, &selected),
                }
            }
        };
        (!recipe.parts.is_empty()).then_some(recipe)
    }
}

fn samples(index: &VideoIndex, start: StartPoint) -> (Vec<u8>, Remaining) {
    // MP4 puts subtitles anywhere in the file, so they cannot be had in one pass.
    let wanted = |track: &Track| match track.is_video() {
        true => index.lead().is_some_and(|lead| std::ptr::eq(lead, track)),
        false => track.is_audio() || index.container.is_matroska(),
    };
    let cursors: Vec<_> = (index.tracks.iter().enumerate())
        .filter(|(_, track)| wanted(track))
        .map(|(place, track)| (place, start.first(track)..excerpt::count_until(track, TitleTime(i64::MAX))))
        .collect();
    let first_time = |(place, samples): &(usize, Range<usize>)| {
        let track = &index.tracks[*place];
        Some(track.time(track.samples.get(samples.start)?.decode))
    };
    let origin = cursors.iter().filter_map(first_time).min().unwrap_or_default();
    let tracks = tracks_of(index, &cursors);
    let header = match index.container.is_matroska() {
        true => matroska::mux::header(index.container, &tracks),
        false => mux::header(index.container, &tracks),
    };
    (header, Remaining::Samples { cursors, origin, sequence: 0 })
}

fn tail(index: &VideoIndex, start: StartPoint) -> Remaining {
    // An Ogg reader needs the header of the page that the first packet is on.
    let pages = index.tracks.iter().flat_map(|track| &track.gaps);
    let page = pages.filter(|gap| gap.end <= start.offset).max_by_key(|gap| (gap.end, gap.start));
    // Tags after PCM data would be played as noise.
    let last =
        index.lead().and_then(|lead| lead.samples.last()).filter(|_| index.container == Container::Wave);
    Remaining::Tail(
        page.map_or(start.offset, |gap| gap.start)..last.map_or(index.size.0, |last| last.range().end),
    )
}

fn tracks_of<'a>(index: &'a VideoIndex, cursors: &[(usize, Range<usize>)]) -> Vec<&'a Track> {
    cursors.iter().map(|(place, _)| &index.tracks[*place]).collect()
}

/// The offset of the sample that comes next in the file, and the number of its cursor.
fn next_cursor(index: &VideoIndex, cursors: &[(usize, Range<usize>)]) -> Option<(u64, usize)> {
    let waiting = cursors.iter().enumerate().filter(|(_, (_, samples))| !samples.is_empty());
    waiting
        .map(|(cursor, (place, samples))| (index.tracks[*place].samples[samples.start].offset, cursor))
        .min()
}

fn next_batch(index: &VideoIndex, cursors: &mut [(usize, Range<usize>)], until: u64) -> Vec<TrackSample> {
    let mut selected = Vec::new();
    let mut first = None;
    while let Some((offset, cursor)) = next_cursor(index, cursors).filter(|(offset, _)| *offset < until) {
        let (place, samples) = &mut cursors[cursor];
        let track = &index.tracks[*place];
        let sample = if index.container.is_matroska() {
            track.samples[samples.start]
        } else {
            mux::timed(track, samples.start)
        };
        let time = track.time(sample.presentation);
        let (first_offset, first_time) = *first.get_or_insert((offset, time));
        let apart = time.since(first_time).max(first_time.since(time));
        if offset.abs_diff(first_offset) >= BATCH_BYTES
            || apart > BATCH_TIME
            || selected.len() == BATCH_SAMPLES
        {
            break;
        }
        selected.push((cursor, sample));
        samples.start += 1;
    }
    selected
}

impl Iterator for Remux {
    type Item = Recipe;

    fn next(&mut self) -> Option<Recipe> {
        // Samples are batched by their own times. A raw byte range is batched by the lead track's times.
        let horizon = TitleTime::from(self.time() + BATCH_TIME);
        let lead = self.index.lead().filter(|_| matches!(self.body, Remaining::Tail(_)));
        let last = lead.and_then(|lead| {
            let left = self.left(lead);
            let within = left.partition_point(|sample| lead.time(sample.decode) <= horizon);
            left[..within].last().filter(|_| within < left.len())
        });
        let until = last.map(|last| last.range().end).filter(|end| *end > self.offset());
        self.take_until(until.unwrap_or(u64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frame_by_frame_a_transport_stream_comes_whole_and_each_step_ends_with_a_frame() {
        let file = include_bytes!("../tests/seeds/h264.ts");
        let index = Arc::new(crate::inspect(&mut std::io::Cursor::new(file), None).unwrap().index.unwrap());
        let mut remux = Remux::new(index.clone(), Duration::ZERO).unwrap();
        let start = remux.offset() as usize;
        let header = remux.take_header();
        let steps: Vec<Recipe> = std::iter::from_fn(|| remux.next_frame()).collect();
        let frames = &index.lead().unwrap().samples;
        assert!(header == index.preamble && frames.len() > 1);
        for (number, frame) in frames.iter().enumerate() {
            assert_eq!(steps[number].span().end, frame.range().end);
        }
        let bytes: Vec<u8> = steps.iter().flat_map(|step| step.assemble(0, file).unwrap()).collect();
        assert!(bytes == file[start..]);
    }
}
