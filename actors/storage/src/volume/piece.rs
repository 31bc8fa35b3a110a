//! The blocks of one object that one volume holds.

use std::fmt;

use cadmus_protocol::{BlockNo, BlockSize, ObjectId};

use super::guards::ReadHold;
use super::location::{BlockEntry, Location};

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
