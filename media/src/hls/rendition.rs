//! The segments of one media playlist.

use std::ops::Range;
use std::time::Duration;

use cadmus_protocol::index::VideoIndex;

use super::boundaries::Boundaries;
use super::listing::Listing;

/// What a media playlist is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RenditionKind {
    Main,
    Audio,
    Subtitles,
    /// The first key frame of each main segment.
    KeyFrames,
}

#[derive(Clone, Debug)]
pub(super) struct Segment {
    /// The numbers of the boundaries at its start and its end.
    pub(super) boundaries: Range<usize>,
    pub(super) duration: Duration,
    pub(super) discontinuity: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Rendition {
    pub(super) role: RenditionKind,
    /// The positions of its tracks in the index.
    pub(super) track_indexes: Vec<usize>,
    pub(super) segments: Vec<Segment>,
    pub(super) listing: Listing,
}

impl Rendition {
    /// One with no segments yet.
    pub(super) fn new(role: RenditionKind, track_indexes: Vec<usize>) -> Self {
        Self { role, track_indexes, segments: Vec::new(), listing: Listing::default() }
    }

    /// Makes a segment between each pair of boundaries. One that would be empty is merged with its neighbour.
    ///
    /// The segments that it has are kept if they end before boundary `changed`.
    pub(super) fn cut(&mut self, index: &VideoIndex, boundaries: &Boundaries, changed: usize) {
        let kept = self.segments.partition_point(|segment| segment.boundaries.end < changed);
        self.segments.truncate(kept);
        self.listing.truncate(kept);
        let has_content = |boundary: &usize| {
            self.track_indexes.iter().map(|place| &index.tracks[*place]).any(|track| {
                let first =
                    track.samples[boundaries.samples(index, track, &(*boundary..boundary + 1))].first();
                self.role == RenditionKind::Subtitles
                    || first.is_some_and(|sample| sample.key || self.role != RenditionKind::KeyFrames)
            })
        };
        let first = self.segments.last().map_or(0, |segment| segment.boundaries.end);
        let last = boundaries.list.len() - 1;
        let mut bounds: Vec<usize> = (first..last).filter(has_content).chain([last]).collect();
        bounds[0] = first;
        let segment = |pair: &[usize]| Segment {
            boundaries: pair[0]..pair[1],
            duration: boundaries.list[pair[1]].time.since(boundaries.list[pair[0]].time),
            discontinuity: boundaries.list[pair[0]].discontinuity,
        };
        self.segments.extend(bounds.windows(2).map(segment));
    }

    /// The stem of the names of its playlist and segments.
    pub(super) fn name(&self) -> String {
        match self.role {
            RenditionKind::Main => "main".to_owned(),
            RenditionKind::Audio => format!("audio{}", self.track_indexes[0]),
            RenditionKind::Subtitles => format!("text{}", self.track_indexes[0]),
            RenditionKind::KeyFrames => "keys".to_owned(),
        }
    }
}
