//! Opens a damaged file, to save what can be saved of it.

use std::io;
use std::ops::Bound;

use redb::{BackendError, ConcurrencyMode, ReadOnlyDatabase, StorageBackend};

use crate::{header, into_io};

/// Opens a file that nobody else has open, with no check and no write. Reading it may give wrong rows, or panic.
///
/// It is opened as a reader beside a writer would open it. That is the only way in which redb leaves its record
/// of free pages unread, which is a large part of a small file and may be the damaged one.
pub fn open_unverified(file: impl StorageBackend) -> io::Result<ReadOnlyDatabase> {
    let mut builder = redb::Builder::new();
    builder.set_cache_size(0).set_concurrency_mode(ConcurrencyMode::SingleWriter);
    builder.open_read_only_with_backend(SoleReader(file)).map_err(|error| into_io(error.into()))
}

/// A file on which every lock is free, and which appears to have been closed cleanly.
#[derive(Debug)]
struct SoleReader<F>(F);

impl<F: StorageBackend> StorageBackend for SoleReader<F> {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read(offset, out)?;
        if offset == 0 {
            header::restore_flags(out);
            header::mark_closed(out);
        }
        Ok(())
    }

    fn set_len(&self, _: u64) -> Result<(), BackendError> {
        Err(BackendError::Unsupported)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Err(BackendError::Unsupported)
    }

    fn write(&self, _: u64, _: &[u8]) -> Result<(), BackendError> {
        Err(BackendError::Unsupported)
    }

    fn try_lock_shared_range(&self, _: Bound<u64>, _: Bound<u64>) -> Result<bool, BackendError> {
        Ok(true)
    }

    fn lock_shared_range(&self, _: Bound<u64>, _: Bound<u64>) -> Result<(), BackendError> {
        Ok(())
    }

    fn unlock_range(&self, _: Bound<u64>, _: Bound<u64>) -> Result<(), BackendError> {
        Ok(())
    }

    fn query_lock_range(&self, _: Bound<u64>, _: Bound<u64>) -> Result<bool, BackendError> {
        Ok(false)
    }
}
