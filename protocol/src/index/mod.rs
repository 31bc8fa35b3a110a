//! The video index: where each sample of a title lies in its file, and when it plays.
//!
//! An index holds times and not cycles, so it outlives a change of the cycle length.

mod stored;
mod track;

use std::time::Duration;

use derive_more::Display;
use serde::{Deserialize, Serialize};

pub use track::{Codec, Sample, TitleTime, Track, TrackKind};

use crate::{ByteSize, Error, Result, TimedBytes};

/// How a file wraps its samples. It is stored, so new variants go at the end.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Container {
    /// The ISO base media format, fragmented or not.
    #[display("MP4")]
    Mp4,
    /// Its QuickTime ancestor.
    #[display("MOV")]
    QuickTime,
    /// An MPEG transport stream of 188-byte packets.
    #[display("MPEG-TS")]
    Transport,
    /// A transport stream with four more bytes before each packet, as camcorders and Blu-ray discs have it.
    #[display("M2TS")]
    TimedTransport,
    /// Matroska.
    Matroska,
    /// The subset of Matroska that browsers play.
    WebM,
    /// Bare audio frames, one after the other: MP3, AAC in ADTS, or AC-3.
    #[display("raw audio")]
    Elementary,
    /// Native FLAC.
    #[display("FLAC")]
    Flac,
    /// Ogg.
    Ogg,
    /// RIFF WAVE, or its 64-bit form.
    #[display("WAV")]
    Wave,
    /// AVI.
    #[display("AVI")]
    Avi,
    /// Flash video.
    #[display("FLV")]
    Flv,
    /// An MPEG program stream.
    #[display("MPEG-PS")]
    Program,
}

impl Container {
    /// Whether it is made of MP4's boxes.
    pub fn is_mp4(self) -> bool {
        matches!(self, Self::Mp4 | Self::QuickTime)
    }

    /// Whether it is made of transport packets.
    pub fn is_transport(self) -> bool {
        matches!(self, Self::Transport | Self::TimedTransport)
    }

    /// Whether it is made of Matroska's elements.
    pub fn is_matroska(self) -> bool {
        matches!(self, Self::Matroska | Self::WebM)
    }
}

/// The tracks and samples of one title.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VideoIndex {
    /// The format of the file.
    pub container: Container,
    /// The length of the file.
    pub size: ByteSize,
    /// What a decoder must read before it can join the file in the middle, such as a transport stream's
    /// program tables. Empty where the tracks say it all.
    pub preamble: Vec<u8>,
    /// The rising offsets at which the file's own clock jumps. Sample times run on across them.
    pub discontinuities: Vec<u64>,
    /// The video, audio and subtitle tracks, in the file's order.
    pub tracks: Vec<Track>,
}

/// A sample at which decoding can start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyFrame {
    /// Its place among the samples of the [lead track](VideoIndex::lead).
    pub number: usize,
    /// Where it starts in the file.
    pub offset: u64,
    /// When it is shown.
    pub time: Duration,
}

impl VideoIndex {
    /// The most samples in one index, which then takes 320 MiB of memory.
    pub const MAX_SAMPLES: usize = 1 << 23;
    /// The most tracks in one index.
    pub const MAX_TRACKS: usize = 128;

    /// The index of a file that has no preamble and a steady clock.
    pub fn new(container: Container, size: ByteSize, tracks: Vec<Track>) -> Self {
        Self { container, size, preamble: Vec::new(), discontinuities: Vec::new(), tracks }
    }

    /// The video and audio tracks.
    pub fn timed_tracks(&self) -> impl Iterator<Item = &Track> {
        self.tracks.iter().filter(|track| track.kind != TrackKind::Subtitle)
    }

    /// The track that seeks and cuts follow: the first video track, or else the first audio track.
    pub fn lead(&self) -> Option<&Track> {
        self.timed_tracks().min_by_key(|track| !track.is_video())
    }

    /// The playing time.
    pub fn duration(&self) -> Duration {
        self.tracks.iter().map(|track| track.time(track.end).since_start()).max().unwrap_or_default()
    }

