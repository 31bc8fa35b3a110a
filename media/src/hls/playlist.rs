//! Writes the master playlist.

use std::collections::BTreeSet;

use cadmus_protocol::index::{Track, TrackKind};

use super::listing::Bandwidth;
use super::rendition::{Rendition, RenditionKind};
use super::uri::escaped;
use super::{Presentation, codecs};

fn text(lines: Vec<String>) -> String {
    format!("#EXTM3U\n#EXT-X-VERSION:6\n{}\n", lines.join("\n"))
}

impl Presentation {
    /// There is one variant for each codec of the alternate audio, since a player skips a variant that names any codec
    /// that it lacks. All are named again under each of `mirrors`, as redundant variants (RFC 8216, section 6.2.3).
    pub(super) fn master_playlist(&self, query: &str, mirrors: &[String]) -> String {
        let mut lines = Vec::new();
        if self.renditions[0].listing.is_independent() {
            lines.push("#EXT-X-INDEPENDENT-SEGMENTS".to_owned());
        }
        lines.extend(self.variants("", |name| format!("{name}.m3u8{query}")));
        for (number, base) in (1..).zip(mirrors) {
            let base = escaped(base);
            lines.extend(self.variants(&format!("-{number}"), |name| format!("{base}{name}.m3u8{query}")));
        }
        // hls.js shuns a variant that has failed for five minutes, so a rolling restart would leave it with none. It
        // takes another address for another variant.
        if !mirrors.is_empty() {
            let separator = if query.is_empty() { '?' } else { '&' };
            lines.extend(self.variants("-again", |name| format!("{name}.m3u8{query}{separator}again")));
        }
        text(lines)
    }

    /// The variants at one server, whose playlists are at `uri`. The ids of their groups end in `suffix`.
    fn variants(&self, suffix: &str, uri: impl Fn(&str) -> String) -> Vec<String> {
        let main = &self.renditions[0];
        let lead = self.tracks(main)[0];
        let with_role = |role| self.renditions.iter().filter(move |rendition| rendition.role == role);
        let subtitles: Vec<_> = with_role(RenditionKind::Subtitles).collect();
        let mut lines = self.alternatives("SUBTITLES", &format!("text{suffix}"), &subtitles, &uri);
        let resolution = match lead.kind {
            TrackKind::Video { width: width @ 1.., height: height @ 1.. } => {
                format!(",RESOLUTION={width}x{height}")
            }
            _ => String::new(),
        };

        let own = main.listing.bandwidth();
        let variant = |sounds: &[&Rendition], group: &str| {
            let rates: Vec<_> = sounds
                .iter()
                .filter(|sound| sound.role == RenditionKind::Audio)
                .map(|sound| sound.listing.bandwidth())
                .collect();
            let total =
                |of: fn(&Bandwidth) -> u64| of(&own).saturating_add(rates.iter().map(of).max().unwrap_or(0));
            let peak = total(|rate| rate.peak);
            let mean = total(|rate| rate.mean);
            let codecs = self.codecs([main].iter().chain(sounds).copied());
            let audio = if sounds.is_empty() { String::new() } else { format!(",AUDIO=\"{group}\"") };
            let text =
                if subtitles.is_empty() { String::new() } else { format!(",SUBTITLES=\"text{suffix}\"") };
            let uri = uri("main");
            format!(
                "#EXT-X-STREAM-INF:BANDWIDTH={peak},AVERAGE-BANDWIDTH={mean},CODECS=\"{codecs}\"{resolution}{audio}{text}\n\
                 {uri}"
            )
        };
        let groups = self.sound_groups();
        for (number, sounds) in groups.iter().enumerate() {
            let group = format!("audio{number}{suffix}");
            lines.extend(self.alternatives("AUDIO", &group, sounds, &uri));
            lines.push(variant(sounds, &group));
        }
        lines.extend(groups.is_empty().then(|| variant(&[], "")));
        lines.extend(with_role(RenditionKind::KeyFrames).map(|keys| {
            let peak = keys.listing.bandwidth().peak;
            let codecs = self.codecs([keys]);
            format!(
                "#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH={peak},CODECS=\"{codecs}\"{resolution},URI=\"{}\"",
                uri("keys")
            )
        }));
        lines
    }

    /// The alternate audio tracks, grouped by codec. The file's default track is in the first group.
    fn sound_groups(&self) -> Vec<Vec<&Rendition>> {
        let mut groups: Vec<Vec<&Rendition>> = Vec::new();
        if self.renditions.iter().any(|rendition| rendition.role == RenditionKind::Audio) {
            for sound in self.renditions.iter().filter(|rendition| self.tracks(rendition)[0].is_audio()) {
                match groups.iter_mut().find(|group| self.codecs([group[0]]) == self.codecs([sound])) {
                    Some(group) => group.push(sound),
                    None => groups.push(vec![sound]),
                }
            }
        }
        groups.sort_by_key(|group| !group.iter().any(|sound| self.tracks(sound)[0].default));
        groups
    }

    fn codecs<'a>(&self, renditions: impl IntoIterator<Item = &'a Rendition>) -> String {
        let tracks = renditions.into_iter().flat_map(|rendition| self.tracks(rendition));
        let mut names: Vec<_> =
            tracks.filter_map(|track| codecs::name(self.index.container, track)).collect();
        let mut seen = BTreeSet::new();
        names.retain(|name| seen.insert(name.clone()));
        names.join(",")
    }

    /// The `EXT-X-MEDIA` lines of one group.
    fn alternatives(
        &self,
        kind: &str,
        group: &str,
        members: &[&Rendition],
        uri: impl Fn(&str) -> String,
    ) -> Vec<String> {
        let tracks: Vec<&Track> = members.iter().map(|member| self.tracks(member)[0]).collect();
        // Subtitles stay off until the viewer asks for them.
        let default = (kind == "AUDIO").then(|| tracks.iter().position(|track| track.default).unwrap_or(0));
        let mut names = BTreeSet::new();
        let mut languages = BTreeSet::new();
        languages.extend(default.map(|place| tracks[place].language.clone()));
        let line = |(place, (member, track)): (usize, (&&Rendition, &&Track))| {
            let title = track.name.as_deref().or(track.language.as_deref()).unwrap_or("Track");
            let mut name: String = title.chars().filter(|c| *c != '"' && !c.is_control()).collect();
            while !names.insert(name.clone()) {
                name = format!("{name} {}", place + 1);
            }
            let mut line = format!("#EXT-X-MEDIA:TYPE={kind},GROUP-ID=\"{group}\",NAME=\"{name}\"");
            let is_tag = |code: &&str| code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
            line.extend(track.language.as_deref().filter(is_tag).map(|code| format!(",LANGUAGE=\"{code}\"")));
            if default == Some(place) {
                line += ",DEFAULT=YES,AUTOSELECT=YES";
            } else if languages.insert(track.language.clone()) {
                line += ",AUTOSELECT=YES";
            }
            if let TrackKind::Audio { channels: channels @ 1.., .. } = track.kind {
                line += &format!(",CHANNELS=\"{channels}\"");
            }
            line.extend(
                (member.role != RenditionKind::Main).then(|| format!(",URI=\"{}\"", uri(&member.name()))),
            );
            line
        };
        members.iter().zip(&tracks).enumerate().map(line).collect()
    }
}
