//! Chooses where one segment ends and the next begins.

use std::ops::Range;
use std::time::Duration;

use cadmus_protocol::index::{Sample, TitleTime, Track, VideoIndex};

use super::error::HlsError;
use crate::excerpt::{self, StartPoint};

/// A key frame this long after the last boundary starts a new segment. It is a little under the common GOP of two
/// seconds, so that rounded timestamps do not make a segment twice as long.
const SHORTEST: Duration = Duration::from_millis(1900);
/// A segment that reaches this time, or would pass this many stored bytes, is cut without a key frame.
const LONGEST: Duration = Duration::from_secs(20);
const MAX_SPAN: u64 = 32 << 20;
/// A last segment shorter than this joins the one before it.
pub(super) const SHORTEST_LAST: Duration = Duration::from_millis(500);

/// The part of a title to present. The default is all of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Clip {
    /// It opens with the key frame at or before this time.
    pub start: Option<Duration>,
    /// It holds every frame that is shown before this time.
    pub end: Option<Duration>,
}

/// A boundary between segments.
#[derive(Clone, Copy, Debug)]
pub(super) struct Boundary {
    pub(super) time: TitleTime,
    /// The number of the lead track's first sample after it.
    pub(super) lead: usize,
    /// Where a transport stream is cut.
    pub(super) offset: u64,
    /// The file's own clock jumps here.
    pub(super) discontinuity: bool,
    /// It lies at a sample of the lead track, and not in a stretch that has only audio or at the end.
    is_at_sample: bool,
}

/// The boundaries of a clip, from its start to its end. All tracks share them.
#[derive(Clone, Debug)]
pub(super) struct Boundaries {
    pub(super) start: StartPoint,
    pub(super) list: Vec<Boundary>,
}

impl Boundaries {
    pub(super) fn new(index: &VideoIndex, clip: Clip) -> Result<Self, HlsError> {
        let title_end = end_of(index);
        let from = clip.start.unwrap_or_default();
        let until = clip.end.map_or(title_end, TitleTime::from).min(title_end);
        if TitleTime::from(from) >= until {
            return Err(HlsError::BadClip(title_end.since_start()));
        }
        let keyless = || HlsError::Unsupported("video that has no key frame".to_owned());
        let (lead, start) = index.lead().zip(StartPoint::at(index, from)).ok_or_else(keyless)?;
        let first = start.first(lead);
        if first >= excerpt::count_until(lead, until) {
            return Err(HlsError::BadClip(title_end.since_start()));
        }
        // Audio may begin well before the first picture.
        let opening = if from.is_zero() { start.time.min(TitleTime::ZERO) } else { start.time };
        let opening = Boundary {
            time: opening,
            lead: first,
            offset: start.offset,
            discontinuity: false,
            is_at_sample: true,
        };
        let mut boundaries = Self { start, list: vec![opening] };
        boundaries.cut_until(index, lead, until);
        Ok(boundaries)
    }

    /// The last boundary before `time` from which the rest can be chosen again. The first is none, since it
    /// depends on the first samples of every track.
    pub(super) fn resumable_before(&self, time: TitleTime) -> Option<usize> {
        let earlier = &self.list[..self.list.partition_point(|boundary| boundary.time < time)];
        earlier.iter().rposition(|boundary| boundary.is_at_sample).filter(|number| *number > 0)
    }

    /// Chooses the boundaries after number `kept` again, to the end of an index that has grown.
    pub(super) fn resume(&mut self, index: &VideoIndex, lead: &Track, kept: usize) {
        self.list.truncate(kept + 1);
        self.cut_until(index, lead, end_of(index));
    }

