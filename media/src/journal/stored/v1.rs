//! Version 1 of a journal's entries.

use cadmus_protocol::index::{Container, Sample, Track};
use serde::{Deserialize, Serialize};

/// What has been found since the entry before. Times are as the file has them.
#[derive(Serialize, Deserialize)]
pub(crate) struct JournalEntry {
    pub(crate) container: Container,
    /// How much of the stream has been seen.
    pub(crate) size: u64,
    /// Present if it has changed.
    pub(crate) preamble: Option<Vec<u8>>,
    pub(crate) discontinuities: Vec<u64>,
    pub(crate) tracks: Vec<TrackUpdate>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct TrackUpdate {
    /// Tracks are in the order of their keys.
    pub(crate) key: u32,
    /// Present if it has changed.
    pub(crate) header: Option<Track>,
    pub(crate) timed_by_gaps: bool,
    pub(crate) samples: Vec<SampleDelta>,
}

/// A sample as its differences from the one before, which are small numbers and so take few bytes.
#[derive(Serialize, Deserialize)]
pub(crate) struct SampleDelta {
    offset: i64,
    size: u32,
    overhead: u32,
    decode: i64,
    delay: i64,
    duration: u32,
    key: bool,
    pub(crate) unstamped: bool,
}

impl SampleDelta {
    pub(crate) fn new(sample: &Sample, before: Option<&Sample>, unstamped: bool) -> Self {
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

    pub(crate) fn unpack(&self, before: Option<&Sample>) -> Sample {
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
