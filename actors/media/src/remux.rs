//! A stream that a decoder can read from a pipe, starting at any key frame of a title.
//!
//! MP4 and MOV become fragmented MP4, and Matroska gets new clusters. Every other container can be joined in
//! the middle, so its preamble is followed by the rest of the file.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::index::{Container, TitleTime, Track, VideoIndex};
use cadmus_protocol::{Error, Result};

use crate::excerpt::{self, Start};
use crate::mp4::mux::{self, Pick};
use crate::{Recipe, matroska};

/// A recipe ends once it has this many bytes, or samples this far apart, so that output flows evenly.
const BATCH_BYTES: u64 = 256 << 10;
const BATCH_TIME: Duration = Duration::from_millis(500);
const BATCH_SAMPLES: usize = 1024;

/// The recipes of such a stream, in order.
///
/// Their stored parts rise through the file without overlap, provided that each track is stored in decode
/// order, as muxers do. One pass over the file from [`offset`](Self::offset) therefore fills them all.
#[derive(Clone, Debug)]
pub struct Remux {
    index: Arc<VideoIndex>,
    start: Start,
    header: Option<Vec<u8>>,
    body: Body,
}

#[derive(Clone, Debug)]
enum Body {
    /// The bytes that are left.
    Tail(Range<u64>),
    Samples {
        /// The place of each track in the index, and its samples that are left.
        lanes: Vec<(usize, Range<usize>)>,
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
        let start =
            Start::at(&index, start).ok_or_else(|| Error::NotPlayable("it has no key frame".to_owned()))?;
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
            Body::Tail(range) => range.start,
            Body::Samples { lanes, .. } => {
                next_lane(&self.index, lanes).map_or(self.index.size.0, |(offset, _)| offset)
            }
        }
    }
}

fn is_matroska(index: &VideoIndex) -> bool {
    matches!(index.container, Container::Matroska | Container::WebM)
}

fn samples(index: &VideoIndex, start: Start) -> (Vec<u8>, Body) {
    // MP4 puts subtitles anywhere in the file, so they cannot be had in one pass.
    let wanted = |track: &Track| match track.is_video() {
        true => index.lead().is_some_and(|lead| std::ptr::eq(lead, track)),
        false => track.is_audio() || is_matroska(index),
    };
    let lanes: Vec<_> = (index.tracks.iter().enumerate())
        .filter(|(_, track)| wanted(track))
        .map(|(place, track)| (place, start.first(track)..excerpt::count_until(track, TitleTime(i64::MAX))))
        .collect();
    let first_time = |(place, samples): &(usize, Range<usize>)| {
        let track = &index.tracks[*place];
        Some(track.time(track.samples.get(samples.start)?.decode))
    };
    let origin = lanes.iter().filter_map(first_time).min().unwrap_or_default();
    let tracks = tracks_of(index, &lanes);
    let header = match is_matroska(index) {
        true => matroska::mux::header(index.container, &tracks),
        false => mux::header(index.container, &tracks),
    };
    (header, Body::Samples { lanes, origin, sequence: 0 })
}

fn tail(index: &VideoIndex, start: Start) -> Body {
    // An Ogg reader needs the header of the page that the first packet is on.
    let pages = index.tracks.iter().flat_map(|track| &track.gaps);
    let page = pages.filter(|gap| gap.end <= start.offset).max_by_key(|gap| (gap.end, gap.start));
    // Tags after raw sound would be played as noise.
    let last =
        index.lead().and_then(|lead| lead.samples.last()).filter(|_| index.container == Container::Wave);
    Body::Tail(page.map_or(start.offset, |gap| gap.start)..last.map_or(index.size.0, |last| last.range().end))
}

fn tracks_of<'a>(index: &'a VideoIndex, lanes: &[(usize, Range<usize>)]) -> Vec<&'a Track> {
    lanes.iter().map(|(place, _)| &index.tracks[*place]).collect()
}

/// The offset of the sample that comes next in the file, and its lane.
fn next_lane(index: &VideoIndex, lanes: &[(usize, Range<usize>)]) -> Option<(u64, usize)> {
    let waiting = lanes.iter().enumerate().filter(|(_, (_, samples))| !samples.is_empty());
    waiting.map(|(lane, (place, samples))| (index.tracks[*place].samples[samples.start].offset, lane)).min()
}

fn next_batch(index: &VideoIndex, lanes: &mut [(usize, Range<usize>)]) -> Vec<Pick> {
    let (mut picks, mut first) = (Vec::new(), None);
    while let Some((offset, lane)) = next_lane(index, lanes) {
        let (place, samples) = &mut lanes[lane];
        let track = &index.tracks[*place];
        let sample =
            if is_matroska(index) { track.samples[samples.start] } else { mux::timed(track, samples.start) };
        let time = track.time(sample.presentation);
        let (first_offset, first_time) = *first.get_or_insert((offset, time));
        let apart = time.since(first_time).max(first_time.since(time));
        if offset.abs_diff(first_offset) >= BATCH_BYTES || apart > BATCH_TIME || picks.len() == BATCH_SAMPLES
        {
            break;
        }
        picks.push((lane, sample));
        samples.start += 1;
    }
    picks
}

impl Iterator for Remux {
    type Item = Recipe;

    fn next(&mut self) -> Option<Recipe> {
        if let Some(header) = self.header.take().filter(|header| !header.is_empty()) {
            return Some(Recipe::literal(header));
        }
        let recipe = match &mut self.body {
            Body::Tail(left) => {
                let (mut recipe, end) =
                    (Recipe::default(), left.end.min(left.start.saturating_add(BATCH_BYTES)));
                recipe.push_stored(std::mem::replace(&mut left.start, end)..end);
                recipe
            }
            Body::Samples { lanes, origin, sequence } => {
                let (picks, tracks) = (next_batch(&self.index, lanes), tracks_of(&self.index, lanes));
                *sequence += 1;
                match (picks.is_empty(), is_matroska(&self.index)) {
                    (true, _) => Recipe::default(),
                    (_, true) => matroska::mux::cluster(*origin, &tracks, &picks),
                    (_, false) => mux::fragment(*sequence, *origin, &tracks, &picks),
                }
            }
        };
        (!recipe.parts.is_empty()).then_some(recipe)
    }
}
