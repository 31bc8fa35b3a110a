//! HLS and remuxed streams of real files, decoded by ffmpeg.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use cadmus_media::Part;
use cadmus_media::hls::{Clip, HlsError, MASTER, Presentation};
use cadmus_media::remux::Remux;
use cadmus_protocol::index::{Codec, Container};
use serde_json::Value;

use crate::ffmpeg::{
    Decoded, Title, check_all, decode, decode_streams, ensure, generate, generated_titles, number, probe,
    shared_titles,
};
use crate::player::{attribute, download, segments};

/// The files that HLS cannot carry, and what the error must name.
const REFUSED: &[(&str, &str)] = &[
    ("exo_bbb_2500ms.ts", "MPEG-2 video"),
    ("exo_bbb_2ch_44kHz.wav", "PCM"),
    ("exo_bear_vorbis.ogg", "Vorbis"),
    ("exo_sample.avi", "AVI"),
    ("exo_sample.flv", "FLV"),
    ("exo_sowt-with-video.mov", "PCM"),
    ("tsebml_chrome52.webm", "VP8"),
    ("long_form.wav", "PCM"),
    ("program.mpg", "MPEG-PS"),
    ("several_keys.avi", "AVI"),
    ("several_keys.flv", "FLV"),
    ("theora.ogv", "Theora"),
];

#[test]
#[ignore = "needs ffmpeg and ../shared"]
fn hls_and_remux_of_real_files_decode_as_the_files_do() {
    check_all(&shared_titles(), check_output);
}

#[test]
#[ignore = "needs ffmpeg"]
fn hls_and_remux_of_other_codecs_and_layouts_decode_as_the_files_do() {
    let folder = tempfile::tempdir().unwrap();
    check_all(&generated_titles(folder.path()), check_output);
}

fn check_output(title: &Title) -> Result<(), String> {
    let folder = tempfile::tempdir().unwrap();
    let original = decode(&title.path, false)?;
    let hls = check_hls(title, &original, folder.path()).map_err(|cause| format!("HLS: {cause}"));
    let remux = check_remux(title, &original, folder.path()).map_err(|cause| format!("remux: {cause}"));
    hls.and(remux)
}

fn save(title: &Title, clip: Clip, folder: &Path) -> Result<BTreeMap<String, Vec<u8>>, HlsError> {
    let files = download(&Presentation::new(title.index.clone(), clip)?, &fs::read(&title.path).unwrap());
    for (name, body) in &files {
        fs::write(folder.join(name), body).unwrap();
    }
    Ok(files)
}

/// Where the run `wanted` starts in `frames`. Of several places, the one whose time is nearest to `time`.
fn locate(wanted: &[Decoded], frames: &[Decoded], time: f64) -> Option<usize> {
    let fits =
        |at: &usize| frames[*at..].iter().zip(wanted).all(|(one, other)| one.checksum == other.checksum);
    let places = (0..=frames.len().checked_sub(wanted.len())?).filter(fits);
    places.min_by(|a, b| (frames[*a].time - time).abs().total_cmp(&(frames[*b].time - time).abs()))
}

fn check_hls(title: &Title, original: &[Vec<Decoded>], folder: &Path) -> Result<(), String> {
    let refused = REFUSED.iter().find(|(name, _)| *name == title.name);
    let files = match (save(title, Clip::default(), folder), refused) {
        (Ok(files), None) => files,
        (Err(error), Some((_, cause))) if [cause, "/media"].iter().all(|w| error.to_string().contains(w)) => {
            return Ok(());
        }
        (other, _) => return Err(format!("{:?}", other.err())),
    };
    check_bandwidth(&files)?;
    let decoded = decode(&folder.join(MASTER), false)?;
    ensure!(decoded.len() == original.len(), "{} streams, not {}", decoded.len(), original.len());
    let lead = title.index.lead().unwrap();
    // The frames that an edit list hides are needed for decoding, and a stream cannot hide them.
    let hidden =
        lead.samples.iter().filter(|s| lead.time(s.presentation).0 < 0 || s.presentation >= lead.end).count();
    let mut shift = None;
    for (stream, (expected, found)) in original.iter().zip(&decoded).enumerate() {
        // Only the file can say how much of the first and last frames of sound to trim.
        let is_video = stream == 0 && lead.is_video();
        let (wanted, spare) =
            if is_video { (&expected[..], hidden) } else { (&expected[1..expected.len() - 1], 5) };
        ensure!(
            found.len() <= wanted.len() + spare,
            "stream {stream}: {} frames, not {}",
            found.len(),
            expected.len()
        );
        let at = locate(wanted, found, wanted[0].time + shift.unwrap_or(0.0));
        let at = at.ok_or(format!(
            "stream {stream}: its {} frames are not the file's {}",
            found.len(),
            expected.len()
        ))?;
        for (frame, copy) in wanted.iter().zip(&found[at..]) {
            let error = copy.time - frame.time - *shift.get_or_insert(copy.time - frame.time);
            ensure!(
                error.abs() <= 0.002,
                "stream {stream}: the frame at {} s is off by {error} s",
                frame.time
            );
        }
    }
    Ok(())
}

