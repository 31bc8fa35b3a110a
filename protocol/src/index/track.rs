//! One track of a title, and its samples.

use std::ops::Range;
use std::time::Duration;

use derive_more::{Add, Display};
use serde::{Deserialize, Serialize};

use crate::{ByteSize, Timetable};

const NANOS: i128 = 1_000_000_000;

/// Nanoseconds from the start of a title. What is decoded only to prepare the first frame lies below zero.
#[derive(Clone, Copy, Debug, Default, Add, PartialEq, Eq, PartialOrd, Ord)]
pub struct TitleTime(pub i64);

impl TitleTime {
    /// The start of the title.
    pub const ZERO: Self = Self(0);

    /// The time since the start, or zero before it.
    pub fn since_start(self) -> Duration {
        self.since(Self::ZERO)
    }

    /// The time since `earlier`, or zero before it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).max(0) as u64)
    }

    /// The nearest count of ticks at `timescale` to a second.
    pub fn ticks(self, timescale: u32) -> i64 {
        saturate((i128::from(self.0) * i128::from(timescale) + NANOS / 2).div_euclid(NANOS))
    }
}

impl From<Duration> for TitleTime {
    fn from(time: Duration) -> Self {
        Self(time.as_nanos().try_into().unwrap_or(i64::MAX))
    }
}

fn saturate(value: i128) -> i64 {
    value.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

/// What a track holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TrackKind {
    /// Pictures.
    Video {
        /// In pixels, or zero if unknown.
        width: u16,
        /// In pixels, or zero if unknown.
        height: u16,
    },
    /// Sound.
    Audio {
        /// In hertz, or zero if unknown.
        sample_rate: u32,
        /// Zero if unknown.
        channels: u16,
    },
    /// Text or bitmaps to lay over the pictures.
    Subtitle,
}

/// How a track's samples are coded. It is stored, so new variants go at the end.
#[derive(Clone, Debug, Display, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Codec {
    /// Any other, by the name that its container gives it.
    #[display("{_0}")]
    Other(String),
    /// H.264, or AVC.
    #[display("H.264")]
    H264,
    /// H.265.
    #[display("HEVC")]
    Hevc,
    /// AV1.
    #[display("AV1")]
    Av1,
    /// VP9.
    #[display("VP9")]
    Vp9,
    /// MPEG-1 or MPEG-2 video.
    #[display("MPEG-2 video")]
    Mpeg2Video,
    /// AAC of any profile.
    #[display("AAC")]
    Aac,
    /// Dolby Digital.
    #[display("AC-3")]
    Ac3,
    /// Dolby Digital Plus.
    #[display("E-AC-3")]
    Eac3,
    /// MPEG audio, layer I or II.
    #[display("MP2")]
    Mp2,
    /// MPEG audio, layer III.
    #[display("MP3")]
    Mp3,
    /// Opus.
    Opus,
    /// Vorbis.
    Vorbis,
    /// FLAC.
    #[display("FLAC")]
    Flac,
    /// Uncompressed sound.
    #[display("PCM")]
    Pcm,
    /// Text with SubRip or WebVTT markup, one cue to a sample.
    #[display("text")]
    Text,
    /// SubStation Alpha events, as Matroska stores them.
    #[display("ASS")]
    Ass,
    /// 3GPP timed text.
    #[display("timed text")]
    TimedText,
    /// WebVTT cues in MP4 boxes.
    #[display("WebVTT")]
    BoxedWebVtt,
    /// WebVTT cues in WebM, each after a line for its identifier and one for its settings.
    #[display("WebVTT")]
    WebmWebVtt,
}

/// One frame of video, one packet of sound or one cue. Times are in its track's ticks, on the file's own clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sample {
    /// Where it starts in the file, with any header of its own.
    pub offset: u64,
    /// The number of coded bytes.
    pub size: u32,
    /// The number of the file's bytes that it is spread over: more than `size` where packet headers or other
    /// tracks come in between.
    pub span: u32,
    /// When it is decoded.
    pub decode: i64,
    /// When it is shown, and never before it is decoded.
    pub presentation: i64,
    /// How long it lasts.
    pub duration: u32,
    /// Whether decoding can start here.
    pub key: bool,
}

impl Sample {
    /// A key sample that is stored in one piece and shown as soon as it is decoded.
    pub fn whole(offset: u64, size: u32, time: i64, duration: u32) -> Self {
        Self { offset, size, span: size, decode: time, presentation: time, duration, key: true }
    }

