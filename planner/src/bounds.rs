//! What sorting sets need in closed form, after Gemmell and after Mitra, for one disk with equal streams.

use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize};
use cadmus_storage::DiskProfile;

/// Streams on one disk, in equal sets that are swept one after the other with no pause.
#[derive(Clone, Copy, Debug)]
pub struct SortingSets<'a> {
    /// The disk, as admission prices it.
    pub disk: &'a DiskProfile,
    /// The number of sets.
    pub sets: u32,
    /// The streams in each.
    pub streams_in_set: u32,
    /// What each stream reads in a period.
    pub block: ByteSize,
}

impl SortingSets<'_> {
    fn sweep(&self, reads: u32) -> Duration {
        if reads == 0 {
            Duration::ZERO
        } else {
            self.disk.stroke + self.disk.read_time(0, self.block) * reads
        }
    }

    /// The longest that all the sets take.
    pub fn period(&self) -> Duration {
        self.sweep(self.streams_in_set) * self.sets
    }

    /// The longest gap between two of a stream's blocks: it goes from first in its set to last.
    pub fn gap(&self) -> Duration {
        self.period() + self.sweep(self.streams_in_set.saturating_sub(1))
    }

    /// The longest wait of a stream whose set has just begun, until that set has ended again.
    pub fn worst_start(&self) -> Duration {
        self.period() + self.sweep(self.streams_in_set)
    }

    /// The highest rate at which every stream can play.
    pub fn rate(&self) -> BitRate {
        BitRate::of(self.block, self.period().max(Duration::from_micros(1)))
    }

    /// The buffer that one stream needs if it has one to itself.
    pub fn buffer(&self) -> ByteSize {
        self.rate().size_in(self.gap()) + self.block
    }

    /// The memory that all the streams need if they share it: a block each, and one more for each of one set.
    pub fn shared_memory(&self) -> ByteSize {
        ByteSize(self.block.0 * u64::from(self.streams_in_set) * u64::from(self.sets + 1))
    }
}