/// `BANDWIDTH` must be the rate of the busiest main segment, with that of the busiest alternate sound.
fn check_bandwidth(files: &BTreeMap<String, Vec<u8>>) -> Result<(), String> {
    let text = |name: &str| str::from_utf8(&files[name]).unwrap();
    let peak = |name: &str| {
        let rates =
            segments(text(name)).into_iter().map(|(seconds, uri)| files[uri].len() as f64 * 8.0 / seconds);
        rates.fold(0.0, f64::max)
    };
    let sounds = files.keys().filter(|name| name.starts_with("audio") && name.ends_with(".m3u8"));
    let measured = peak("main.m3u8") + sounds.map(|name| peak(name)).fold(0.0, f64::max);
    let variants = text(MASTER).lines().filter(|line| line.starts_with("#EXT-X-STREAM-INF"));
    let stated =
        variants.map(|line| attribute(line, "BANDWIDTH").unwrap().parse().unwrap()).fold(0.0, f64::max);
    ensure!((0.9999..1.05).contains(&(stated / measured)), "BANDWIDTH is {stated}, and the peak {measured}");
    Ok(())
}

fn check_remux(title: &Title, original: &[Vec<Decoded>], folder: &Path) -> Result<(), String> {
    let index = &title.index;
    let file = fs::read(&title.path).unwrap();
    let path = folder.join("remuxed");
    let start = (index.duration() * 6 / 10).max(index.duration().saturating_sub(Duration::from_secs(5)));
    let remux = Remux::new(index.clone(), start).map_err(|error| error.to_string())?;
    let mut reached = remux.offset();
    let mut stream = Vec::new();
    for recipe in remux {
        for part in &recipe.parts {
            if let Part::Stored(range) = part {
                ensure!(
                    std::mem::replace(&mut reached, range.end) <= range.start,
                    "it goes back to {range:?}"
                );
            }
        }
        stream.extend(recipe.assemble(0, &file).unwrap());
    }
    fs::write(&path, stream).unwrap();
    let decoded = decode(&path, true)?;
    ensure!(decoded.len() == original.len(), "{} streams, not {}", decoded.len(), original.len());
    let expected = &original[0];
    let found = &decoded[0];
    let lead = index.lead().unwrap();
    let zero = original.iter().map(|frames| frames[0].time).fold(f64::MAX, f64::min);
    let wanted_time = zero + start.as_secs_f64();
    if lead.is_video() {
        let key_time = key_frame_before(title, wanted_time)?;
        // ffmpeg may invent a time for the last frames that it flushes, so order decides and not time.
        let first = expected.iter().position(|frame| frame.time >= key_time - 0.001).unwrap();
        let hidden =
            lead.samples.iter().filter(|s| lead.time(s.presentation).0 < 0 && key_time < zero).count();
        let fits = locate(&expected[first..], found, 0.0).is_some_and(|at| at <= hidden);
        ensure!(fits, "its {} frames are not the {} from {key_time} s", found.len(), expected.len() - first);
        return Ok(());
    }
    let packets = probe(&title.path, "-show_entries packet=pts_time,pos")?;
    let packets = packets["packets"].as_array().unwrap();
    let time = |packet: &Value| number(&packet["pts_time"]).unwrap();
    let mut first = packets.iter().rfind(|packet| time(packet) <= start.as_secs_f64()).unwrap();
    if index.container == Container::Ogg {
        first = packets.iter().find(|packet| packet["pos"] == first["pos"]).unwrap();
    }
    if lead.codec == Codec::Flac {
        let tail = &expected[packets.iter().position(|packet| packet == first).unwrap()..];
        ensure!(tail.len() == found.len() && locate(tail, found, 0.0).is_some(), "the sound differs");
        return Ok(());
    }
    // A decoder of lossy sound that starts in the middle never gives quite the same samples.
    let early =
        (found[found.len() - 1].time - found[0].time) - (time(&packets[packets.len() - 1]) - time(first));
    ensure!(early.abs() < 0.05, "it starts {early} s early");
    Ok(())
}

