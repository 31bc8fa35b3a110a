//! The blocks of one object that one volume holds.

use std::fmt;

use cadmus_protocol::{Block, BlockNo, BlockSize, ByteSize, Checksum, ObjectId};

use super::extent::{Extent, PAGE, aligned};
use super::guards::ReadHold;

/// The bits that hold a block's size, which is at most [`BlockSize::MAX`].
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

/// A piece as it was when it was loaded, at 16 bytes a block.
///
/// While it is held its blocks stay readable, even after they have been replaced or erased.
pub struct Piece {
    pub(super) hold: ReadHold,
    pub(super) block_size: BlockSize,
    /// In order of number.
    pub(super) entries: Box<[BlockEntry]>,
}

impl Piece {
    /// The object that it is a piece of.
    pub fn object(&self) -> ObjectId {
        self.hold.object
    }

    /// The object's striping unit.
    pub fn block_size(&self) -> BlockSize {
        self.block_size
    }

    /// Where `block` lies, if the piece has it.
    pub fn locate(&self, block: BlockNo) -> Option<Location> {
        let index = self.entries.binary_search_by_key(&block, BlockEntry::number).ok()?;
        Some(self.entries[index].location())
    }

    /// All its blocks, in order of number.
    pub fn blocks(&self) -> impl ExactSizeIterator<Item = (BlockNo, Location)> {
        self.blocks_after(None)
    }

    /// Those of its [`blocks`](Self::blocks) that come after `last`.
    pub(crate) fn blocks_after(
        &self,
        last: Option<BlockNo>,
    ) -> impl ExactSizeIterator<Item = (BlockNo, Location)> {
        let first = self.entries.partition_point(|entry| Some(entry.number()) <= last);
        self.entries[first..].iter().map(|entry| (entry.number(), entry.location()))
    }
}

impl fmt::Debug for Piece {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Piece").field("object", &self.object()).field("blocks", &self.entries.len()).finish()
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
