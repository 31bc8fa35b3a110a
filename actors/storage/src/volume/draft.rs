//! A piece that is open for writing.

use std::collections::{BTreeMap, VecDeque};

use cadmus_protocol::{BlockNo, BlockSize};

use super::allocator::Allocator;
use super::extent::Extent;
use super::piece::Entry;

/// The most that is set aside at once for a piece that outgrows what was expected.
const LARGEST_EXTENSION: u64 = 64 << 20;

/// Orders the events of one volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(pub(super) u64);

/// The blocks written since a piece was opened, and the space set aside for more. No table names either.
#[derive(Debug)]
pub(super) struct Draft {
    pub(super) opened: Ticket,
    pub(super) block_size: BlockSize,
    set_aside: VecDeque<Extent>,
    written: BTreeMap<BlockNo, (Ticket, Entry)>,
    placed: u64,
    last_end: Option<u64>,
}

impl Draft {
    pub(super) fn new(opened: Ticket, block_size: BlockSize) -> Self {
        let (set_aside, written) = Default::default();
        Self { opened, block_size, set_aside, written, placed: 0, last_end: None }
    }

    /// Sees to it that `length` bytes are set aside, and returns the highest end among them.
    pub(super) fn set_aside(&mut self, allocator: &mut Allocator, length: u64) -> Option<u64> {
        let have: u64 = self.set_aside.iter().map(|extent| extent.length).sum();
        self.set_aside.extend(allocator.take(length.saturating_sub(have), self.block_size.size().0)?);
        Some(self.set_aside.iter().map(|extent| extent.end()).max().unwrap_or(0))
    }

    pub(super) fn next_offset(&self) -> Option<u64> {
        self.set_aside.front().map(|extent| extent.offset).or(self.last_end)
    }

    /// Finds a place for a block, after the one before if it can.
    pub(super) fn place(&mut self, allocator: &mut Allocator, length: u64) -> Option<Extent> {
        if self.set_aside.iter().all(|extent| extent.length < length) {
            self.trim(allocator);
            self.set_aside = self.extension(allocator, length)?.into();
        }
        let index = self.set_aside.iter().position(|extent| extent.length >= length)?;
        let extent = self.set_aside[index].split_off_front(length);
        if self.set_aside[index].length == 0 {
            self.set_aside.remove(index);
        }
        self.placed += length;
        self.last_end = Some(extent.end());
        Some(extent)
    }

    /// Takes half as much again as has been placed, so that pieces that grow side by side stay in long runs.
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
    pub(super) fn record(&mut self, allocator: &mut Allocator, placed: Ticket, entry: Entry) {
        if self.written.get(&entry.number()).is_some_and(|(other, _)| *other > placed) {
            allocator.release(entry.extent());
        } else if let Some((_, replaced)) = self.written.insert(entry.number(), (placed, entry)) {
            allocator.release(replaced.extent());
        }
    }

    /// Gives back what was set aside and not used, and returns what was written, in order of number.
    pub(super) fn close(mut self, allocator: &mut Allocator) -> Vec<Entry> {
        self.trim(allocator);
        self.written.into_values().map(|(_, entry)| entry).collect()
    }

    fn trim(&mut self, allocator: &mut Allocator) {
        self.set_aside.drain(..).for_each(|extent| allocator.release(extent));
    }
}
