//! What playlists say, and what a presentation refuses.

use std::sync::Arc;
use std::time::Duration;

use cadmus_media::hls::{Clip, HlsError, MASTER, Presentation};
use cadmus_media::remux::Remux;
use cadmus_media::sample_clip;

use crate::player::{attribute, body, playlist, segments, uris};
use crate::{index_of, inspection, present};

const TRACKS: &[u8] = include_bytes!("../seeds/tracks.mkv");

fn clip(start: u64, end: u64) -> Result<Presentation, HlsError> {
    let clip = Clip { start: Some(Duration::from_secs(start)), end: Some(Duration::from_secs(end)) };
    Presentation::new(Arc::new(index_of(sample_clip())), clip)
}

#[test]
fn the_master_playlist_names_codecs_and_resolution() {
    let master = playlist(&present(sample_clip()), MASTER);
    let variant = master.lines().find(|line| line.starts_with("#EXT-X-STREAM-INF")).unwrap();
    // High profile at level 3.0, and low-complexity AAC.
    assert_eq!(attribute(variant, "CODECS"), Some("avc1.64001e,mp4a.40.2"));
    assert_eq!(attribute(variant, "RESOLUTION"), Some("640x360"));
    assert!(master.contains("#EXT-X-INDEPENDENT-SEGMENTS"));
}

#[test]
fn a_clip_runs_from_the_key_frame_before_its_start_to_its_end() {
    let main = playlist(&clip(5, 9).unwrap(), "main.m3u8");
    assert_eq!(segments(&main), [(2.0, "main-0.m4s"), (2.0, "main-1.m4s"), (1.0, "main-2.m4s")]);
    assert!(main.contains("#EXT-X-TARGETDURATION:2\n") && main.ends_with("#EXT-X-ENDLIST\n"));
}

#[test]
fn a_start_outside_the_title_is_refused() {
    for (start, end) in [(5, 5), (9, 5), (17, 99)] {
        assert_eq!(clip(start, end).err(), Some(HlsError::BadClip(Duration::from_secs(16))));
    }
    let error = Remux::new(Arc::new(index_of(sample_clip())), Duration::from_secs(17)).unwrap_err();
    assert_eq!(error.to_string(), "the start lies past the end of the title, at 16.000 s");
}

#[test]
fn only_names_that_a_playlist_gives_are_found() {
    let presentation = present(sample_clip());
    for name in
        ["", "main", "main-8.m4s", "main-01.m4s", "main-+1.m4s", "main-1.ts", "../main.m3u8", "audio1.m3u8"]
    {
        assert_eq!(presentation.resource(name, "").err(), Some(HlsError::NotFound), "{name}");
    }
}

#[test]
fn the_query_is_on_every_uri_and_cannot_break_a_line() {
    let presentation = present(TRACKS);
    for name in [MASTER, "main.m3u8"] {
        let text =
            String::from_utf8(body(&presentation.resource(name, "?a=1&b=\"\n#X").unwrap(), &[])).unwrap();
        let expected = playlist(&presentation, name);
        assert!(uris(&text).eq(uris(&expected).map(|uri| format!("{uri}?a=1&b=%22%0A%23X"))), "{text}");
    }
}

#[test]
fn a_tracks_name_and_language_cannot_break_a_line() {
    let mut index = index_of(TRACKS);
    index.tracks[1].name = Some("a\",URI=\"x\n#EXT-X-KEY".to_owned());
    index.tracks[1].language = Some("\"\n".to_owned());
    let master = playlist(&Presentation::new(Arc::new(index), Clip::default()).unwrap(), MASTER);
    assert!(master.contains("NAME=\"a,URI=x#EXT-X-KEY\",DEFAULT=YES"), "{master}");
}

#[test]
fn a_codec_that_hls_cannot_carry_points_to_media() {
    let index = Arc::new(index_of(include_bytes!("../seeds/pcm.mov")));
    let error = Presentation::new(index, Clip::default()).unwrap_err();
    assert_eq!(error.to_string(), "HLS cannot carry PCM; play the file as it is from /media");
}

#[test]
fn a_format_that_needs_ffprobe_says_how_to_do_without() {
    let found = inspection(b"FLV\x01\x05\0\0\0\x09\0\0\0\0");
    assert_eq!((found.index, &found.content_type[..]), (None, "video/x-flv"));
    assert!(found.warnings[0].contains("ffmpeg -i FILE -c copy"));
}
