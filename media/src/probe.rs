//! Indexes AVI, FLV and MPEG program streams through ffprobe, where that is installed.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Codec, Container, Sample, Track, TrackKind, VideoIndex};

use crate::cursor::label;
use crate::source::{IndexError, REMUX_HINT, Result, Source, broken};

const ENTRIES: &str = "packet=stream_index,pts,dts,duration,size,pos,flags:\
                       stream=index,codec_type,codec_name,time_base,width,height,sample_rate,channels";
const MAX_LINE: u64 = 1024;
const MAX_PREAMBLE: u64 = 16 << 20;
/// ffprobe's time limit is this, plus one second for each `BYTES_IN_SECOND` of the file.
const TIME_LIMIT: Duration = Duration::from_secs(30);
const BYTES_IN_SECOND: u64 = 4 << 20;

pub(crate) fn index(source: &mut Source, container: Container, path: Option<&Path>) -> Result<VideoIndex> {
    let path = path.ok_or_else(|| unplayable("ffprobe indexes this format, and needs it as a local file"))?;
    let size = source.size();
    let time_limit = TIME_LIMIT + Duration::from_secs(size / BYTES_IN_SECOND);
    let listing = run(&mut command(container, path)?, time_limit, size.min(VideoIndex::MAX_SAMPLES as u64))?;
    let tracks = listing.into_tracks(container, size);
    let first = tracks.iter().flat_map(|track| &track.samples).map(|sample| sample.offset).min().unwrap_or(0);
    if first > MAX_PREAMBLE {
        return Err(unplayable(&format!("its headers are larger than {}", ByteSize(MAX_PREAMBLE))));
    }
    let preamble = source.load(0, first, "its headers")?;
    Ok(VideoIndex { preamble, ..VideoIndex::new(container, ByteSize(size), tracks) })
}

fn unplayable(cause: &str) -> IndexError {
    broken(format!("{cause}; {REMUX_HINT} makes a file that plays"))
}

/// The ffprobe command, restricted to one format and to local files. None of these formats can refer to another file.
fn command(container: Container, path: &Path) -> Result<Command> {
    let format = match container {
        Container::Avi => "avi",
        Container::Flv => "flv",
        _ => "mpeg",
    };
    let mut input = OsString::from("file:");
    input.push(std::path::absolute(path)?);
    let mut command = Command::new("ffprobe");
    command.args(["-v", "quiet", "-protocol_whitelist", "file", "-format_whitelist", format, "-f", format]);
    command.args(["-of", "compact", "-show_entries", ENTRIES, "-i"]).arg(input);
    Ok(command)
}

/// Runs `command` and reads its listing. It is stopped after `time_limit`, or after about `max_packets`.
fn run(command: &mut Command, time_limit: Duration, max_packets: u64) -> Result<ProbeOutput> {
    let spawned = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
    let mut child = spawned.map_err(|error| match error.kind() {
        ErrorKind::NotFound => unplayable("ffprobe indexes this format, and is not installed here"),
        _ => unplayable(&format!("ffprobe cannot be started ({error})")),
    })?;
    let output = child.stdout.take();
    let (sender, receiver) = mpsc::sync_channel(1);
    // The reader thread ends when the pipe closes, which happens when the child is killed.
    let reader = thread::Builder::new()
        .spawn(move || sender.send(output.and_then(|pipe| ProbeOutput::read(pipe, max_packets))).is_ok());
    let outcome = match reader.map(|_| receiver.recv_timeout(time_limit)) {
        Ok(Ok(Some(listing))) if !listing.streams.is_empty() => Ok(listing),
        Ok(Ok(Some(_))) => Err(broken("ffprobe cannot read it")),
        Ok(Ok(None)) => Err(broken(format!("ffprobe lists more than {max_packets} packets"))),
        Ok(Err(_)) => Err(unplayable(&format!("ffprobe did not finish in {} s", time_limit.as_secs()))),
        Err(error) => Err(error.into()),
    };
    child.kill()?;
    child.wait()?;
    outcome
}

