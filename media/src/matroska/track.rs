//! Builds a track from its Matroska entry and its blocks.

use cadmus_protocol::index::{Codec, Sample, TitleTime, Track, TrackKind};

use super::ebml::{self, find};
use crate::codec::audio::{AAC_RATES, AudioFrame, aac_config};
use crate::codec::{opus, video};
use crate::cursor::label;
use crate::source::{Result, Source};

/// The timescale of video and subtitles. Audio uses its sample rate.
const TIMESCALE: u32 = 90_000;
/// Muxers strip a few bytes of header. More would be repeated in every sample of the output.
const MAX_STRIPPED: usize = 16;

pub(super) struct TrackBuilder {
    track: Track,
    /// How long a frame lasts, if the entry says so.
    frame_ticks: Option<u32>,
}

impl TrackBuilder {
    /// Nothing if the entry is not one of video, audio or subtitles.
    pub(super) fn new(entry: &[u8]) -> Option<Self> {
        let number = |path: &[u32]| find(entry, path).map(ebml::unsigned);
        let text = |id| find(entry, &[id]).map(label).filter(|text| !text.is_empty());
        let pixels = |id| number(&[ebml::VIDEO, id]).and_then(|value| value.try_into().ok()).unwrap_or(0);
        let kind = match number(&[ebml::TRACK_TYPE])? {
            1 => TrackKind::Video { width: pixels(ebml::PIXEL_WIDTH), height: pixels(ebml::PIXEL_HEIGHT) },
            2 => {
                let rate = find(entry, &[ebml::AUDIO, ebml::SAMPLING_FREQUENCY]).and_then(ebml::float);
                let channels = number(&[ebml::AUDIO, ebml::CHANNELS]).unwrap_or(1) as u16;
                TrackKind::Audio { sample_rate: rate.unwrap_or(8000.0) as u32, channels }
            }
            17 => TrackKind::Subtitle,
            _ => return None,
        };
        let name = text(ebml::CODEC_ID)?;
        let language =
            text(ebml::LANGUAGE_BCP47).or_else(|| text(ebml::LANGUAGE)).unwrap_or_else(|| "eng".to_owned());
        let mut track = Track {
            description: entry.to_vec(),
            language: Some(language).filter(|code| code != "und"),
            name: text(ebml::NAME),
            default: number(&[ebml::FLAG_DEFAULT]) != Some(0),
            ..Track::new(number(&[ebml::TRACK_NUMBER])?.try_into().ok()?, kind, codec(&name), TIMESCALE)
        };
        configure(&mut track, &name, find(entry, &[ebml::CODEC_PRIVATE]).unwrap_or_default());
        if let Some(encoding) = find(entry, &[ebml::CONTENT_ENCODINGS, ebml::CONTENT_ENCODING]) {
            match stripped_header(encoding) {
                Some(bytes) => track.stripped = bytes.to_vec(),
                None => track.codec = Codec::Other(format!("compressed or encrypted {}", track.codec)),
            }
        }
        if let TrackKind::Audio { sample_rate: rate @ 1.., .. } = track.kind {
            track.timescale = rate;
        }
        let ticks = |id| {
            number(&[id]).and_then(|nanos| TitleTime(nanos as i64).ticks(track.timescale).try_into().ok())
        };
        let frame_ticks: Option<u32> = ticks(ebml::DEFAULT_DURATION);
        let delay = ticks(ebml::CODEC_DELAY);
        track.edit_offset = -i64::from(delay.unwrap_or(0));
        Some(Self { track, frame_ticks: frame_ticks.filter(|ticks| *ticks > 0) })
    }

    pub(super) fn number(&self) -> u64 {
        self.track.id.into()
    }

    /// Adds the frames of one block, all with the block's time for now. Times are in nanoseconds.
    pub(super) fn add(&mut self, frames: &[(u64, u32)], time: i64, duration: Option<i64>, key: bool) {
        let ticks = |nanos| TitleTime(nanos).ticks(self.track.timescale).clamp(-1 << 60, 1 << 60);
        let each = duration.and_then(|nanos| u32::try_from(ticks(nanos) / frames.len() as i64).ok());
        let time = ticks(time);
        let duration = each.or(self.frame_ticks).unwrap_or(0);
        for (number, (offset, size)) in frames.iter().enumerate() {
            let key = !self.track.is_video() || key && number == 0;
            self.track.samples.push(Sample { key, ..Sample::whole(*offset, *size, time, duration) });
        }
    }

    /// The track, in a file whose times are rounded to `unit` nanoseconds.
    pub(super) fn finish(mut self, source: &mut Source, unit: u64) -> Result<Track> {
        let track = &mut self.track;
        let Some(first) = track.samples.iter().find(|sample| sample.key) else { return Ok(self.track) };
        let head = [&track.stripped[..], source.peek(first.offset, first.size.min(32) as usize)?].concat();
        let mut frame_ticks = self.frame_ticks;
        match (&track.codec, track.kind) {
            (Codec::Vp9, TrackKind::Video { width, height }) => {
                track.config =
                    video::vp9_config(&head, u32::from(width) * u32::from(height)).unwrap_or_default();
            }
            (Codec::Ac3 | Codec::Eac3 | Codec::Mp3 | Codec::Mp2, TrackKind::Audio { .. }) => {
                if let Some(frame) = AudioFrame::parse(&head) {
                    frame.describe(track);
                    frame_ticks = frame_ticks.or(Some(frame.length));
                }
            }
            _ => {}
        }
        if track.kind != TrackKind::Subtitle {
            spread_laces(&mut track.samples, frame_ticks);
        }
        if track.is_audio() {
            let usual = frame_ticks.or((track.codec == Codec::Aac).then_some(1024));
            let rounding = TitleTime(unit.min(10_000_000) as i64).ticks(track.timescale).unsigned_abs();
            usual.inspect(|ticks| undo_rounding(&mut track.samples, *ticks, rounding));
        }
        set_decode_times(track);
        Ok(self.track)
    }
}

