//! Indexing a stream as it arrives.
//!
//! An [`Indexer`] turns MPEG-TS or MP4 into a *journal*, which only ever grows and of which any beginning is usable.
//! A [`Replay`] of the whole journal gives the index that [`inspect`](crate::inspect()) gives for the file.
//!
//! A journal is a row of entries, each after its length in four little-endian bytes.

mod indexer;
mod replay;

use cadmus_protocol::index::{Container, Sample, Track};
use serde::{Deserialize, Serialize};

pub use self::indexer::Indexer;
pub use self::replay::Replay;

#[derive(Serialize, Deserialize)]
enum VersionedEntry {
    V1(JournalEntry),
}

/// What has been found since the entry before. Times are as the file has them.
#[derive(Serialize, Deserialize)]
struct JournalEntry {
    container: Container,
    /// How much of the stream has been seen.
    size: u64,
    /// Present if it has changed.
    preamble: Option<Vec<u8>>,
    discontinuities: Vec<u64>,
    tracks: Vec<TrackUpdate>,
}

#[derive(Serialize, Deserialize)]
struct TrackUpdate {
    /// Tracks are in the order of their keys.
    key: u32,
    /// Present if it has changed.
    header: Option<Track>,
    timed_by_gaps: bool,
    samples: Vec<SampleDelta>,
}

/// A sample as its differences from the one before, which are small numbers and so take few bytes.
#[derive(Serialize, Deserialize)]
struct SampleDelta {
    offset: i64,
    size: u32,
    overhead: u32,
    decode: i64,
    delay: i64,
    duration: u32,
    key: bool,
    unstamped: bool,
}

impl SampleDelta {
    fn new(sample: &Sample, before: Option<&Sample>, unstamped: bool) -> Self {
        let (offset, decode) = before.map_or((0, 0), |before| (before.offset, before.decode));
        Self {
            offset: sample.offset.wrapping_sub(offset) as i64,
            size: sample.size,
            overhead: sample.span.wrapping_sub(sample.size),
            decode: sample.decode.wrapping_sub(decode),
            delay: sample.presentation.wrapping_sub(sample.decode),
            duration: sample.duration,
            key: sample.key,
            unstamped,
        }
    }

    fn unpack(&self, before: Option<&Sample>) -> Sample {
        let (offset, decode) = before.map_or((0, 0), |before| (before.offset, before.decode));
        let decode = decode.wrapping_add(self.decode);
        Sample {
            offset: offset.wrapping_add_signed(self.offset),
            size: self.size,
            span: self.size.wrapping_add(self.overhead),
            decode,
            presentation: decode.wrapping_add(self.delay),
            duration: self.duration,
            key: self.key,
        }
    }
}

/// A track that a parser is adding samples to. The journal takes them out, all but the last that it has written.
pub(crate) struct GrowingTrack<'a> {
    pub(crate) key: u32,
    pub(crate) track: &'a mut Track,
    /// The places of the samples whose times must be worked out from their neighbours.
    pub(crate) unstamped: Option<&'a mut Vec<usize>>,
    /// Whether each sample lasts until the next, having no duration of its own.
    pub(crate) timed_by_gaps: bool,
    /// Whether the last sample may still get longer.
    pub(crate) is_open: bool,
}
