//! The use of each part of a volume: by open pieces, by readers of stored ones, or free. No I/O happens here.

use std::collections::{BTreeMap, BTreeSet, VecDeque, btree_map};
use std::sync::{Arc, Weak};

use cadmus_protocol::{Block, BlockNo, BlockSize, ByteSize, Error, ObjectId, Result, ServerId};

use super::LogicalZones;
use super::allocator::Allocator;
use super::extent::{Extent, aligned};
use super::location::BlockEntry;
use super::piece::Piece;
use super::unsynced::{SequenceNo, UnsyncedPiece};

/// The state of a volume that is kept in memory only.
#[derive(Debug)]
pub(super) struct SpaceMap {
    server: ServerId,
    pub(super) allocator: Allocator,
    zones: LogicalZones,
    /// How far the data file is known to reach. Nothing is written beyond.
    pub(super) file_end: u64,
    last_sequence: SequenceNo,
    drafts: BTreeMap<ObjectId, UnsyncedPiece>,
    readers: BTreeMap<ObjectId, Readers>,
    last_failed_flush: SequenceNo,
}

/// The holders of one object's pieces, old and current.
#[derive(Debug, Default)]
struct Readers {
    holds: BTreeSet<SequenceNo>,
    current: Weak<Piece>,
    last_change: SequenceNo,
    /// Extents that the tables no longer refer to, oldest first. Each is freed once every earlier hold has gone.
    retired: VecDeque<(SequenceNo, Vec<Extent>)>,
}

/// Where a block is to be written.
#[derive(Clone, Copy, Debug)]
pub(super) struct BlockPlacement {
    pub(super) extent: Extent,
    sequence: SequenceNo,
}

/// What a piece held when it was closed for its sync.
#[derive(Debug)]
pub(super) struct Closed {
    pub(super) opened: SequenceNo,
    pub(super) block_size: BlockSize,
    pub(super) entries: Vec<BlockEntry>,
}

impl SpaceMap {
    pub(super) fn new(server: ServerId, allocator: Allocator, zones: LogicalZones, file_end: u64) -> Self {
        Self {
            server,
            allocator,
            zones,
            file_end,
            last_sequence: SequenceNo::default(),
            drafts: BTreeMap::new(),
            readers: BTreeMap::new(),
            last_failed_flush: SequenceNo::default(),
        }
    }

    fn next_sequence(&mut self) -> SequenceNo {
        self.last_sequence.0 += 1;
        self.last_sequence
    }

    /// Opens a piece for writing, and says whether it was closed until now.
    pub(super) fn open(&mut self, object: ObjectId, block_size: BlockSize) -> Result<bool> {
        let sequence = self.next_sequence();
        match self.drafts.entry(object) {
            btree_map::Entry::Occupied(draft) => {
                check_block_size(object, draft.get().block_size, block_size).map(|()| false)
            }
            btree_map::Entry::Vacant(vacancy) => {
                vacancy.insert(UnsyncedPiece::new(sequence, block_size));
                Ok(true)
            }
        }
    }

    /// Sets `expected` aside for an open piece, and returns how far the file must reach for it.
    pub(super) fn set_aside(&mut self, object: ObjectId, expected: ByteSize) -> Result<u64> {
        let draft = self.drafts.get_mut(&object).ok_or_else(|| not_open(self.server, object))?;
        draft
            .set_aside(&mut self.allocator, self.zones, aligned(expected.0))
            .ok_or(Error::DiskFull(self.server))
    }

    pub(super) fn next_offset(&self, object: ObjectId) -> u64 {
        self.drafts.get(&object).and_then(UnsyncedPiece::next_offset).unwrap_or(self.allocator.top())
    }

    /// Takes a place for `block`. The caller owns it until [`record`](Self::record) succeeds.
    pub(super) fn place(&mut self, object: ObjectId, block: &Block) -> Result<BlockPlacement> {
        let sequence = self.next_sequence();
        let draft = self.drafts.get_mut(&object).ok_or_else(|| not_open(self.server, object))?;
        let number = block.number;
        let size = block.size().0;
        let most = draft.block_size.size().0;
        if !(1..=most).contains(&size) {
            return Err(Error::Invalid(format!(
                "block {number} of {object} has {size} bytes, not 1 to {most}"
            )));
        }
        if number.0 >= BlockNo::LIMIT {
            return Err(Error::Invalid(format!("an object has at most {} blocks", BlockNo::LIMIT)));
        }
        let extent = if self.zones.are_several() {
            let zone = self.zones.of(object, number, self.allocator.limit());
            draft.place_in(&mut self.allocator, &zone, aligned(size))
        } else {
            draft.place(&mut self.allocator, aligned(size))
        };
        Ok(BlockPlacement { extent: extent.ok_or(Error::DiskFull(self.server))?, sequence })
    }