/// One line of the listing: a section's name, and then `key=value` fields.
struct ProbeLine<'a>(&'a str);

impl ProbeLine<'_> {
    fn text(&self, key: &str) -> Option<&str> {
        self.0.trim_end().split('|').find_map(|field| field.strip_prefix(key)?.strip_prefix('='))
    }

    fn number<T: std::str::FromStr>(&self, key: &str) -> Option<T> {
        self.text(key)?.parse().ok()
    }
}

struct ProbePacket {
    offset: Option<u64>,
    size: u32,
    decode: Option<i64>,
    presentation: Option<i64>,
    duration: u32,
    key: bool,
}

#[derive(Default)]
struct ProbeOutput {
    /// Each track, and the ticks in one unit of its packets' times.
    streams: Vec<(Track, u32)>,
    packets: BTreeMap<u32, Vec<ProbePacket>>,
}

impl ProbeOutput {
    /// `None` if there are too many lines. Streams are listed last, so truncated output has none.
    fn read(output: impl Read, max_packets: u64) -> Option<Self> {
        let mut listing = Self::default();
        let mut output = BufReader::new(output);
        let mut text = String::new();
        // Side data can add two lines to a packet.
        for _ in 0..3 * max_packets + 1024 {
            text.clear();
            if output.by_ref().take(MAX_LINE).read_line(&mut text).unwrap_or(0) == 0 {
                return Some(listing);
            }
            match text.split('|').next() {
                Some("packet") => listing.add_packet(&ProbeLine(&text)),
                Some("stream") => listing.add_stream(&ProbeLine(&text)),
                _ => None,
            };
        }
        None
    }

    fn add_packet(&mut self, line: &ProbeLine) -> Option<()> {
        let time = |key| line.number::<i64>(key).filter(|time| time.unsigned_abs() < 1 << 40);
        self.packets.entry(line.number("stream_index")?).or_default().push(ProbePacket {
            offset: line.number("pos"),
            size: line.number("size")?,
            decode: time("dts"),
            presentation: time("pts"),
            duration: line.number("duration").unwrap_or(0),
            key: line.text("flags")?.starts_with('K'),
        });
        Some(())
    }

    fn add_stream(&mut self, line: &ProbeLine) -> Option<()> {
        let kind = match line.text("codec_type")? {
            "video" => TrackKind::Video { width: line.number("width")?, height: line.number("height")? },
            "audio" => TrackKind::Audio {
                sample_rate: line.number("sample_rate")?,
                channels: line.number("channels")?,
            },
            _ => return None,
        };
        let codec = Codec::Other(label(line.text("codec_name").unwrap_or("unknown").as_bytes()));
        let (unit, timescale) = line.text("time_base")?.split_once('/')?;
        self.streams.push((
            Track::new(line.number("index")?, kind, codec, timescale.parse().ok()?),
            unit.parse().ok()?,
        ));
        Some(())
    }

    fn into_tracks(mut self, container: Container, file_size: u64) -> Vec<Track> {
        let fill = |(track, unit): (Track, u32)| {
            let packets = self.packets.remove(&track.id).unwrap_or_default();
            let mut samples =
                timed(&packets, unit, (container == Container::Program).then_some(track.timescale));
            place(&mut samples, &packets, container, file_size);
            Track { samples, ..track }
        };
        self.streams.into_iter().map(fill).collect()
    }
}

