//! Aligned byte ranges of a volume.

use std::ops::Range;

use cadmus_protocol::BlockSize;

/// Every extent starts and ends on a multiple of this.
pub(super) const PAGE: u64 = BlockSize::ALIGNMENT as u64;

/// A contiguous range of the data file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Extent {
    pub(super) offset: u64,
    pub(super) length: u64,
}

impl Extent {
    pub(super) fn end(self) -> u64 {
        self.offset + self.length
    }

    pub(super) fn range(self) -> Range<u64> {
        self.offset..self.end()
    }

    /// Removes the first `length` bytes and returns them.
    pub(super) fn split_off_front(&mut self, length: u64) -> Self {
        let front = Self { offset: self.offset, length };
        *self = Self { offset: front.end(), length: self.length - length };
        front
    }
}

/// The space that `size` bytes take.
pub(super) fn aligned(size: u64) -> u64 {
    size.checked_next_multiple_of(PAGE).unwrap_or(aligned_down(u64::MAX))
}

pub(super) fn aligned_down(size: u64) -> u64 {
    size - size % PAGE
}

/// Sorts extents that do not overlap, and joins those that touch.
pub(super) fn coalesce(extents: impl IntoIterator<Item = Extent>) -> Vec<Extent> {
    let mut extents: Vec<_> = extents.into_iter().collect();
    extents.sort_unstable();
    extents.dedup_by(|next, run| {
        let touches = run.end() == next.offset;
        if touches {
            run.length += next.length;
        }
        touches
    });
    extents
}

/// The parts of `extents` that are not in `kept`. Both are sorted.
pub(super) fn subtract(extents: &[Extent], kept: &[Extent]) -> Vec<Extent> {
    let mut rest = Vec::new();
    for extent in extents {
        let mut offset = extent.offset;
        let first = kept.partition_point(|keep| keep.end() <= offset);
        for keep in kept[first..].iter().take_while(|keep| keep.offset < extent.end()) {
            if offset < keep.offset {
                rest.push(Extent { offset, length: keep.offset - offset });
            }
            offset = keep.end();
        }
        if offset < extent.end() {
            rest.push(Extent { offset, length: extent.end() - offset });
        }
    }
    rest
}