    /// Adds a written block to its piece, unless that has been closed since the block was placed.
    pub(super) fn record(
        &mut self,
        object: ObjectId,
        placement: BlockPlacement,
        block: &Block,
    ) -> Result<()> {
        let draft = self.drafts.get_mut(&object).filter(|draft| draft.opened < placement.sequence);
        let draft = draft.ok_or_else(|| not_open(self.server, object))?;
        draft.record(
            &mut self.allocator,
            placement.sequence,
            BlockEntry::new(block, placement.extent.offset),
        );
        Ok(())
    }

    /// Closes a piece. The caller owns the extents of its blocks.
    pub(super) fn close(&mut self, object: ObjectId) -> Result<Closed> {
        let draft = self.drafts.remove(&object).ok_or_else(|| not_open(self.server, object))?;
        let opened = draft.opened;
        let block_size = draft.block_size;
        Ok(Closed { opened, block_size, entries: draft.close(&mut self.allocator) })
    }

    /// Takes the blocks that were written to a piece, which counts as opened now. The caller owns their extents.
    pub(super) fn renew(&mut self, object: ObjectId) -> Result<Closed> {
        let sequence = self.next_sequence();
        let draft = self.drafts.get_mut(&object).ok_or_else(|| not_open(self.server, object))?;
        let opened = std::mem::replace(&mut draft.opened, sequence);
        Ok(Closed { opened, block_size: draft.block_size, entries: draft.take_written() })
    }

    /// Closes a piece, if it is open, and frees what was written to it.
    pub(super) fn discard(&mut self, object: ObjectId) {
        if let Ok(closed) = self.close(object) {
            self.release(closed.entries.iter().map(BlockEntry::extent));
        }
    }

    pub(super) fn release(&mut self, extents: impl IntoIterator<Item = Extent>) {
        extents.into_iter().for_each(|extent| self.allocator.release(extent));
    }

    /// The kernel reports a write-back error once, to the next flush, so the lost writes may belong to any open piece.
    pub(super) fn note_failed_flush(&mut self) {
        self.last_failed_flush = self.next_sequence();
    }

    pub(super) fn flush_has_failed_since(&self, opened: SequenceNo) -> bool {
        self.last_failed_flush > opened
    }

    /// The current piece of `object`, if someone holds it.
    pub(super) fn shared(&self, object: ObjectId) -> Weak<Piece> {
        self.readers.get(&object).map_or_else(Weak::new, |readers| readers.current.clone())
    }

    /// Prevents reuse of any extent that the tables give `object`, now or later, until
    /// [`release_hold`](Self::release_hold).
    pub(super) fn hold(&mut self, object: ObjectId) -> SequenceNo {
        let sequence = self.next_sequence();
        self.readers.entry(object).or_default().holds.insert(sequence);
        sequence
    }

    /// Offers a piece that was loaded under `hold` to later readers, unless it may be out of date.
    pub(super) fn share(&mut self, object: ObjectId, hold: SequenceNo, piece: &Arc<Piece>) {
        if let Some(readers) = self.readers.get_mut(&object).filter(|readers| readers.last_change < hold) {
            readers.current = Arc::downgrade(piece);
        }
    }

    pub(super) fn release_hold(&mut self, object: ObjectId, hold: SequenceNo) {
        let Some(readers) = self.readers.get_mut(&object) else { return };
        readers.holds.remove(&hold);
        let oldest = readers.holds.first().copied();
        while let Some((_, extents)) =
            readers.retired.pop_front_if(|(at, _)| oldest.is_none_or(|old| *at < old))
        {
            extents.into_iter().for_each(|extent| self.allocator.release(extent));
        }
        if oldest.is_none() {
            self.readers.remove(&object);
        }
    }

    /// Notes that the tables of `object` have changed and no longer name `unnamed`.
    pub(super) fn retire(&mut self, object: ObjectId, unnamed: Vec<Extent>) {
        let sequence = self.next_sequence();
        let Some(readers) = self.readers.get_mut(&object) else { return self.release(unnamed) };
        readers.current = Weak::new();
        readers.last_change = sequence;
        if !unnamed.is_empty() {
            readers.retired.push_back((sequence, unnamed));
        }
    }
}

pub(super) fn check_block_size(object: ObjectId, has: BlockSize, given: BlockSize) -> Result<()> {
    if has == given {
        return Ok(());
    }
    Err(Error::Invalid(format!("{object} has blocks of {} bytes, not {}", has.get(), given.get())))
}

fn not_open(server: ServerId, object: ObjectId) -> Error {
    Error::Invalid(format!("{object} is not open for writing on {server}"))
}
