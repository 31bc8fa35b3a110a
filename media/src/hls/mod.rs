//! HLS (RFC 8216) made on request from an index, with no transcoding.
//!
//! A transport stream is served as ranges of its own packets. Everything else becomes fragmented MP4.

mod boundaries;
mod codecs;
mod error;
mod listing;
mod live;
mod media_playlist;
mod playlist;
mod rendition;
mod resource;
mod segments;
mod uri;
mod webvtt;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Container, TitleTime, Track, VideoIndex};

use self::boundaries::Boundaries;
pub use self::boundaries::Clip;
pub use self::error::HlsError;
pub use self::listing::Extent;
pub use self::live::{LivePlan, PlanningWork};
use self::rendition::{Rendition, RenditionKind};
pub use self::resource::{Resource, ResourceKind};
use self::uri::query_suffix;
use crate::inspect::is_interleaved;

/// The name of the playlist that players open.
pub const MASTER: &str = "master.m3u8";

/// The playlists and segments of one clip of a title. Making one walks the index, so keep it for reuse.
#[derive(Clone, Debug)]
pub struct Presentation {
    index: Arc<VideoIndex>,
    boundaries: Boundaries,
    /// The time in the title at which the segments' clock is zero.
    origin: TitleTime,
    /// The main one comes first.
    renditions: Vec<Rendition>,
    state: PlaylistState,
}

/// Whether a presentation's playlists can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PlaylistState {
    Fixed,
    Growing,
    /// The recording has ended, so they no longer grow.
    Ended,
}

impl Presentation {
    /// Plans the segments of `clip`.
    pub fn new(index: Arc<VideoIndex>, clip: Clip) -> Result<Self, HlsError> {
        let layout = layout(&index)?;
        let mut planned = Self::uncut(index, clip, layout)?;
        planned.cut_renditions(0);
        if planned.renditions.first().is_none_or(|main| main.segments.is_empty()) {
            return Err(HlsError::BadClip(planned.index.duration()));
        }
        planned.renditions.retain(|rendition| !rendition.segments.is_empty());
        Ok(planned)
    }

    /// It has its boundaries, and its renditions have no segments yet.
    fn uncut(
        index: Arc<VideoIndex>,
        clip: Clip,
        layout: Vec<(RenditionKind, Vec<usize>)>,
    ) -> Result<Self, HlsError> {
        let boundaries = Boundaries::new(&index, clip)?;
        let first_time =
            |track: &Track| Some(track.time(track.samples.get(boundaries.start.first(track))?.decode));
        let carried =
            layout.iter().flat_map(|(_, track_indexes)| track_indexes).map(|place| &index.tracks[*place]);
        let origin = carried.filter_map(first_time).min().unwrap_or_default();
        let renditions = layout.into_iter().map(|(role, tracks)| Rendition::new(role, tracks)).collect();
        Ok(Self { index, boundaries, origin, renditions, state: PlaylistState::Fixed })
    }

    /// Makes and lists the segments that reach boundary `changed` or lie after it. Returns how many those are.
    fn cut_renditions(&mut self, changed: usize) -> usize {
        let mut made = 0;
        for place in 0..self.renditions.len() {
            self.renditions[place].cut(&self.index, &self.boundaries, changed);
            for number in self.renditions[place].listing.len()..self.renditions[place].segments.len() {
                let listed = self.listed(&self.renditions[place], number);
                self.renditions[place].listing.push(listed);
                made += 1;
            }
        }
        made
    }

    /// The resource called `name`: [`MASTER`], or a name that a playlist gave. A `query`, with or without its
    /// question mark, is added to every URI in a playlist.
    pub fn resource(&self, name: &str, query: &str) -> Result<Resource, HlsError> {
        self.resource_within(name, query, Extent::default())
    }