fn codec(name: &str) -> Codec {
    match name {
        "V_MPEG4/ISO/AVC" => Codec::H264,
        "V_MPEGH/ISO/HEVC" => Codec::Hevc,
        "V_AV1" => Codec::Av1,
        "V_VP9" => Codec::Vp9,
        "V_MPEG1" | "V_MPEG2" => Codec::Mpeg2Video,
        "A_AC3" => Codec::Ac3,
        "A_EAC3" => Codec::Eac3,
        "A_MPEG/L3" => Codec::Mp3,
        "A_MPEG/L1" | "A_MPEG/L2" => Codec::Mp2,
        "A_OPUS" => Codec::Opus,
        "A_VORBIS" => Codec::Vorbis,
        "A_FLAC" => Codec::Flac,
        "S_TEXT/UTF8" | "S_TEXT/WEBVTT" => Codec::Text,
        "S_TEXT/ASS" | "S_TEXT/SSA" => Codec::Ass,
        "D_WEBVTT/SUBTITLES" | "D_WEBVTT/CAPTIONS" => Codec::WebmWebVtt,
        _ if name.starts_with("A_AAC") => Codec::Aac,
        _ if name.starts_with("A_PCM") => Codec::Pcm,
        _ => Codec::Other(name.split_once('_').map_or(name, |(_, rest)| rest).to_owned()),
    }
}

/// Sets the configuration that MP4 would have, from the entry's private data.
fn configure(track: &mut Track, name: &str, private: &[u8]) {
    match (&track.codec, track.kind) {
        (Codec::Opus, TrackKind::Audio { .. }) => {
            if let Some(head) = opus::OpusHead::parse(private) {
                track.kind = TrackKind::Audio { sample_rate: opus::RATE, channels: head.channels };
                track.config = head.config;
            }
        }
        (Codec::Flac, _) => track.config = crate::flac::config(private).unwrap_or_default(),
        // Old files name the profile in place of a configuration.
        (Codec::Aac, TrackKind::Audio { sample_rate, channels }) if private.is_empty() => {
            let object_type = if name.ends_with("MAIN") { 1 } else { 2 };
            let rate_index = AAC_RATES.iter().position(|rate| *rate == sample_rate);
            let config =
                rate_index.map(|index| aac_config(object_type, index as u32, channels.min(7).into()));
            track.config = config.unwrap_or_default();
        }
        (Codec::H264 | Codec::Hevc | Codec::Av1 | Codec::Aac, _) => track.config = private.to_vec(),
        _ => {}
    }
}

/// The bytes stripped from each frame, if header stripping is the only content encoding.
fn stripped_header(encoding: &[u8]) -> Option<&[u8]> {
    const HEADER_STRIPPING: u64 = 3;
    let compression = find(encoding, &[ebml::CONTENT_COMPRESSION])?;
    let algorithm = find(compression, &[ebml::COMPRESSION_ALGORITHM]).map(ebml::unsigned);
    let bytes = find(compression, &[ebml::COMPRESSION_SETTINGS]).unwrap_or_default();
    (algorithm == Some(HEADER_STRIPPING) && bytes.len() <= MAX_STRIPPED).then_some(bytes)
}

/// Gives each frame of a lace its own timestamp: by the default frame duration if there is one, or else evenly spaced
/// up to the next block.
fn spread_laces(samples: &mut [Sample], frame_ticks: Option<u32>) {
    let laced =
        |one: &Sample, next: &Sample| one.presentation == next.presentation && one.range().end == next.offset;
    let mut laces = samples.chunk_by_mut(laced).peekable();
    let mut step = 0;
    while let Some(lace) = laces.next() {
        let start = lace[0].presentation;
        let even = laces.peek().map(|next| (next[0].presentation - start) / lace.len() as i64);
        step = frame_ticks.or(even.and_then(|even| even.try_into().ok())).unwrap_or(step);
        for (number, sample) in (0..).zip(lace) {
            sample.presentation = start + number * i64::from(step);
        }
    }
}

/// Closes the gaps between audio frames that are due only to timestamp rounding, which would play as clicks.
fn undo_rounding(samples: &mut [Sample], frame_ticks: u32, rounding: u64) {
    for number in 1..samples.len() {
        let expected = samples[number - 1].presentation + i64::from(frame_ticks);
        if samples[number].presentation.abs_diff(expected) <= rounding {
            samples[number].presentation = expected;
        }
    }
}

/// Matroska stores only PTS. The same values, sorted, serve as DTS.
fn set_decode_times(track: &mut Track) {
    let mut times: Vec<i64> = track.samples.iter().map(|sample| sample.presentation).collect();
    times.sort_unstable();
    let is_video = track.is_video();
    let is_audio = track.is_audio();
    if !is_video && !is_audio {
        track.samples.sort_by_key(|cue| cue.presentation);
    }
    let mut step = 0;
    for (number, sample) in track.samples.iter_mut().enumerate() {
        sample.decode = times[number];
        let until_next = times.get(number + 1).and_then(|next| u32::try_from(next - times[number]).ok());
        step = until_next.unwrap_or(step);
        if is_audio {
            sample.presentation = sample.decode;
        }
        if sample.duration == 0 || is_audio && until_next.is_some() {
            sample.duration = step;
        }
    }
}
