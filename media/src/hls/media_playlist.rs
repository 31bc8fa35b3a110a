//! Writes media playlists.

use std::time::Duration;

use super::listing::Extent;
use super::rendition::{Rendition, RenditionKind};
use super::{PlaylistState, Presentation};

/// How many target durations a delta update lists. It is the least that RFC 8216bis allows, in section 4.4.3.8.
const UNSKIPPED: u32 = 6;
/// How many target durations a sliding playlist keeps at least (RFC 8216, section 6.2.2).
const SHORTEST_WINDOW: u32 = 3;

impl Presentation {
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
            window.map(|_| format!("DISCONTINUITY-SEQUENCE:{}", listing.discontinuities_before(first))),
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
