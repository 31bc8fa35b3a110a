//! The entries of a journal, as they are stored.

use cadmus_protocol::index::{Container, Sample, Track};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(super) enum VersionedEntry {
    V1(JournalEntry),
}

/// What has been found since the entry before. Times are as the file has them.
#[derive(Serialize, Deserialize)]
pub(super) struct JournalEntry {
    pub(super) container: Container,
    /// How much of the stream has been seen.
    pub(super) size: u64,
    /// Present if it has changed.
    pub(super) preamble: Option<Vec<u8>>,
    pub(super) discontinuities: Vec<u64>,
    pub(super) tracks: Vec<TrackUpdate>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct TrackUpdate {
    /// Tracks are in the order of their keys.
    pub(super) key: u32,
    /// Present if it has changed.
    pub(super) header: Option<Track>,
    pub(super) timed_by_gaps: bool,
    pub(super) samples: Vec<SampleDelta>,
}

/// A sample as its differences from the one before, which are small numbers and so take few bytes.
#[derive(Serialize, Deserialize)]
pub(super) struct SampleDelta {
    offset: i64,
    size: u32,
    overhead: u32,
    decode: i64,
    delay: i64,
    duration: u32,
    key: bool,
    pub(super) unstamped: bool,
}

impl SampleDelta {
    pub(super) fn new(sample: &Sample, before: Option<&Sample>, unstamped: bool) -> Self {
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

    pub(super) fn unpack(&self, before: Option<&Sample>) -> Sample {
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
