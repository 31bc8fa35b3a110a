//! Brings an index up to date with its journal by working on the end of each track alone.

use cadmus_protocol::index::{Sample, TitleTime, Track, TrackKind, VideoIndex};

use super::replay::{Replay, Replayed};
use crate::inspect::is_interleaved;
use crate::transport;

/// A title's time zero is when its first sample is shown. Samples that are decoded after this cannot move it.
const OPENING: TitleTime = TitleTime(1_000_000_000);

/// How far an index that [`Replay::index`] gave has followed that replay.
pub(crate) struct IndexProgress {
    headers: u64,
    /// One for each track of the index.
    tracks: Vec<TrackProgress>,
    /// The sizes of all samples together.
    coded: u64,
}

struct TrackProgress {
    /// The sample from which the track is worked out again. Those before it can no longer change.
    tail: usize,
    /// The latest end of those before it.
    settled_end: i64,
}

/// How an index has grown.
pub(crate) struct Growth {
    /// No video or audio sample that is decoded before this has changed.
    pub(crate) from: TitleTime,
    /// How many samples were worked out.
    pub(crate) samples: usize,
    /// Whether those lie as near to one another as they play.
    pub(crate) is_interleaved: bool,
}

impl IndexProgress {
    /// That of an `index` which `replay` has just given.
    pub(crate) fn of(replay: &Replay, index: &VideoIndex) -> Self {
        let progress = |(replayed, track)| {
            let mut progress = TrackProgress { tail: 0, settled_end: i64::MIN };
            progress.settle(replayed, track);
            progress
        };
        Self {
            headers: replay.headers,
            tracks: indexed(replay).zip(&index.tracks).map(progress).collect(),
            coded: index.tracks.iter().map(|track| coded_size(&track.samples)).sum(),
        }
    }

    /// Makes `index` what [`Replay::index`] would now give. If more than its end would change, or it would be
    /// unsound, this gives nothing and leaves both of no more use.
    pub(crate) fn extend(&mut self, replay: &Replay, index: &mut VideoIndex) -> Option<Growth> {
        let outline = replay.outline.as_ref()?;
        let is_alike = replay.headers == self.headers && indexed(replay).count() == index.tracks.len();
        if !is_alike || outline.size < index.size {
            return None;
        }
        let known_jumps = index.discontinuities.len();
        // The ends of the tracks, as an index that can be checked by itself.
        let mut tails = VideoIndex::new(index.container, outline.size, Vec::new());
        tails.discontinuities = outline.discontinuities[known_jumps.saturating_sub(1)..].to_vec();
        let mut from = TitleTime(i64::MAX);
        for ((replayed, track), progress) in indexed(replay).zip(&mut index.tracks).zip(&self.tracks) {
            let added = &replayed.track.samples[track.samples.len()..];
            self.coded += coded_size(added);
            let mut tail = without_samples(track);
            if added.is_empty() {
                tail.samples.extend(track.samples.last());
            } else {
                let start = track.time(track.samples[progress.tail].decode);
                if track.kind != TrackKind::Subtitle {
                    from = from.min(start);
                }
                tail.samples = progress.rework(replayed, track, index.container.is_transport())?;
                let end = tail.samples.iter().map(Sample::end).fold(progress.settled_end, i64::max);
                tail.end = end.min(replayed.track.end);
                track.end = tail.end;
                track.samples.truncate(progress.tail);
                track.samples.extend(&tail.samples);
            }
            tails.tracks.push(tail);
        }
        if from <= OPENING || self.coded > outline.size.0 || tails.check().is_err() {
            return None;
        }
        for ((replayed, track), progress) in indexed(replay).zip(&index.tracks).zip(&mut self.tracks) {
            progress.settle(replayed, track);
        }
        index.size = outline.size;
        index.preamble.clone_from(&outline.preamble);
        index.discontinuities.extend(&outline.discontinuities[known_jumps..]);
        let samples = tails.tracks.iter().map(|tail| tail.samples.len()).sum();
        Some(Growth { from, samples, is_interleaved: is_interleaved(&tails) })
    }
}

impl TrackProgress {
    /// Moves the tail on to the last stamped sample but one. Samples after the last are timed by the gap before it.
    fn settle(&mut self, replayed: &Replayed, track: &Track) {
        let is_stamped = |number: &usize| replayed.unstamped.binary_search(number).is_err();
        let tail = (self.tail..track.samples.len()).rev().filter(is_stamped).nth(1).unwrap_or(self.tail);
        self.settled_end =
            track.samples[self.tail..tail].iter().map(Sample::end).fold(self.settled_end, i64::max);
        self.tail = tail;
    }

    /// The samples from the tail on, with the index's times. Nothing if every decode time would have to move.
    fn rework(&self, replayed: &Replayed, track: &Track, is_transport: bool) -> Option<Vec<Sample>> {
        let mut samples = replayed.track.samples[self.tail..].to_vec();
        // The index has moved all decode times back by this much, so that none follows its presentation.
        let early = replayed.track.samples[0].decode.checked_sub(track.samples[0].decode)?;
        if is_transport {
            let earlier = replayed.unstamped.partition_point(|number| *number < self.tail);
            let unstamped =
                Vec::from_iter(replayed.unstamped[earlier..].iter().map(|number| number - self.tail));
            let first = track.samples[self.tail];
            let first = Sample { decode: first.decode + early, ..first };
            transport::finalize_tail(&mut samples, &unstamped, replayed.timed_by_gaps, first);
        }
        for sample in &mut samples {
            sample.decode =
                sample.decode.checked_sub(early).filter(|decode| *decode <= sample.presentation)?;
        }
        Some(samples)
    }
}

/// The tracks that an index of `replay` has.
fn indexed(replay: &Replay) -> impl Iterator<Item = &Replayed> {
    replay.tracks.values().filter(|replayed| !replayed.track.samples.is_empty())
}

fn coded_size(samples: &[Sample]) -> u64 {
    samples.iter().map(|sample| u64::from(sample.size)).sum()
}

fn without_samples(track: &mut Track) -> Track {
    let samples = std::mem::take(&mut track.samples);
    let header = track.clone();
    track.samples = samples;
    header
}
