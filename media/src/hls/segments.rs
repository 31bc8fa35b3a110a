//! The names, sizes and recipes of segments.

use std::ops::Range;
use std::time::Duration;

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Sample, TitleTime, Track};

use super::listing::ListedSegment;
use super::rendition::{Rendition, RenditionKind, Segment};
use super::webvtt::Cues;
use super::{Presentation, Resource, ResourceKind};
use crate::mp4::mux::{self, TrackSample};
use crate::{Recipe, excerpt, transport};

/// A segment with both video and audio is split into fragments of this length. A player that cannot seek within a
/// fragment must buffer all of one track's data before it reaches the other's.
const FRAGMENT_TIME: Duration = Duration::from_secs(1);

impl Presentation {
    /// The tracks of `rendition`. There is at least one, and the lead track, if present, is first.
    pub(super) fn tracks(&self, rendition: &Rendition) -> Vec<&Track> {
        rendition.track_indexes.iter().map(|place| &self.index.tracks[*place]).collect()
    }

    pub(super) fn init_name(&self, rendition: &Rendition) -> Option<String> {
        match (rendition.role, self.index.container.is_transport()) {
            (RenditionKind::Subtitles, _) | (_, true) => None,
            _ => Some(format!("{}-init.mp4", rendition.name())),
        }
    }

    pub(super) fn segment_name(&self, rendition: &Rendition, number: usize) -> String {
        let extension = match (rendition.role, self.index.container.is_transport()) {
            (RenditionKind::Subtitles, _) => "vtt",
            (_, true) => "ts",
            (_, false) => "m4s",
        };
        format!("{}-{number}.{extension}", rendition.name())
    }

    pub(super) fn listed(&self, rendition: &Rendition, number: usize) -> ListedSegment {
        let segment = &rendition.segments[number];
        let lead = self.tracks(rendition)[0];
        ListedSegment {
            name: self.segment_name(rendition, number),
            duration: segment.duration,
            size: self.size_bound(rendition, segment),
            discontinuity: segment.discontinuity,
            is_dependent: rendition.role == RenditionKind::Main
                && !self.boundaries.are_independent(&self.index, lead, &segment.boundaries),
        }
    }

