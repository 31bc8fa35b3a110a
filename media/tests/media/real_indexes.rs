//! Indexes of real files against ffprobe.

use cadmus_protocol::index::{Codec, Container, Track, TrackKind, VideoIndex};
use serde_json::Value;

use crate::ffmpeg::{Title, check_all, ensure, generated_titles, number, probe, shared_titles};

const ENTRIES: &str = "-show_entries format=duration:stream=index,codec_type,width,height:\
                       packet=stream_index,pts_time,dts_time,size,flags";

#[test]
#[ignore = "needs ffmpeg and ../shared"]
fn indexes_of_real_files_agree_with_ffprobe() {
    check_all(&shared_titles(), agrees_with_ffprobe);
}

#[test]
#[ignore = "needs ffmpeg"]
fn indexes_of_other_codecs_and_layouts_agree_with_ffprobe() {
    let folder = tempfile::tempdir().unwrap();
    check_all(&generated_titles(folder.path()), agrees_with_ffprobe);
}

fn agrees_with_ffprobe(title: &Title) -> Result<(), String> {
    let index = &*title.index;
    ensure!(title.warnings.is_empty(), "warnings: {:?}", title.warnings);
    ensure!(VideoIndex::decode(&index.encode().unwrap()).as_ref() == Ok(index), "the stored form differs");
    let probed = probe(&title.path, ENTRIES)?;
    // For ADTS ffprobe only guesses from the first frames' bit rate, so the end of its last packet decides.
    let last = probed["packets"].as_array().unwrap().last().unwrap();
    let is_adts = index.container == Container::Elementary && index.tracks[0].codec == Codec::Aac;
    if let Some(expected) = number(if is_adts { &last["pts_time"] } else { &probed["format"]["duration"] }) {
        let found = index.duration().as_secs_f64();
        ensure!(
            (found - expected).abs() <= f64::max(0.2, expected * 0.02),
            "lasts {found} s, not {expected}"
        );
    }
    let all = |list: &str| probed[list].as_array().unwrap().iter();
    // ffprobe keeps the file's own zero, so one shift must fit every track.
    let mut shift = None;
    for (kind, is_kind) in [("video", Track::is_video as fn(&Track) -> bool), ("audio", Track::is_audio)] {
        let streams: Vec<_> = all("streams").filter(|stream| stream["codec_type"] == kind).collect();
        let tracks: Vec<_> = index.tracks.iter().filter(|track| is_kind(track)).collect();
        ensure!(tracks.len() == streams.len(), "{} {kind} tracks, not {}", tracks.len(), streams.len());
        for (track, stream) in tracks.into_iter().zip(streams) {
            if let TrackKind::Video { width, height } = track.kind {
                ensure!(
                    stream["width"] == width && stream["height"] == height,
                    "{width}x{height}, not {stream}"
                );
            }
            let packets: Vec<_> =
                all("packets").filter(|packet| packet["stream_index"] == stream["index"]).collect();
            compare(index.container, track, &packets, &mut shift)
                .map_err(|cause| format!("{kind}: {cause}"))?;
        }
    }
    Ok(())
}

fn compare(
    container: Container,
    track: &Track,
    packets: &[&Value],
    shift: &mut Option<f64>,
) -> Result<(), String> {
    use Container::{Elementary, Matroska, Mp4, Ogg, QuickTime, TimedTransport, Transport, WebM};
    let size = |packet: &Value| number(&packet["size"]).unwrap() as u64;
    if track.codec == Codec::Pcm && container != QuickTime {
        // Where the file marks no packets, each reader cuts its own.
        let found: u64 = track.samples.iter().map(|s| u64::from(s.size)).sum();
        let expected: u64 = packets.iter().map(|p| size(p)).sum();
        ensure!(found == expected, "{found} bytes, not {expected}");
        return Ok(());
    }
    ensure!(track.samples.len() == packets.len(), "{} samples, not {}", track.samples.len(), packets.len());
    let tolerance = match container {
        // A page times only its last Vorbis packet.
        Ogg if track.codec == Codec::Vorbis => 0.3,
        // ffprobe rounds each of the eight frames in a lace down to a millisecond.
        Matroska | WebM => 0.003,
        _ => 0.000_05,
    };
    let has_decode_times = matches!(container, Mp4 | QuickTime | Transport | TimedTransport);
    for (at, (sample, packet)) in track.samples.iter().zip(packets).enumerate() {
        // ffprobe counts ADTS headers, and gives the first zero of an HEVC start code to the frame before.
        let found = u64::from(if container == Elementary { sample.span } else { sample.size });
        let slack = u64::from(track.codec == Codec::Hevc && container == Transport);
        let key = packet["flags"].as_str().unwrap().starts_with('K');
        // A reader can join Ogg only where a page starts.
        let key = key && (container != Ogg || sample.key);
        ensure!(found.abs_diff(size(packet)) <= slack && sample.key == key, "{at}: {sample:?}, not {packet}");
        let times = [("pts_time", sample.presentation), ("dts_time", sample.decode)];
        for (name, ticks) in times.into_iter().take(1 + usize::from(has_decode_times)) {
            let Some(expected) = number(&packet[name]) else { continue };
            let apart = expected - track.time(ticks).0 as f64 / 1e9;
            let error = apart - *shift.get_or_insert(apart);
            ensure!(error.abs() <= tolerance, "{at}: {name} is off by {error}: {sample:?}, not {packet}");
        }
    }
    Ok(())
}