    /// When each run of bytes is needed, track by track.
    ///
    /// Only video and audio samples are listed. A [`Timetable`](crate::Timetable) makes all other bytes due
    /// with the samples after them, which is right for headers and for an index at the front. Subtitles are
    /// left out because muxers put them anywhere, and one at the far end would make the whole file due at once.
    pub fn runs(&self) -> impl Iterator<Item = TimedBytes> {
        self.timed_tracks().flat_map(|track| {
            track.samples.iter().map(|sample| TimedBytes {
                offset: sample.offset,
                size: ByteSize(sample.span.into()),
                due: track.time(sample.decode.min(track.end)).since_start(),
            })
        })
    }

    /// The last key frame that is shown at or before `time`, or else the first one.
    pub fn key_frame_at(&self, time: Duration) -> Option<KeyFrame> {
        let track = self.lead()?;
        let time = TitleTime::from(time);
        let decoded = track.samples.partition_point(|sample| track.time(sample.decode) <= time);
        let number = track.samples[..decoded]
            .iter()
            .rposition(|sample| sample.key && track.time(sample.presentation) <= time)
            .or_else(|| track.samples.iter().position(|sample| sample.key))?;
        let sample = &track.samples[number];
        Some(KeyFrame { number, offset: sample.offset, time: track.time(sample.presentation).since_start() })
    }

    /// About how much memory the index takes, for caches.
    pub fn memory(&self) -> ByteSize {
        let track = |track: &Track| {
            size_of_val(&track.samples[..])
                + size_of_val(&track.gaps[..])
                + track.config.len()
                + track.description.len()
        };
        ByteSize((self.preamble.len() + self.tracks.iter().map(track).sum::<usize>()) as u64)
    }

    /// Checks what users of an index rely on: samples lie within the file and are in decode order, and times
    /// are in range. Indexers and [`decode`](Self::decode) give only indexes that pass.
    pub fn check(&self) -> Result<()> {
        if self.lead().is_none() {
            return Err(Error::invalid("it has no video or audio samples"));
        }
        let samples = || self.tracks.iter().flat_map(|track| &track.samples);
        if self.tracks.len() > Self::MAX_TRACKS || samples().count() > Self::MAX_SAMPLES {
            return Err(Error::Invalid(format!(
                "it has more than {} tracks or {} samples",
                Self::MAX_TRACKS,
                Self::MAX_SAMPLES
            )));
        }
        for track in &self.tracks {
            track.check(self.size).map_err(|cause| Error::Invalid(format!("track {} {cause}", track.id)))?;
        }
        if samples().map(|sample| u64::from(sample.size)).sum::<u64>() > self.size.0 {
            return Err(Error::invalid("its samples add up to more than the file"));
        }
        if !self.discontinuities.is_sorted() || self.discontinuities.last() > Some(&self.size.0) {
            return Err(Error::invalid("its discontinuities are out of order"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten seconds at ten frames a second, with a key frame every two, each shown 0.2 s after it is decoded.
    pub(super) fn ten_seconds() -> VideoIndex {
        let mut track = Track::new(1, TrackKind::Video { width: 64, height: 48 }, Codec::H264, 10);
        track.samples = (0..100)
            .map(|frame| Sample {
                presentation: frame + 2,
                key: frame % 20 == 0,
                ..Sample::whole(500 + frame as u64 * 1000, 1000, frame, 1)
            })
            .collect();
        (track.edit_offset, track.end) = (-2, 102);
        VideoIndex::new(Container::Mp4, ByteSize(100_500), vec![track])
    }

    #[test]
    fn runs_are_due_at_their_decode_times_and_never_before_zero() {
        let due: Vec<_> = ten_seconds().runs().take(5).map(|run| run.due.as_millis()).collect();
        assert_eq!(due, [0, 0, 0, 100, 200]);
        assert_eq!(ten_seconds().duration(), Duration::from_secs(10));
    }

    #[test]
    fn a_seek_finds_the_key_frame_shown_at_or_before_the_time() {
        let number = |millis| ten_seconds().key_frame_at(Duration::from_millis(millis)).unwrap().number;
        assert_eq!([0, 1999, 2000, 5000, 99_000].map(number), [0, 0, 20, 40, 80]);
    }

    #[test]
    fn a_sample_outside_the_file_is_named() {
        let index = VideoIndex { size: ByteSize(100_499), ..ten_seconds() };
        assert_eq!(index.check().unwrap_err().to_string(), "track 1 has samples past the end of the file");
    }
}
