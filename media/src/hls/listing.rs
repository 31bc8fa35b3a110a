//! Media playlists. Each segment's lines and the running totals are worked out once, when it is planned.

use std::fmt::Write;
use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize};

use super::rendition::{Rendition, RenditionKind};
use super::{PlaylistState, Presentation};

/// How many target durations a delta update lists. It is the least that RFC 8216bis allows, in section 4.4.3.8.
const UNSKIPPED: u32 = 6;
/// How many target durations a sliding playlist keeps at least (RFC 8216, section 6.2.2).
const SHORTEST_WINDOW: u32 = 3;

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

fn rate(size: ByteSize, duration: Duration) -> u64 {
    BitRate::of(size, duration).0.saturating_add(1)
}

impl Listing {
    pub(super) fn len(&self) -> usize {
        self.totals.len()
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
    fn first_of_last(&self, stretch: Duration) -> usize {
        self.count_ending_by(self.of_all().duration.saturating_sub(stretch))
    }

    fn of_first(&self, count: usize) -> Totals {
        self.totals[..count].last().copied().unwrap_or_default()
    }

    fn of_all(&self) -> Totals {
        self.of_first(self.len())
    }

    /// Adds the lines of the segments from number `first` on.
    fn write(&self, first: usize, query: &str, playlist: &mut String) {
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

impl Presentation {
    /// Adds segment `number` of `rendition` to the `listing` of those before it.
    pub(super) fn list_segment(&self, rendition: &Rendition, number: usize, listing: &mut Listing) {
        let segment = &rendition.segments[number];
        let before = listing.of_all();
        if segment.discontinuity {
            listing.text.push_str("#EXT-X-DISCONTINUITY\n");
        }
        let name = self.segment_name(rendition, number);
        let _ = write!(listing.text, "#EXTINF:{:.6},\n{name}", segment.duration.as_secs_f64());
        let size = self.size_bound(rendition, segment);
        let is_dependent = rendition.role == RenditionKind::Main
            && !self.boundaries.are_independent(&self.index, self.tracks(rendition)[0], &segment.boundaries);
        listing.totals.push(Totals {
            text: listing.text.len(),
            duration: before.duration + segment.duration,
            longest: before.longest.max(segment.duration),
            size: ByteSize(before.size.0.saturating_add(size.0)),
            peak: before.peak.max(rate(size, segment.duration)),
            discontinuities: before.discontinuities + usize::from(segment.discontinuity),
            is_dependent: before.is_dependent || is_dependent,
        });
    }

    pub(super) fn media_playlist(&self, rendition: &Rendition, query: &str, extent: Extent) -> String {
        let listing = &rendition.listing;
        let is_recording = self.state != PlaylistState::Fixed;
        let seconds = (listing.longest().as_secs_f64() + 0.001).round().max(1.0);
        let target = Duration::from_secs_f64(seconds);
        let window = extent.window.filter(|_| is_recording);
        let first = window.map_or(0, |window| listing.first_of_last(window.max(target * SHORTEST_WINDOW)));
        let is_delta = extent.is_delta && self.state == PlaylistState::Growing;
        let skipped =
            if is_delta { listing.first_of_last(target * UNSKIPPED).saturating_sub(first) } else { 0 };

        let version = if skipped > 0 { 9 } else { 6 };
        let mut tags = vec![format!("VERSION:{version}"), format!("TARGETDURATION:{seconds}")];
        if window.is_none() {
            tags.push(format!("PLAYLIST-TYPE:{}", if is_recording { "EVENT" } else { "VOD" }));
        }
        if is_recording {
            tags.push(format!("SERVER-CONTROL:CAN-SKIP-UNTIL={:.1}", (target * UNSKIPPED).as_secs_f64()));
            // Zero is the default, but without the tag Chromium never loads a playlist again.
            tags.push(format!("MEDIA-SEQUENCE:{first}"));
        }
        tags.extend(
            window.map(|_| format!("DISCONTINUITY-SEQUENCE:{}", listing.of_first(first).discontinuities)),
        );
        tags.extend((rendition.role == RenditionKind::KeyFrames).then(|| "I-FRAMES-ONLY".to_owned()));
        tags.extend((skipped > 0).then(|| format!("SKIP:SKIPPED-SEGMENTS={skipped}")));
        tags.extend(self.init_name(rendition).map(|name| format!("MAP:URI=\"{name}{query}\"")));

        let mut playlist = format!("#EXTM3U\n#EXT-X-{}\n", tags.join("\n#EXT-X-"));
        listing.write(first + skipped, query, &mut playlist);
        if self.state != PlaylistState::Growing {
            playlist.push_str("#EXT-X-ENDLIST\n");
        }
        playlist
    }
}