/// Samples with the packets' timestamps, made continuous. A backward step is always removed. A forward jump is removed
/// only if `timescale` is given, which it is for containers whose clock may jump.
fn timed(packets: &[ProbePacket], unit: u32, timescale: Option<u32>) -> Vec<Sample> {
    let ticks = |time: i64| time.saturating_mul(unit.into()).clamp(-1 << 56, 1 << 56);
    let max_step = timescale.map_or(i64::MAX, |timescale| 10 * i64::from(timescale));
    let mut samples = Vec::<Sample>::with_capacity(packets.len());
    let mut correction = 0;
    for packet in packets {
        let stated = packet.decode.or(packet.presentation).map(ticks);
        let last = samples.last();
        let expected = last.map_or(0, |last| last.decode + i64::from(last.duration));
        let mut decode = stated.map_or(expected, |time| (time + correction).min(1 << 58));
        if last.is_some_and(|last| !(0..=max_step).contains(&(decode - last.decode))) {
            correction += expected - decode;
            decode = expected;
        }
        let delay = packet.presentation.map(ticks).zip(stated).map_or(0, |(shown, stated)| shown - stated);
        let sample = Sample::whole(0, packet.size, decode, packet.duration.saturating_mul(unit));
        samples.push(Sample { presentation: decode + delay.clamp(0, max_step), key: packet.key, ..sample });
    }
    samples
}

/// Sets each sample's byte range in the file, from the start of its chunk, tag or packet.
fn place(samples: &mut [Sample], packets: &[ProbePacket], container: Container, file_size: u64) {
    // ffprobe points past the header of an AVI chunk, and at the header of an FLV tag.
    let (before, header) = match container {
        Container::Avi => (8, 8),
        Container::Flv => (0, 16),
        _ => (0, 0),
    };
    let mut offset = packets.iter().find_map(|packet| packet.offset).unwrap_or(0);
    for (sample, packet) in samples.iter_mut().zip(packets) {
        offset = packet.offset.unwrap_or(offset);
        sample.offset = offset.saturating_sub(before).min(file_size.saturating_sub(sample.size.into()));
    }
    // A program stream scatters a frame over packets, up to and into the one where a later frame starts.
    let mut following = file_size;
    let mut reach = file_size;
    for sample in samples.iter_mut().rev() {
        if sample.offset < following {
            reach = std::mem::replace(&mut following, sample.offset);
        }
        let scattered = if container == Container::Program { reach.saturating_sub(sample.offset) } else { 0 };
        let span = scattered.max(u64::from(sample.size) + header).min(file_size - sample.offset);
        sample.span = span.try_into().unwrap_or(u32::MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure(program: &str, arguments: &[&str], time_limit: Duration) -> String {
        run(Command::new(program).args(arguments), time_limit, 100).err().unwrap().to_string()
    }

    #[test]
    fn a_missing_ffprobe_says_how_to_make_the_file_play() {
        let warning = failure("/nonexistent/ffprobe", &[], TIME_LIMIT);
        assert!(warning.contains("not installed") && warning.contains("ffmpeg -i"), "{warning}");
    }

    #[test]
    fn a_program_that_hangs_or_never_stops_writing_is_stopped() {
        assert!(failure("sleep", &["600"], Duration::from_millis(20)).contains("did not finish"));
        assert!(failure("yes", &[], TIME_LIMIT).contains("more than 100 packets"));
    }

    #[test]
    fn a_mutated_listing_gives_a_sound_index_or_none() {
        let listing = "packet|stream_index=0|pts=3|dts=0|duration=1|size=900|pos=100|flags=K_\n\
            packet|stream_index=1|pts=0|dts=0|duration=2|size=40|pos=1010|flags=K_\n\
            packet|stream_index=0|pts=N/A|dts=1|duration=1|size=200|pos=N/A|flags=__\n\
            stream|index=0|codec_name=h264|codec_type=video|width=64|height=48|time_base=1/25\n\
            stream|index=1|codec_name=mp3|codec_type=audio|sample_rate=8000|channels=1|time_base=1/50\n";
        cadmus_fuzz::bytes(1000, &[listing], |text| {
            [Container::Avi, Container::Program].into_iter().all(|container| {
                let tracks = ProbeOutput::read(text, 1000).unwrap_or_default().into_tracks(container, 4096);
                let index = crate::inspect::normalize(VideoIndex::new(container, ByteSize(4096), tracks));
                index.map(|index| index.encode().unwrap()).is_ok()
            })
        });
    }
}
