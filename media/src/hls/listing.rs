//! The lines of a media playlist and their running totals, which are worked out once, as each segment is planned.

use std::fmt::Write;
use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize};

/// Which segments of a recording a media playlist lists. The default is all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// Only those of this last stretch, in a playlist that slides.
    pub window: Option<Duration>,
    /// A delta update, for a player that has the earlier segments.
    pub is_delta: bool,
}

/// A rendition's peak segment bitrate and its mean bitrate.
#[derive(Clone, Copy, Default)]
pub(super) struct Bandwidth {
    pub(super) peak: u64,
    pub(super) mean: u64,
}

/// What playlists say of a rendition's segments.
#[derive(Clone, Debug, Default)]
pub(super) struct Listing {
    /// The lines of each segment, up to where the query of its URI goes.
    text: String,
    /// For each segment, those of it and all before it.
    totals: Vec<Totals>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    text: usize,
    duration: Duration,
    longest: Duration,
    size: ByteSize,
    peak: u64,
    discontinuities: usize,
    /// Whether some segment does not decode by itself.
    is_dependent: bool,
}

/// What is listed of one segment.
pub(super) struct ListedSegment {
    pub(super) name: String,
    pub(super) duration: Duration,
    pub(super) size: ByteSize,
    pub(super) discontinuity: bool,
    /// Whether it does not decode by itself.
    pub(super) is_dependent: bool,
}

fn rate(size: ByteSize, duration: Duration) -> u64 {
    BitRate::of(size, duration).0.saturating_add(1)
}

impl Listing {
    pub(super) fn len(&self) -> usize {
        self.totals.len()
    }

    pub(super) fn push(&mut self, segment: ListedSegment) {
        let ListedSegment { name, duration, size, discontinuity, is_dependent } = segment;
        let before = self.of_all();
        if discontinuity {
            self.text.push_str("#EXT-X-DISCONTINUITY\n");
        }
        let _ = write!(self.text, "#EXTINF:{:.6},\n{name}", duration.as_secs_f64());
        self.totals.push(Totals {
            text: self.text.len(),
            duration: before.duration + duration,
            longest: before.longest.max(duration),
            size: ByteSize(before.size.0.saturating_add(size.0)),
            peak: before.peak.max(rate(size, duration)),
            discontinuities: before.discontinuities + usize::from(discontinuity),
            is_dependent: before.is_dependent || is_dependent,
        });
    }

    pub(super) fn truncate(&mut self, count: usize) {
        self.totals.truncate(count);
        self.text.truncate(self.of_all().text);
    }

    /// The playing time of the longest segment.
    pub(super) fn longest(&self) -> Duration {
        self.of_all().longest
    }

    pub(super) fn bandwidth(&self) -> Bandwidth {
        let all = self.of_all();
        Bandwidth { peak: all.peak, mean: rate(all.size, all.duration) }
    }

    /// Whether every segment of the main rendition decodes by itself.
    pub(super) fn is_independent(&self) -> bool {
        !self.of_all().is_dependent
    }

    /// How many segments have ended at `time`.
    pub(super) fn count_ending_by(&self, time: Duration) -> usize {
        self.totals.partition_point(|totals| totals.duration <= time)
    }

    /// The number of the first segment that reaches into the last `stretch`.
    pub(super) fn first_of_last(&self, stretch: Duration) -> usize {
        self.count_ending_by(self.of_all().duration.saturating_sub(stretch))
    }

    pub(super) fn discontinuities_before(&self, number: usize) -> usize {
        self.of_first(number).discontinuities
    }

    fn of_first(&self, count: usize) -> Totals {
        self.totals[..count].last().copied().unwrap_or_default()
    }

    fn of_all(&self) -> Totals {
        self.of_first(self.len())
    }

    /// Adds the lines of the segments from number `first` on.
    pub(super) fn write(&self, first: usize, query: &str, playlist: &mut String) {
        let mut start = self.of_first(first).text;
        let end_of_uri = format!("{query}\n");
        playlist.reserve(self.text.len() - start + (self.len() - first + 1) * end_of_uri.len());
        for totals in &self.totals[first..] {
            playlist.push_str(&self.text[start..totals.text]);
            playlist.push_str(&end_of_uri);
            start = totals.text;
        }
    }
}