    /// As [`resource`](Self::resource), where a media playlist of a recording lists only `extent`.
    pub fn resource_within(&self, name: &str, query: &str, extent: Extent) -> Result<Resource, HlsError> {
        if name == MASTER {
            return Ok(self.master(query, &[]));
        }
        let query = query_suffix(query);
        let (stem, rest) = name.split_at(name.find(['-', '.']).ok_or(HlsError::NotFound)?);
        let rendition =
            self.renditions.iter().find(|found| found.name() == stem).ok_or(HlsError::NotFound)?;
        if rest == ".m3u8" {
            return Ok(Resource::playlist(self.media_playlist(rendition, &query, extent)));
        }
        if self.init_name(rendition).as_deref() == Some(name) {
            return Ok(self.init(rendition));
        }
        let number = rest[1..].split('.').next().and_then(|digits| digits.parse().ok());
        let number =
            number.filter(|n| *n < rendition.segments.len() && self.segment_name(rendition, *n) == name);
        Ok(self.segment(rendition, number.ok_or(HlsError::NotFound)?))
    }

    /// The master playlist. `mirrors` are the folders, as URLs that end in a slash, in which other servers have the
    /// same presentation. A player turns to them, in order, when this one fails.
    pub fn master(&self, query: &str, mirrors: &[String]) -> Resource {
        Resource::playlist(self.master_playlist(&query_suffix(query), mirrors))
    }

    /// The stored bytes that the main segments are made from.
    pub fn span(&self) -> Range<u64> {
        self.main_spans().reduce(|all, span| all.start.min(span.start)..all.end.max(span.end)).unwrap_or(0..0)
    }

    /// The most stored bytes that one main segment is spread over.
    pub fn longest_segment_span(&self) -> ByteSize {
        ByteSize(self.main_spans().map(|span| span.end - span.start).max().unwrap_or(0))
    }

    /// The playing time of the longest main segment.
    pub fn longest_segment(&self) -> Duration {
        self.renditions[0].listing.longest()
    }

    fn main_spans(&self) -> impl Iterator<Item = Range<u64>> {
        let main = &self.renditions[0];
        main.segments.iter().filter_map(|segment| self.stored_span(main, segment))
    }
}

/// The renditions of a title, each with the positions of its tracks in the index.
fn layout(index: &VideoIndex) -> Result<Vec<(RenditionKind, Vec<usize>)>, HlsError> {
    if matches!(index.container, Container::Avi | Container::Flv | Container::Program) {
        return Err(HlsError::Unsupported(format!("the contents of {} files", index.container)));
    }
    let track_indexes =
        |wanted: fn(&Track) -> bool| (0..index.tracks.len()).filter(move |at| wanted(&index.tracks[*at]));
    let carried = |place: &usize| codecs::name(index.container, &index.tracks[*place]).is_some();
    let refuse = |place: usize| HlsError::Unsupported(index.tracks[place].codec.to_string());
    let mut sounds: Vec<usize> = track_indexes(Track::is_audio).filter(carried).collect();
    let lead = track_indexes(Track::is_video)
        .chain(track_indexes(Track::is_audio))
        .next()
        .ok_or(HlsError::NotFound)?;
    if !carried(&lead) {
        return Err(refuse(lead));
    }
    if let Some(first) = track_indexes(Track::is_audio).next().filter(|_| sounds.is_empty()) {
        return Err(refuse(first));
    }
    sounds.retain(|place| *place != lead);
    let has_video = index.tracks[lead].is_video();
    let mut main = vec![lead];
    // Muxing a single audio track into the main segments lets a viewer read each stored byte only once.
    if index.container.is_transport() || has_video && sounds.len() == 1 && is_interleaved(index) {
        main.append(&mut sounds);
    }
    let mut layout = vec![(RenditionKind::Main, main)];
    layout.extend(sounds.into_iter().map(|place| (RenditionKind::Audio, vec![place])));
    layout.extend(track_indexes(webvtt::is_text).map(|place| (RenditionKind::Subtitles, vec![place])));
    layout.extend(has_video.then(|| (RenditionKind::KeyFrames, vec![lead])));
    Ok(layout)
}
