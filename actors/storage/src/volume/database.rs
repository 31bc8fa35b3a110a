//! A redb database on a [`Medium`] that comes back after an I/O error.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, PoisonError, RwLock};

use redb::{BackendError, ReadTransaction, ReadableDatabase, StorageBackend, WriteTransaction};

use super::medium::Medium;

/// Playback reads no table, so a small cache is enough.
const CACHE_SIZE: usize = 2 << 20;

/// redb refuses all work after an I/O error, so the next transaction after one opens it anew.
#[derive(Debug)]
pub(super) struct Database {
    medium: Arc<dyn Medium>,
    /// Transactions share the lock. Only reopening takes it alone.
    open: RwLock<Option<redb::Database>>,
    needs_opening: AtomicBool,
}

impl Database {
    /// A database that is opened, or made if the medium is empty, by its first transaction.
    pub(super) fn on(medium: Arc<dyn Medium>) -> Self {
        Self { medium, open: RwLock::new(None), needs_opening: AtomicBool::new(true) }
    }

    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        self.with(|database| work(&database.begin_read()?))
    }

    /// Makes `work` durable, whole or not at all. After an error it may be either.
    pub(super) fn write(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
    ) -> io::Result<()> {
        self.with(|database| {
            let mut transaction = database.begin_write()?;
            // Otherwise the first start after a crash reads every table through.
            transaction.set_quick_repair(true);
            work(&transaction)?;
            Ok(transaction.commit()?)
        })
    }

    fn with<T>(&self, work: impl FnOnce(&redb::Database) -> Result<T, redb::Error>) -> io::Result<T> {
        if self.needs_opening.load(SeqCst) {
            self.reopen().map_err(into_io)?;
        }
        let open = self.open.read().unwrap_or_else(PoisonError::into_inner);
        let outcome = open.as_ref().ok_or(redb::Error::PreviousIo).and_then(work);
        outcome.map_err(into_io).inspect_err(|_| self.needs_opening.store(true, SeqCst))
    }

    fn reopen(&self) -> Result<(), redb::Error> {
        let mut open = self.open.write().unwrap_or_else(PoisonError::into_inner);
        if self.needs_opening.load(SeqCst) {
            *open = None;
            let backend = Backend(self.medium.clone());
            *open = Some(redb::Builder::new().set_cache_size(CACHE_SIZE).create_with_backend(backend)?);
            self.needs_opening.store(false, SeqCst);
        }
        Ok(())
    }
}

fn into_io(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        redb::Error::PreviousIo => io::Error::other("the tables failed a moment ago"),
        other => io::Error::new(io::ErrorKind::InvalidData, other.to_string()),
    }
}

#[derive(Debug)]
struct Backend(Arc<dyn Medium>);

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.length()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read(offset, out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_length(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, data)?)
    }
}