    fn content_type(&self, rendition: &Rendition) -> &'static str {
        match (self.index.container.is_transport(), self.tracks(rendition)[0].is_video()) {
            (true, _) => "video/mp2t",
            (false, true) => "video/mp4",
            (false, false) => "audio/mp4",
        }
    }

    pub(super) fn init(&self, rendition: &Rendition) -> Resource {
        let header = mux::header(self.index.container, &self.tracks(rendition));
        Resource::new(ResourceKind::Init, self.content_type(rendition), Recipe::literal(header))
    }

    pub(super) fn segment(&self, rendition: &Rendition, number: usize) -> Resource {
        let segment = &rendition.segments[number];
        let tracks = self.tracks(rendition);
        let kind = match rendition.role {
            RenditionKind::Main => ResourceKind::Segment,
            RenditionKind::Audio => ResourceKind::AudioSegment,
            RenditionKind::KeyFrames => ResourceKind::KeyFrame,
            RenditionKind::Subtitles => {
                let during = self.boundaries.list[segment.boundaries.start].time
                    ..self.boundaries.list[segment.boundaries.end].time;
                let (cues, recipe) = Cues::select(tracks[0], during, self.origin);
                let content_type = "text/vtt; charset=utf-8";
                return Resource { kind: ResourceKind::Subtitles, content_type, recipe, cues: Some(cues) };
            }
        };
        let recipe = if self.index.container.is_transport() {
            self.packets(self.stored_span(rendition, segment).unwrap_or(0..0))
        } else {
            self.fragments(rendition, segment)
        };
        Resource::new(kind, self.content_type(rendition), recipe)
    }

    /// The numbers of the samples of `track` in a video or audio segment.
    fn numbers(&self, role: RenditionKind, track: &Track, segment: &Segment) -> Range<usize> {
        let all = self.boundaries.samples(&self.index, track, &segment.boundaries);
        if role == RenditionKind::KeyFrames { all.start..all.end.min(all.start + 1) } else { all }
    }

    /// For each fragment of a segment, the numbers of its samples in each track.
    fn fragment_samples(&self, rendition: &Rendition, segment: &Segment) -> Vec<Vec<Range<usize>>> {
        let tracks = self.tracks(rendition);
        let mut left: Vec<_> =
            tracks.iter().map(|track| self.numbers(rendition.role, track, segment)).collect();
        let next_time = |(track, left): (&&Track, &Range<usize>)| {
            Some(track.time(track.samples[left.clone()].first()?.decode))
        };
        let mut fragment_samples = Vec::new();
        while let Some(start) = tracks.iter().zip(&left).filter_map(next_time).min() {
            let end = if tracks.len() > 1 { start + FRAGMENT_TIME.into() } else { TitleTime(i64::MAX) };
            let take = |(track, left): (&&Track, &mut Range<usize>)| {
                let until = excerpt::first_from(track, end).clamp(left.start, left.end);
                std::mem::replace(&mut left.start, until)..until
            };
            fragment_samples.push(tracks.iter().zip(&mut left).map(take).collect());
        }
        fragment_samples
    }

    fn fragments(&self, rendition: &Rendition, segment: &Segment) -> Recipe {
        let tracks = self.tracks(rendition);
        let mut recipe = Recipe::default();
        for fragment in self.fragment_samples(rendition, segment) {
            // This sequence number increases with each fragment, and needs no count of the earlier fragments.
            let sequence = fragment.iter().map(|numbers| numbers.start as u32).sum::<u32>() + 1;
            let mut selected: Vec<TrackSample> = Vec::new();
            for (place, numbers) in fragment.into_iter().enumerate() {
                selected.extend(numbers.map(|number| (place, mux::timed(tracks[place], number))));
            }
            if let (RenditionKind::KeyFrames, Some((_, frame))) = (rendition.role, selected.first_mut()) {
                let ticks = TitleTime::from(segment.duration).ticks(tracks[0].timescale);
                frame.duration = ticks.min(i32::MAX.into()) as u32;
            }
            recipe.parts.extend(mux::fragment(sequence, self.origin, &tracks, &selected).parts);
        }
        recipe
    }

    /// The stored bytes that a video or audio segment is spread over.
    pub(super) fn stored_span(&self, rendition: &Rendition, segment: &Segment) -> Option<Range<u64>> {
        if self.index.container.is_transport() && rendition.role == RenditionKind::Main {
            let span = self.boundaries.list[segment.boundaries.start].offset
                ..self.boundaries.list[segment.boundaries.end].offset;
            return (!span.is_empty()).then_some(span);
        }
        let tracks = self.tracks(rendition);
        let samples =
            tracks.iter().flat_map(|track| &track.samples[self.numbers(rendition.role, track, segment)]);
        samples.map(Sample::range).reduce(|all, range| all.start.min(range.start)..all.end.max(range.end))
    }

    /// The PAT and PMT, so that a decoder can start here, and then the packets in `span`.
    fn packets(&self, span: Range<u64>) -> Recipe {
        let mut recipe = Recipe::literal(self.index.preamble.clone());
        match transport::prefix(self.index.container) {
            0 => recipe.push_stored(span),
            prefix => {
                for start in span.clone().step_by(prefix + transport::PACKET) {
                    let start = start.saturating_add(prefix as u64);
                    recipe.push_stored(start..span.end.min(start.saturating_add(transport::PACKET as u64)));
                }
            }
        }
        recipe
    }

    /// An upper bound on the size of a video or audio segment. Subtitles count as nothing.
    pub(super) fn size_bound(&self, rendition: &Rendition, segment: &Segment) -> ByteSize {
        if rendition.role == RenditionKind::Subtitles {
            return ByteSize(0);
        }
        if self.index.container.is_transport() {
            let packets = self.stored_span(rendition, segment).map_or(0, |span| span.end - span.start);
            return ByteSize(packets.saturating_add(self.index.preamble.len() as u64));
        }
        let tracks = self.tracks(rendition);
        let parts = self
            .fragment_samples(rendition, segment)
            .into_iter()
            .flat_map(|fragment| tracks.iter().zip(fragment));
        ByteSize(parts.map(|(track, numbers)| mux::size_bound(track, &track.samples[numbers])).sum())
    }
}
