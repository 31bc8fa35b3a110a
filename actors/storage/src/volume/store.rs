//! The order in which data and tables are made durable. Every call blocks.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cadmus_protocol::{BlockNo, Error, ObjectId, Result};

use super::data::DataFile;
use super::extent::{Extent, coalesce, subtract};
use super::guards::ExtentGuard;
use super::hardware::PhysicalDevice;
use super::header::VolumeHeader;
use super::location::BlockEntry;
use super::piece::Piece;
use super::space_map::{Closed, check_block_size};
use super::tables::{Omitted, PieceRecord, VolumeTables};

/// A mounted volume. Calls that change the tables must not overlap.
#[derive(Debug)]
pub(super) struct Store {
    pub(super) header: VolumeHeader,
    pub(super) hardware: PhysicalDevice,
    pub(super) data: DataFile,
    pub(super) tables: VolumeTables,
    failed_commit: Mutex<Option<FailedCommit>>,
}

/// A commit that failed, and so may or may not be on the disk.
#[derive(Clone, Debug)]
struct FailedCommit {
    object: ObjectId,
    /// The extents of both the old and the new version. None is reused until the tables show which version is stored.
    extents: Vec<Extent>,
}

impl Store {
    pub(super) fn new(
        header: VolumeHeader,
        hardware: PhysicalDevice,
        data: DataFile,
        tables: VolumeTables,
    ) -> Self {
        Self { header, hardware, data, tables, failed_commit: Mutex::new(None) }
    }

    /// Converts an I/O error into the error that the volume's user sees.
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
        self.data.space_map.lock().shared(object).upgrade()
    }

    pub(super) fn load_piece(&self, object: ObjectId) -> Result<Arc<Piece>> {
        if let Some(piece) = self.shared_piece(object) {
            return Ok(piece);
        }
        // The hold comes first, so that a commit that overtakes the lookup cannot free what it finds.
        let hold = self.data.space_map.hold(object);
        let record = self.record(object, BlockNo(0))?.ok_or_else(|| self.missing(object))?;
        let piece = Arc::new(Piece { hold, block_size: record.block_size, entries: record.entries.into() });
        self.data.space_map.lock().share(object, piece.hold.sequence, &piece);
        Ok(piece)
    }

    /// The part of a piece that lies around `block`.
    pub(super) fn load_around(&self, object: ObjectId, block: BlockNo) -> Result<Arc<Piece>> {
        let hold = self.data.space_map.hold(object);
        let failure = |error| self.failure(error);
        let block_size =
            self.tables.block_size(object).map_err(failure)?.ok_or_else(|| self.missing(object))?;
        let entries = self.tables.stretch(object, block).map_err(failure)?.into();
        Ok(Arc::new(Piece { hold, block_size, entries }))
    }

    /// Flushes the blocks of a closed piece and then enters them in the tables. Returns the piece's number of blocks.
    pub(super) fn commit(
        &self,
        object: ObjectId,
        new: Closed,
        space: ExtentGuard,
        label: Option<Vec<u8>>,
    ) -> Result<u32> {
        self.resolve_failed_commit()?;
        if !new.entries.is_empty() {
            self.data.flush().map_err(|error| self.failure(error))?;
            if self.data.space_map.lock().flush_has_failed_since(new.opened) {
                return Err(self.failure(io::Error::other("writes were lost while the piece was open")));
            }
        }
        let block_size = new.block_size;
        let omitted = Omitted::default();
        let empty = PieceRecord { block_size, label: Vec::new(), omitted, entries: Vec::new() };
        let first_changed = new.entries.first().map_or(BlockNo(u32::MAX), BlockEntry::number);
        let old = self.record(object, first_changed)?.unwrap_or(empty);
        check_block_size(object, old.block_size, new.block_size)?;

        let either = coalesce(old.extents().into_iter().chain(space.into_extents()));
        // The sort is stable, so of two blocks with one number the new one comes first and stays.
        let mut entries = [new.entries, old.entries].concat();
        entries.sort_by_key(BlockEntry::number);
        entries.dedup_by_key(|entry| entry.number());
        let record =
            PieceRecord { block_size, label: label.unwrap_or(old.label), omitted: old.omitted, entries };
        self.replace(object, Some(&record), either)?;
        Ok(record.block_count())
    }

    pub(super) fn erase(&self, object: ObjectId) -> Result<()> {
        self.resolve_failed_commit()?;
        self.record(object, BlockNo(0))?.map_or(Ok(()), |old| self.replace(object, None, old.extents()))
    }

    /// Commits `record`, and retires those of `extents` that it does not name.
    fn replace(&self, object: ObjectId, record: Option<&PieceRecord>, extents: Vec<Extent>) -> Result<()> {
        if let Err(error) = self.tables.store([(object, record)]) {
            self.data.space_map.lock().retire(object, Vec::new());
            *self.failed_commit() = Some(FailedCommit { object, extents });
            return Err(self.failure(error));
        }
        let unnamed = subtract(&extents, &record.map(PieceRecord::extents).unwrap_or_default());
        self.data.space_map.lock().retire(object, unnamed);
        Ok(())
    }

    pub(super) fn has_failed_commit(&self) -> bool {
        self.failed_commit().is_some()
    }

    /// Reads which version a failed commit left in the tables, and commits that again so that no crash can change it.
    pub(super) fn resolve_failed_commit(&self) -> Result<()> {
        let Some(FailedCommit { object, extents }) = self.failed_commit().clone() else { return Ok(()) };
        self.replace(object, self.record(object, BlockNo(0))?.as_ref(), extents)?;
        *self.failed_commit() = None;
        Ok(())
    }

    fn record(&self, object: ObjectId, from: BlockNo) -> Result<Option<PieceRecord>> {
        self.tables.load(object, from).map_err(|error| self.failure(error))
    }

    fn failed_commit(&self) -> MutexGuard<'_, Option<FailedCommit>> {
        self.failed_commit.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
