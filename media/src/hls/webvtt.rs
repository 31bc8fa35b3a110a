//! Turns text subtitles into WebVTT segments.

use std::ops::Range;
use std::time::Duration;

use cadmus_protocol::index::{Codec, TitleTime, Track, TrackKind};

use crate::cursor::Cursor;
use crate::mp4::boxes;
use crate::{Recipe, excerpt};

/// Limits on the size of a cue, beyond which nobody could read it, and on the cues in a segment.
const MAX_CUE_SIZE: u32 = 16 << 10;
const MAX_CUES: usize = 1024;

pub(super) fn is_text(track: &Track) -> bool {
    track.kind == TrackKind::Subtitle
        && matches!(
            track.codec,
            Codec::Text | Codec::Ass | Codec::TimedText | Codec::BoxedWebVtt | Codec::WebmWebVtt
        )
}

/// The cues of one segment, still without their text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Cues {
    codec: Codec,
    /// When each is shown, and the length of its sample.
    list: Vec<(Range<Duration>, usize)>,
}

impl Cues {
    /// The cues that show at any time `during`, timed from `origin`, and the recipe of their samples.
    pub(super) fn select(track: &Track, during: Range<TitleTime>, origin: TitleTime) -> (Self, Recipe) {
        let mut list = Vec::new();
        let mut recipe = Recipe::default();
        let begun = &track.samples[..excerpt::first_from(track, during.end)];
        let showing =
            begun.iter().filter(|cue| track.time(cue.end()) > during.start && cue.size <= MAX_CUE_SIZE);
        for cue in showing.take(MAX_CUES) {
            let shown = track.time(cue.presentation).since(origin)..track.time(cue.end()).since(origin);
            list.push((shown, track.stripped.len() + cue.size as usize));
            recipe.push_literal(track.stripped.clone());
            excerpt::push_sample(&mut recipe, track, cue);
        }
        (Self { codec: track.codec.clone(), list }, recipe)
    }

    /// The segment, given the cues' samples one after the other.
    pub(super) fn write(&self, samples: &[u8]) -> String {
        let mut samples = Cursor(samples);
        let mut file = "WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000\n\n".to_owned();
        for (shown, size) in &self.list {
            let text = samples.take(*size).and_then(|sample| text(&self.codec, sample)).unwrap_or_default();
            // An empty line would end the cue.
            let lines: Vec<_> = text.split(['\n', '\r']).filter(|line| !line.trim().is_empty()).collect();
            if !lines.is_empty() {
                file += &format!("{} --> {}\n{}\n\n", stamp(shown.start), stamp(shown.end), lines.join("\n"));
            }
        }
        file
    }
}

fn stamp(time: Duration) -> String {
    let millis = (time.as_micros() + 500) / 1000;
    let seconds = millis / 1000;
    format!("{:02}:{:02}:{:02}.{:03}", seconds / 3600, seconds / 60 % 60, seconds % 60, millis % 1000)
}

/// The cue text of one sample.
fn text(codec: &Codec, sample: &[u8]) -> Option<String> {
    let utf8 = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let marked_up = match codec {
        Codec::TimedText => {
            let mut cursor = Cursor(sample);
            let length = cursor.u16()?;
            utf8(cursor.take(length.into())?)
        }
        Codec::BoxedWebVtt => {
            let cues = boxes::all(sample, b"vttc").filter_map(|cue| boxes::find(cue, &[b"payl"]));
            cues.map(utf8).collect::<Vec<_>>().join("\n")
        }
        Codec::WebmWebVtt => utf8(sample).splitn(3, '\n').nth(2)?.to_owned(),
        // The text is the ninth field of an event.
        Codec::Ass => {
            utf8(sample).splitn(9, ',').nth(8)?.replace("\\N", "\n").replace("\\n", " ").replace("\\h", " ")
        }
        _ => utf8(sample),
    };
    Some(escape(&marked_up, *codec == Codec::Ass))
}

/// Keeps bold, italics and underlining, drops other markup, and escapes what WebVTT would take for markup.
fn escape(mut text: &str, braces_are_markup: bool) -> String {
    const MAX_TAG: usize = 512;
    const ENTITIES: [&str; 4] = ["&amp;", "&lt;", "&gt;", "&nbsp;"];
    let mut escaped = String::new();
    while let Some(next) = text.chars().next() {
        let find = |closer| text.bytes().take(MAX_TAG).position(|byte| byte == closer);
        let closer = match next {
            '<' if text[1..].starts_with(|c: char| c.is_ascii_alphabetic() || c == '/') => find(b'>'),
            '{' if braces_are_markup || text.starts_with("{\\") => find(b'}'),
            _ => None,
        };
        let (piece, rest) = text.split_at(closer.map_or(next.len_utf8(), |at| at + 1));
        escaped += match piece {
            "<b>" | "</b>" | "<i>" | "</i>" | "<u>" | "</u>" => piece,
            _ if closer.is_some() => "",
            "<" => "&lt;",
            ">" => "&gt;",
            "&" if !ENTITIES.iter().any(|entity| text.starts_with(entity)) => "&amp;",
            "\0" => "",
            _ => piece,
        };
        text = rest;
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_format_gives_safe_cue_text() {
        let cases: [(Codec, &[u8], &str); 4] = [
            (Codec::Text, b"<font color=red><i>a</i></font> --> b & 1<2", "<i>a</i> --&gt; b &amp; 1&lt;2"),
            (Codec::Ass, br"0,0,Default,,0,0,0,,{\an8}Well, yes\Nand no", "Well, yes\nand no"),
            (Codec::TimedText, b"\0\x02hi\0\0\0\x08styl", "hi"),
            (Codec::BoxedWebVtt, b"\0\0\0\x12vttc\0\0\0\x0apaylhi", "hi"),
        ];
        for (codec, sample, expected) in cases {
            assert_eq!(text(&codec, sample).unwrap(), expected);
        }
    }

    #[test]
    fn an_empty_line_does_not_end_a_cue() {
        let shown = Duration::from_millis(3_723_004)..Duration::from_secs(3724);
        let file = Cues { codec: Codec::Text, list: vec![(shown, 6)] }.write(b"a\r\n\r\nb");
        assert!(file.ends_with("\n\n01:02:03.004 --> 01:02:04.000\na\nb\n\n"), "{file}");
    }
}