    /// The bytes of the file that it is spread over.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.span.into())
    }

    /// When it stops being shown.
    pub fn end(&self) -> i64 {
        self.presentation.saturating_add(self.duration.into())
    }
}

/// One stream of samples.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Track {
    /// Its number in the container; in a transport stream, its packet identifier.
    pub id: u32,
    /// What it holds.
    pub kind: TrackKind,
    /// How that is coded.
    pub codec: Codec,
    /// The decoder's configuration as MP4 holds it: the body of `avcC`, `hvcC`, `av1C`, `vpcC`, `dac3`, `dec3`,
    /// `dOps` or `dfLa`, or an AudioSpecificConfig. Video in a transport stream has only the record's head.
    pub config: Vec<u8>,
    /// The container's own account of the track: an MP4 sample entry or a Matroska track entry.
    pub description: Vec<u8>,
    /// The MP4 matrix that turns or flips the picture, if the file has one.
    pub matrix: Option<[u32; 9]>,
    /// Bytes that the container took off the front of every sample.
    pub stripped: Vec<u8>,
    /// An ISO 639-2 or BCP 47 code.
    pub language: Option<String>,
    /// Its name, as the file gives it.
    pub name: Option<String>,
    /// Whether the file offers it as the one of its kind to play.
    pub default: bool,
    /// Ticks in a second.
    pub timescale: u32,
    /// The ticks to add to a sample's time to get the time in the title.
    pub edit_offset: i64,
    /// When it stops being shown, on the samples' clock. An edit list may put this before the last sample.
    pub end: i64,
    /// In Ogg, the rising ranges that hold none of its data: each of its page headers, and other tracks' pages.
    pub gaps: Vec<Range<u64>>,
    /// Its samples, in decode order. The stored form packs them apart from the rest.
    #[serde(skip)]
    pub samples: Vec<Sample>,
}

impl Track {
    /// A track with no samples yet.
    pub fn new(id: u32, kind: TrackKind, codec: Codec, timescale: u32) -> Self {
        Self {
            id,
            kind,
            codec,
            config: Vec::new(),
            description: Vec::new(),
            matrix: None,
            stripped: Vec::new(),
            language: None,
            name: None,
            default: true,
            timescale,
            edit_offset: 0,
            end: i64::MAX,
            gaps: Vec::new(),
            samples: Vec::new(),
        }
    }

    /// Whether it holds pictures.
    pub fn is_video(&self) -> bool {
        matches!(self.kind, TrackKind::Video { .. })
    }

    /// Whether it holds sound.
    pub fn is_audio(&self) -> bool {
        matches!(self.kind, TrackKind::Audio { .. })
    }

    /// The time in the title of `ticks` on the samples' clock.
    pub fn time(&self, ticks: i64) -> TitleTime {
        let ticks = i128::from(ticks) + i128::from(self.edit_offset);
        TitleTime(saturate((ticks * NANOS).div_euclid(self.timescale.max(1).into())))
    }

    pub(super) fn check(&self, file_size: ByteSize) -> Result<(), &'static str> {
        // Sums and differences of a few such times cannot overflow.
        const MAX_TICKS: u64 = 1 << 60;
        let limit = TitleTime::from(Timetable::MAX_DURATION).ticks(self.timescale).unsigned_abs();
        let in_range = |ticks: i64| {
            ticks.unsigned_abs() < MAX_TICKS && ticks.saturating_add(self.edit_offset).unsigned_abs() <= limit
        };
        let in_file = |sample: &Sample| {
            sample.size <= sample.span
                && sample.offset.checked_add(sample.span.into()).is_some_and(|end| end <= file_size.0)
        };
        let reorders =
            |sample: &Sample| (0..=i32::MAX.into()).contains(&(sample.presentation - sample.decode));
        if self.timescale == 0 {
            Err("has no timescale")
        } else if self.samples.is_empty() {
            Err("has no samples")
        } else if !self.samples.iter().all(in_file) {
            Err("has samples past the end of the file")
        } else if !in_range(self.end) || !self.samples.iter().all(|s| in_range(s.decode) && in_range(s.end()))
        {
            Err("lasts more than 10 days")
        } else if !self.samples.is_sorted_by_key(|sample| sample.decode) || !self.samples.iter().all(reorders)
        {
            Err("has times out of order")
        } else if !self.gaps.iter().flat_map(|gap| [gap.start, gap.end]).chain([file_size.0]).is_sorted() {
            Err("has pages out of order")
        } else {
            Ok(())
        }
    }
}
