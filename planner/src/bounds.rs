//! Closed forms, after Gemmell and after Mitra, for equal streams on one disk that does nothing else.

use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize, Error, Result};

use crate::DataSheet;

/// Streams on one disk, in sets that are as equal as can be and are swept one after the other with no pause.
#[derive(Clone, Copy, Debug)]
pub struct SortingSets {
    /// The disk.
    pub disk: DataSheet,
    /// The number of streams.
    pub streams: u32,
    /// The number of sets, from one to that of the streams.
    pub sets: u32,
    /// What each stream reads in a period.
    pub block: ByteSize,
    /// The seeks that a block takes: one if it is contiguous, as a storage server keeps it.
    pub seeks: u32,
}

impl SortingSets {
    /// The same sets, with the smallest block at which every stream can play at `rate`.
    pub fn at_rate(self, rate: BitRate) -> Result<Self> {
        let spare = 1.0 - f64::from(self.streams) * rate.0 as f64 / self.disk.rate().0 as f64;
        if spare <= 0.0 {
            return Err(Error::Invalid(format!(
                "the streams need all of the disk's {} or more, which leaves no time to seek",
                self.disk.rate()
            )));
        }
        let overhead = Self { block: ByteSize(0), ..self }.period().as_secs_f64();
        let block = (overhead / spare * rate.0 as f64 / 8.0).ceil().max(1.0);
        Ok(Self { block: ByteSize(block as u64), ..self })
    }

    fn time_for(&self, sweeps: u32, reads: u32) -> Duration {
        let disk = self.disk.profile();
        let read = disk.read_time(0, self.block).saturating_add(disk.access * self.seeks.saturating_sub(1));
        read.saturating_mul(reads).saturating_add(disk.stroke * sweeps.min(reads))
    }

    fn largest_set(&self) -> u32 {
        self.streams.div_ceil(self.sets.max(1))
    }

    /// The longest that all the sets take.
    pub fn period(&self) -> Duration {
        self.time_for(self.sets, self.streams)
    }

    /// The longest gap between two of a stream's blocks: it goes from first in its set to last.
    pub fn gap(&self) -> Duration {
        self.period().saturating_add(self.time_for(1, self.largest_set().saturating_sub(1)))
    }

    /// The longest wait of a stream whose set has just begun, until that set has ended again.
    pub fn worst_start(&self) -> Duration {
        self.period().saturating_add(self.time_for(1, self.largest_set()))
    }

    /// The highest rate at which every stream can play.
    pub fn rate(&self) -> BitRate {
        BitRate::of(self.block, self.period().max(Duration::from_nanos(1)))
    }

    /// The buffer that one stream needs if it has one to itself.
    ///
    /// A read that may seek more than once can be cut to the room that there is, which saves a block.
    pub fn buffer(&self) -> ByteSize {
        let whole_read = if self.seeks == 1 { self.block.0 } else { 0 };
        ByteSize(self.rate().size_in(self.gap()).0.saturating_add(whole_read))
    }

    /// The memory that all the streams need if they share it: a block each, and one more for each of one set.
    pub fn shared_memory(&self) -> ByteSize {
        ByteSize(self.block.0.saturating_mul(u64::from(self.streams) + u64::from(self.largest_set())))
    }
}

/// The size of a table in which each `block` of `capacity` has the number of the next, in whole bytes.
pub fn allocation_table(capacity: ByteSize, block: ByteSize) -> ByteSize {
    let entries = capacity.0.div_ceil(block.0.max(1));
    let entry = entries.saturating_sub(1).max(1).ilog2() / 8 + 1;
    ByteSize(entries.saturating_mul(entry.into()))
}

/// The blocks that pasting less than a block into a title must read, if each has to stay `percent` full in order to
/// play for a period. It writes at most one more. Blocks that must stay full give no bound.
pub fn paste_reads(percent: u8) -> Option<u8> {
    (percent < 100).then(|| percent.div_ceil(100 - percent))
}
