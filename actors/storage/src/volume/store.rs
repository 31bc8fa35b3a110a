//! The order in which data and tables are made durable. Every call blocks.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cadmus_protocol::{BlockNo, Error, ObjectId, Result};

use super::data::DataFile;
use super::extent::{Extent, coalesce, subtract};
use super::hardware::Hardware;
use super::header::Header;
use super::lease::Lease;
use super::ledger::{Closed, check_block_size};
use super::piece::{Entry, Piece};
use super::tables::{Omitted, Record, Tables};

/// A mounted volume. Calls that change the tables must not overlap.
#[derive(Debug)]
pub(super) struct Store {
    pub(super) header: Header,
    pub(super) hardware: Hardware,
    pub(super) data: DataFile,
    pub(super) tables: Tables,
    doubt: Mutex<Option<Doubt>>,
}

/// A commit that failed, and so may or may not be on the disk.
#[derive(Clone, Debug)]
struct Doubt {
    object: ObjectId,
    /// What the stretches that it covers have in either case. None of it is reused until the tables say which.
    extents: Vec<Extent>,
}

impl Store {
    pub(super) fn new(header: Header, hardware: Hardware, data: DataFile, tables: Tables) -> Self {
        Self { header, hardware, data, tables, doubt: Mutex::new(None) }
    }

    /// What a failure of the medium is to the volume's user.
    pub(super) fn failure(&self, error: io::Error) -> Error {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Error::DiskFull(self.header.server)
            }
            _ => Error::Disk { server: self.header.server, cause: error.to_string() },
        }
    }

    pub(super) fn missing(&self, object: ObjectId) -> Error {
        Error::MissingPiece { server: self.header.server, object }
    }

    pub(super) fn shared_piece(&self, object: ObjectId) -> Option<Arc<Piece>> {
        self.data.ledger.lock().shared(object).upgrade()
    }

    pub(super) fn load_piece(&self, object: ObjectId) -> Result<Arc<Piece>> {
        if let Some(piece) = self.shared_piece(object) {
            return Ok(piece);
        }
        // The hold comes first, so that a commit that overtakes the lookup cannot free what it finds.
        let hold = self.data.ledger.hold(object);
        let record = self.record(object, BlockNo(0))?.ok_or_else(|| self.missing(object))?;
        let piece = Arc::new(Piece { hold, block_size: record.block_size, entries: record.entries.into() });
        self.data.ledger.lock().share(object, piece.hold.ticket, &piece);
        Ok(piece)
    }

    /// The part of a piece that lies around `block`.
    pub(super) fn load_around(&self, object: ObjectId, block: BlockNo) -> Result<Arc<Piece>> {
        let (hold, failure) = (self.data.ledger.hold(object), |error| self.failure(error));
        let block_size =
            self.tables.block_size(object).map_err(failure)?.ok_or_else(|| self.missing(object))?;
        let entries = self.tables.stretch(object, block).map_err(failure)?.into();
        Ok(Arc::new(Piece { hold, block_size, entries }))
    }

    /// Makes the blocks of a closed piece durable and then names them. Returns the piece's number of blocks.
    pub(super) fn commit(
        &self,
        object: ObjectId,
        new: Closed,
        space: Lease,
        label: Option<Vec<u8>>,
    ) -> Result<u32> {
        self.settle()?;
        if !new.entries.is_empty() {
            self.data.flush().map_err(|error| self.failure(error))?;
            if self.data.ledger.lock().flush_has_failed_since(new.opened) {
                return Err(self.failure(io::Error::other("writes were lost while the piece was open")));
            }
        }
        let (block_size, omitted) = (new.block_size, Omitted::default());
        let empty = Record { block_size, label: Vec::new(), omitted, entries: Vec::new() };
        let first_changed = new.entries.first().map_or(BlockNo(u32::MAX), Entry::number);
        let old = self.record(object, first_changed)?.unwrap_or(empty);
        check_block_size(object, old.block_size, new.block_size)?;

        let either = coalesce(old.extents().into_iter().chain(space.hand_on()));
        // The sort is stable, so of two blocks with one number the new one comes first and stays.
        let mut entries = [new.entries, old.entries].concat();
        entries.sort_by_key(Entry::number);
        entries.dedup_by_key(|entry| entry.number());
        let record = Record { block_size, label: label.unwrap_or(old.label), omitted: old.omitted, entries };
        self.replace(object, Some(&record), either)?;
        Ok(record.block_count())
    }

    pub(super) fn erase(&self, object: ObjectId) -> Result<()> {
        self.settle()?;
        self.record(object, BlockNo(0))?.map_or(Ok(()), |old| self.replace(object, None, old.extents()))
    }

    /// Commits `record`, and retires those of `extents` that it does not name.
    fn replace(&self, object: ObjectId, record: Option<&Record>, extents: Vec<Extent>) -> Result<()> {
        if let Err(error) = self.tables.store([(object, record)]) {
            self.data.ledger.lock().retire(object, Vec::new());
            *self.doubt() = Some(Doubt { object, extents });
            return Err(self.failure(error));
        }
        let unnamed = subtract(&extents, &record.map(Record::extents).unwrap_or_default());
        self.data.ledger.lock().retire(object, unnamed);
        Ok(())
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.doubt().is_some()
    }

    /// Finds out what became of a failed commit, and commits that again so that no crash can change it.
    pub(super) fn settle(&self) -> Result<()> {
        let Some(Doubt { object, extents }) = self.doubt().clone() else { return Ok(()) };
        self.replace(object, self.record(object, BlockNo(0))?.as_ref(), extents)?;
        *self.doubt() = None;
        Ok(())
    }

    fn record(&self, object: ObjectId, from: BlockNo) -> Result<Option<Record>> {
        self.tables.load(object, from).map_err(|error| self.failure(error))
    }

    fn doubt(&self) -> MutexGuard<'_, Option<Doubt>> {
        self.doubt.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
