//! A piece that is open for writing.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use cadmus_protocol::{BlockNo, BlockSize};

use super::LogicalZones;
use super::allocator::Allocator;
use super::extent::Extent;
use super::location::BlockEntry;

/// The most that is set aside at once for a piece that outgrows what was expected.
const LARGEST_EXTENSION: u64 = 64 << 20;

/// A sequence number, which orders the events of one volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SequenceNo(pub(super) u64);

/// The blocks written since a piece was opened, and the space set aside for more. No table names either.
#[derive(Debug)]
pub(super) struct UnsyncedPiece {
    pub(super) opened: SequenceNo,
    pub(super) block_size: BlockSize,
    set_aside: VecDeque<Extent>,
    written: BTreeMap<BlockNo, (SequenceNo, BlockEntry)>,
    placed: u64,
    last_end: Option<u64>,
    /// Whether it is synced as it grows, so that a short block will soon be replaced.
    growing: bool,
}

impl UnsyncedPiece {
    pub(super) fn new(opened: SequenceNo, block_size: BlockSize) -> Self {
        Self {
            opened,
            block_size,
            set_aside: Default::default(),
            written: Default::default(),
            placed: 0,
            last_end: None,
            growing: false,
        }
    }

    /// Makes sure that `length` bytes are set aside, and returns the highest end offset among them.
    pub(super) fn set_aside(
        &mut self,
        allocator: &mut Allocator,
        zones: LogicalZones,
        length: u64,
    ) -> Option<u64> {
        let lacking =
            |draft: &Self| length.saturating_sub(draft.set_aside.iter().map(|extent| extent.length).sum());
        let unit = self.block_size.size().0;
        if zones.are_several() && lacking(self) <= allocator.free() {
            let share = lacking(self) / unit / u64::from(zones.0.get()) * unit;
            self.set_aside
                .extend(zones.all(allocator.limit()).filter_map(|zone| allocator.take_within(&zone, share)));
        }
        self.set_aside.extend(allocator.take(lacking(self), unit)?);
        Some(self.set_aside.iter().map(|extent| extent.end()).max().unwrap_or(0))
    }

    pub(super) fn next_offset(&self) -> Option<u64> {
        self.set_aside.front().map(|extent| extent.offset).or(self.last_end)
    }

    /// Finds a place for a block, after the one before if it can.
    pub(super) fn place(&mut self, allocator: &mut Allocator, length: u64) -> Option<Extent> {
        // A short block will soon be replaced, so it goes elsewhere. Between full blocks it would leave a hole too
        // small for one.
        if self.growing
            && length < self.block_size.size().0
            && let Some(apart) = allocator.take(length, length)
        {
            return apart.first().copied();
        }
        if self.set_aside.iter().all(|extent| extent.length < length) {
            self.trim(allocator);
            self.set_aside = self.extension(allocator, length)?.into();
        }
        let index = self.set_aside.iter().position(|extent| extent.length >= length)?;
        Some(self.cut(index, length))
    }

    /// Finds a place for a block in `zone`, or anywhere once that is full.
    pub(super) fn place_in(
        &mut self,
        allocator: &mut Allocator,
        zone: &Range<u64>,
        length: u64,
    ) -> Option<Extent> {
        match self
            .set_aside
            .iter()
            .position(|extent| extent.length >= length && zone.contains(&extent.offset))
        {
            Some(index) => Some(self.cut(index, length)),
            None => allocator.take_within(zone, length).or_else(|| self.place(allocator, length)),
        }
    }

    fn cut(&mut self, index: usize, length: u64) -> Extent {
        let extent = self.set_aside[index].split_off_front(length);
        if self.set_aside[index].length == 0 {
            self.set_aside.remove(index);
        }
        self.placed += length;
        self.last_end = Some(extent.end());
        extent
    }

    /// Allocates half as much as has been placed so far, so that pieces that grow at the same time still get long
    /// extents.
    fn extension(&self, allocator: &mut Allocator, block: u64) -> Option<Vec<Extent>> {
        // Space that one piece may never use must not make the disk full for another.
        let wanted = (self.placed / 2).min(LARGEST_EXTENSION).min(allocator.free() / 8);
        let is_full_block = block == self.block_size.size().0;
        let generous = if is_full_block { (wanted - wanted % block).max(block) } else { block };
        [generous, block].into_iter().find_map(|length| {
            let adjoining = self.last_end.map(|offset| Extent { offset, length });
            match adjoining.filter(|extent| allocator.claim(*extent)) {
                Some(extent) => Some(vec![extent]),
                None => allocator.take(length, block),
            }
        })
    }

    /// Notes a finished write. Of two writes of one block, the one that was placed later stays.
    pub(super) fn record(&mut self, allocator: &mut Allocator, placed: SequenceNo, entry: BlockEntry) {
        if self.written.get(&entry.number()).is_some_and(|(other, _)| *other > placed) {
            allocator.release(entry.extent());
        } else if let Some((_, replaced)) = self.written.insert(entry.number(), (placed, entry)) {
            allocator.release(replaced.extent());
        }
    }

    /// Gives back what was set aside and not used, and returns what was written, in order of number.
    pub(super) fn close(mut self, allocator: &mut Allocator) -> Vec<BlockEntry> {
        self.trim(allocator);
        self.written.into_values().map(|(_, entry)| entry).collect()
    }

    /// Returns what was written, in order of number, and leaves the piece open.
    pub(super) fn take_written(&mut self) -> Vec<BlockEntry> {
        self.growing = true;
        std::mem::take(&mut self.written).into_values().map(|(_, entry)| entry).collect()
    }

    fn trim(&mut self, allocator: &mut Allocator) {
        self.set_aside.drain(..).for_each(|extent| allocator.release(extent));
    }
}
