//! Which parts of a volume are free.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::extent::{Extent, aligned_down};

/// A piece is split over holes at least this long before the file is grown for it.
const WORTHWHILE_HOLE: u64 = 1 << 20;

/// Free space: everything from `top` to `limit`, and the holes below `top`.
///
/// No two holes touch, and none touches `top`.
#[derive(Debug)]
pub(super) struct Allocator {
    start: u64,
    top: u64,
    limit: u64,
    /// Lengths by offset.
    holes: BTreeMap<u64, u64>,
    /// The same holes as (length, offset).
    by_length: BTreeSet<(u64, u64)>,
    in_holes: u64,
}

impl Allocator {
    /// An empty space from `start` on, with no limit yet.
    pub(super) fn new(start: u64) -> Self {
        Self {
            start,
            top: start,
            limit: aligned_down(u64::MAX),
            holes: Default::default(),
            by_length: Default::default(),
            in_holes: 0,
        }
    }

    /// Hands out nothing new beyond `limit`.
    pub(super) fn set_limit(&mut self, limit: u64) {
        self.limit = aligned_down(limit);
    }

    pub(super) fn limit(&self) -> u64 {
        self.limit
    }

    /// The end of the last extent in use.
    pub(super) fn top(&self) -> u64 {
        self.top
    }

    pub(super) fn used(&self) -> u64 {
        self.top - self.start - self.in_holes
    }

    pub(super) fn free(&self) -> u64 {
        self.in_holes + self.tail().length
    }

    /// Takes exactly `extent`, if all of it is free.
    pub(super) fn claim(&mut self, extent: Extent) -> bool {
        if extent.offset >= self.top {
            if extent.offset.checked_add(extent.length).is_none_or(|end| end > self.limit) {
                return false;
            }
            self.add_hole(self.top, extent.offset);
            self.top = extent.end();
            return true;
        }
        let Some(hole) = self.hole_from(extent.offset).filter(|hole| hole.end() >= extent.end()) else {
            return false;
        };
        self.remove_hole(hole);
        self.add_hole(hole.offset, extent.offset);
        self.add_hole(extent.end(), hole.end());
        true
    }

    /// Takes `length` bytes, or nothing. Each extent but the last is a whole number of `unit`s.
    pub(super) fn take(&mut self, mut length: u64, unit: u64) -> Option<Vec<Extent>> {
        if length > self.free() {
            return None;
        }
        let mut taken = Vec::new();
        while length > 0 {
            let Some(extent) = self.choose(length, unit).filter(|extent| self.claim(*extent)) else {
                taken.into_iter().for_each(|extent| self.release(extent));
                return None;
            };
            length -= extent.length;
            taken.push(extent);
        }
        Some(taken)
    }

    /// Takes the first `length` bytes in a row that are free within `zone`.
    pub(super) fn take_within(&mut self, zone: &Range<u64>, length: u64) -> Option<Extent> {
        let first = self.hole_from(zone.start).map_or(zone.start, |hole| hole.offset);
        let holes = self.holes.range(first..zone.end).map(|(&offset, &length)| Extent { offset, length });
        let found = holes.chain([self.tail()]).find_map(|free| {
            let extent = Extent { offset: free.offset.max(zone.start), length };
            (extent.end() <= free.end().min(zone.end)).then_some(extent)
        });
        found.filter(|extent| length > 0 && self.claim(*extent))
    }

    /// The tightest hole that holds everything; else a large hole, the tail, or any hole, in that order.
    fn choose(&self, length: u64, unit: u64) -> Option<Extent> {
        if let Some(&(_, offset)) = self.by_length.range((length, 0)..).next() {
            return Some(Extent { offset, length });
        }
        let largest = self.by_length.last().map(|&(length, offset)| Extent { offset, length });
        [largest.filter(|hole| hole.length >= WORTHWHILE_HOLE), Some(self.tail()), largest]
            .into_iter()
            .flatten()
            .map(|free| {
                let length = if free.length >= length { length } else { free.length - free.length % unit };
                Extent { length, ..free }
            })
            .find(|extent| extent.length > 0)
    }

    /// Gives back an extent that was taken, or a part of one.
    pub(super) fn release(&mut self, extent: Extent) {
        if extent.length == 0 {
            return;
        }
        let (mut start, mut end) = (extent.offset, extent.end());
        debug_assert!(end <= self.top && self.hole_from(end - 1).is_none_or(|hole| hole.end() <= start));
        if let Some(before) = self.hole_from(start).filter(|hole| hole.end() == start) {
            self.remove_hole(before);
            start = before.offset;
        }
        if let Some(after) = self.hole_from(end).filter(|hole| hole.offset == end) {
            self.remove_hole(after);
            end = after.end();
        }
        if end == self.top {
            self.top = start;
        } else {
            self.add_hole(start, end);
        }
    }

    fn tail(&self) -> Extent {
        Extent { offset: self.top, length: self.limit.saturating_sub(self.top) }
    }

    /// The last hole that starts at or before `offset`.
    fn hole_from(&self, offset: u64) -> Option<Extent> {
        self.holes.range(..=offset).next_back().map(|(&offset, &length)| Extent { offset, length })
    }

    fn add_hole(&mut self, start: u64, end: u64) {
        if start < end {
            self.holes.insert(start, end - start);
            self.by_length.insert((end - start, start));
            self.in_holes += end - start;
        }
    }

    fn remove_hole(&mut self, hole: Extent) {
        self.holes.remove(&hole.offset);
        self.by_length.remove(&(hole.length, hole.offset));
        self.in_holes -= hole.length;
    }
}