/// The time of the last key frame at or before `time`, or of the first, by ffprobe.
fn key_frame_before(title: &Title, time: f64) -> Result<f64, String> {
    let probed = probe(&title.path, "-select_streams v -show_entries packet=pts_time,dts_time,flags")?;
    let keys = probed["packets"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|p| p["flags"].as_str().unwrap().starts_with('K'));
    let times: Vec<f64> =
        keys.filter_map(|key| number(&key["pts_time"]).or(number(&key["dts_time"]))).collect();
    Ok(times.iter().copied().rfind(|key| *key <= time).unwrap_or(times[0]))
}

#[test]
#[ignore = "needs ffmpeg"]
fn clips_and_key_frame_playlists_decode_to_the_frames_they_name() {
    for name in ["clip.mp4", "clip.mkv", "clip.ts"] {
        let folder = tempfile::tempdir().unwrap();
        let title = generate(
            folder.path(),
            name,
            "-c:v libx264 -preset veryfast -g 25 -bf 0 -sc_threshold 0 -c:a aac",
        );
        let checksums = |path: &Path| -> Vec<_> {
            decode_streams(path, false, "-map 0:v").unwrap()[0].iter().map(|f| f.checksum.clone()).collect()
        };
        let frames = checksums(&title.path);

        save(&title, Clip::default(), folder.path()).unwrap();
        assert_eq!(
            checksums(&folder.path().join("keys.m3u8")),
            [0, 50, 100].map(|at| frames[at].clone()),
            "{name}"
        );

        let clip = Clip { start: Some(Duration::from_millis(1500)), end: Some(Duration::from_millis(4500)) };
        save(&title, clip, folder.path()).unwrap();
        let shown = checksums(&folder.path().join(MASTER));
        // A transport stream carries on to the packets that hold the last sound.
        let allowed = if name == "clip.ts" { 87..=100 } else { 87..=88 };
        assert!(allowed.contains(&shown.len()), "{name}: {} frames", shown.len());
        assert_eq!(shown, frames[25..25 + shown.len()], "{name}");
    }
}

#[test]
#[ignore = "needs ffmpeg"]
fn alternate_sound_and_subtitles_get_playlists_of_their_own() {
    let tracks =
        "-i cues.srt -map 0 -map 1 -map 1 -map 2 -metadata:s:a:0 language=eng -metadata:s:a:1 language=fra";
    for (name, video, text) in [
        ("a.mp4", "libx264 -c:a aac", "mov_text"),
        ("a.mkv", "libx264 -c:a aac", "srt"),
        ("b.mkv", "libx264 -c:a:0 aac -c:a:1 ac3", "ass"),
        ("a.webm", "libvpx-vp9 -deadline realtime -c:a libopus", "webvtt"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("cues.srt"), "1\n00:00:01,000 --> 00:00:03,000\nCafé, two\nlines\n\n")
            .unwrap();
        let title = generate(folder.path(), name, &format!("{tracks} -g 25 -bf 0 -c:v {video} -c:s {text}"));
        let files = save(&title, Clip::default(), folder.path()).unwrap();
        let master = str::from_utf8(&files[MASTER]).unwrap();
        let values = |tag: &str, name| -> Vec<_> {
            master
                .lines()
                .filter(|line| line.contains(tag))
                .filter_map(|line| attribute(line, name))
                .collect()
        };
        assert_eq!(values("TYPE=AUDIO", "LANGUAGE"), ["eng", "fra"], "{master}");
        assert_eq!(values("X-STREAM-INF", "CODECS").len(), if name == "b.mkv" { 2 } else { 1 }, "{master}");
        assert_eq!(values("TYPE=SUBTITLES", "URI"), ["text3.m3u8"], "{master}");

        // The cue starts with the 26th picture, and is in both segments that it overlaps.
        let picture = decode(&folder.path().join("main.m3u8"), false).unwrap()[0][25].time;
        for (segment, expected) in [("text3-0.vtt", 1), ("text3-1.vtt", 1), ("text3-2.vtt", 0)] {
            let cues = probe(&folder.path().join(segment), "-show_entries packet=pts_time").unwrap();
            let starts: Vec<_> =
                cues["packets"].as_array().unwrap().iter().map(|c| number(&c["pts_time"]).unwrap()).collect();
            assert!(
                starts.len() == expected && starts.iter().all(|s| (s - picture).abs() < 0.002),
                "{name}: {starts:?}"
            );
        }
        assert!(files["text3-0.vtt"].ends_with("\nCafé, two\nlines\n\n".as_bytes()), "{name}");
    }
}
