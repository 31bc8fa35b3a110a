//! Where a block lies in a volume.

use cadmus_protocol::{Block, BlockNo, ByteSize, Checksum};

use super::extent::{Extent, PAGE, aligned};

/// The bits that hold a block's size, which is at most [`BlockSize::MAX`](cadmus_protocol::BlockSize::MAX).
const SIZE_BITS: u32 = 22;

/// Where a block lies. It is always contiguous.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    /// Its offset in the volume.
    pub offset: u64,
    /// Its length.
    pub size: ByteSize,
    /// The checksum that its writer made.
    pub checksum: Checksum,
}

impl Location {
    pub(super) fn extent(self) -> Extent {
        Extent { offset: self.offset, length: aligned(self.size.0) }
    }
}

/// A block and its location, packed as in the tables: from the lowest bit, number, checksum, size and page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct BlockEntry(pub(super) u128);

impl BlockEntry {
    pub(super) fn new(block: &Block, offset: u64) -> Self {
        let place = (offset / PAGE) << SIZE_BITS | block.size().0;
        Self(u128::from(place) << 64 | u128::from(block.checksum.0) << 32 | u128::from(block.number.0))
    }

    pub(super) fn number(&self) -> BlockNo {
        BlockNo(self.0 as u32)
    }

    pub(super) fn location(&self) -> Location {
        let place = (self.0 >> 64) as u64;
        Location {
            offset: (place >> SIZE_BITS) * PAGE,
            size: ByteSize(place & ((1 << SIZE_BITS) - 1)),
            checksum: Checksum((self.0 >> 32) as u32),
        }
    }

    pub(super) fn extent(&self) -> Extent {
        self.location().extent()
    }
}