    /// Adds the boundaries after the last, which is at a sample.
    fn cut_until(&mut self, index: &VideoIndex, lead: &Track, until: TitleTime) {
        let key = &lead.samples[self.list[0].lead];
        let mut last = self.list[self.list.len() - 1];
        let count = excerpt::count_until(lead, until).max(last.lead + 1);
        let passed = index.discontinuities.partition_point(|jump| *jump <= lead.samples[last.lead].offset);
        let mut jumps = index.discontinuities[passed..].iter().peekable();
        for (number, sample) in lead.samples[..count].iter().enumerate().skip(last.lead + 1) {
            let shown =
                if sample.key { sample.presentation } else { sample.decode + key.presentation - key.decode };
            let time = lead.time(shown).max(last.time + TitleTime(1_000_000));
            let elapsed = time.since(last.time);
            let span = sample.range().end.saturating_sub(last.offset);
            let jump = std::iter::from_fn(|| jumps.next_if(|jump| **jump <= sample.offset)).last();
            let is_due =
                if sample.key { elapsed >= SHORTEST || span > MAX_SPAN / 2 } else { elapsed >= LONGEST };
            let leaves_short_last = until.since(time) < SHORTEST_LAST && span <= MAX_SPAN / 2;
            if jump.is_some() || span > MAX_SPAN || is_due && !leaves_short_last {
                let offset = jump.copied().unwrap_or(sample.offset);
                last = Boundary {
                    time,
                    lead: number,
                    offset,
                    discontinuity: jump.is_some(),
                    is_at_sample: true,
                };
                self.push(index, last);
            }
        }
        let time = until.max(last.time + TitleTime(1_000_000));
        let offset = end_offset(index, lead, until);
        self.push(index, Boundary { time, lead: count, offset, discontinuity: false, is_at_sample: false });
    }

    /// Adds `boundary`, and extra ones before it if audio goes on for long without a picture.
    fn push(&mut self, index: &VideoIndex, boundary: Boundary) {
        let step = TitleTime::from(LONGEST / 2);
        while let Some(last) =
            self.list.last().filter(|last| boundary.time.since(last.time) > LONGEST + SHORTEST)
        {
            let time = last.time + step;
            let next = |track: &Track| Some(track.samples.get(excerpt::first_from(track, time))?.offset);
            let offset =
                index.timed_tracks().filter_map(next).fold(boundary.offset, u64::min).max(last.offset);
            self.list.push(Boundary {
                time,
                lead: boundary.lead,
                offset,
                discontinuity: false,
                is_at_sample: false,
            });
        }
        self.list.push(boundary);
    }

    /// The numbers of the samples of `track` between two boundaries.
    pub(super) fn samples(&self, index: &VideoIndex, track: &Track, between: &Range<usize>) -> Range<usize> {
        let is_lead = index.lead().is_some_and(|lead| std::ptr::eq(lead, track));
        let at = |boundary: usize| match boundary {
            _ if is_lead => self.list[boundary].lead,
            0 => self.start.first(track),
            _ => excerpt::first_from(track, self.list[boundary].time.min(track.time(track.end))),
        };
        at(between.start).min(at(between.end))..at(between.end)
    }

    /// Whether every stretch between two boundaries starts with a closed GOP, so that it decodes by itself.
    pub(super) fn are_independent(&self, index: &VideoIndex, lead: &Track, between: &Range<usize>) -> bool {
        let is_clean = |samples: &[Sample]| {
            samples
                .first()
                .is_none_or(|key| key.key && samples.iter().all(|s| s.presentation >= key.presentation))
        };
        // MPEG-TS is cut at a video frame, which may be inside an audio PES packet.
        !index.container.is_transport()
            && self.list[between.start..=between.end]
                .windows(2)
                .all(|pair| is_clean(&lead.samples[pair[0].lead..pair[1].lead]))
    }
}

/// When the last video or audio of a title ends.
pub(super) fn end_of(index: &VideoIndex) -> TitleTime {
    index.timed_tracks().map(|track| track.time(track.end)).max().unwrap_or_default()
}

/// Where to end a transport stream so that it has all that is shown before `until`, and no part of a picture.
fn end_offset(index: &VideoIndex, lead: &Track, until: TitleTime) -> u64 {
    let end = |track: &Track| {
        track.samples[..excerpt::count_until(track, until)].last().map(|last| last.range().end)
    };
    let needed = index.timed_tracks().filter_map(end).max().unwrap_or(0);
    let after = lead.samples.partition_point(|sample| sample.offset < needed);
    lead.samples[..after].last().map_or(needed, |last| last.range().end.max(needed))
}
