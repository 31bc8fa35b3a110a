//! A redb database that is verified before it is believed. The catalog and each volume's tables are one.
//!
//! redb stores a checksum for every page, but looks at it only in an integrity check. So that check is run when a
//! file is first opened, and from then on each page that is read is compared with a checksum kept in memory.

mod checked_file;
mod header;
#[cfg(any(test, feature = "sim"))]
pub mod sim;
#[cfg(test)]
mod tests;
mod unverified;

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{PoisonError, RwLock};

use redb::{Durability, ReadTransaction, ReadableDatabase, StorageBackend, WriteTransaction};

use crate::checked_file::CheckedFile;
pub use crate::unverified::open_unverified;

/// Whether a transaction failed because of what the file holds, so that no later try will do better.
pub fn is_damage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}

/// A database whose every call blocks, and is one transaction.
///
/// redb refuses all work after an I/O error, so the next transaction after one opens it anew.
#[derive(Debug)]
pub struct Database {
    file: CheckedFile,
    cache_size: usize,
    /// Transactions share the lock. Only opening takes it alone.
    open: RwLock<Option<redb::Database>>,
    needs_opening: AtomicBool,
    needs_verifying: AtomicBool,
}

impl Database {
    /// A database that its first transaction reads through and verifies, or makes if `file` is empty.
    pub fn on(file: impl StorageBackend, cache_size: usize) -> Self {
        Self {
            file: CheckedFile::new(file),
            cache_size,
            open: RwLock::new(None),
            needs_opening: AtomicBool::new(true),
            needs_verifying: AtomicBool::new(true),
        }
    }

    /// Runs `work` on the last commit.
    pub fn read<T>(&self, work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>) -> io::Result<T> {
        self.with(|database| work(&database.begin_read()?))
    }

    /// Makes `work` durable, whole or not at all. After an error it may be either.
    pub fn write<T>(&self, work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>) -> io::Result<T> {
        self.with(|database| {
            let mut transaction = database.begin_write()?;
            // This commits in two phases. With one, redb takes damage to the last commit for a crash in the middle
            // of it, and goes back to the one before in silence.
            transaction.set_quick_repair(true);
            commit(transaction, work)
        })
    }

    /// Commits `work` with no sync. A crash undoes it unless a [`write`](Self::write) has followed.
    pub fn write_unsynced<T>(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
    ) -> io::Result<T> {
        self.with(|database| {
            let mut transaction = database.begin_write()?;
            transaction.set_durability(Durability::None)?;
            commit(transaction, work)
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
        if !self.needs_opening.load(SeqCst) {
            return Ok(());
        }
        *open = None;
        let mut builder = redb::Builder::new();
        builder.set_cache_size(self.cache_size);
        if self.needs_verifying.load(SeqCst) && self.file.len().map_err(io::Error::from)? > 0 {
            self.file.take_checksums()?;
            builder.set_check_integrity_on_open(true);
        }
        *open = Some(builder.create_with_backend(self.file.clone())?);
        self.needs_verifying.store(false, SeqCst);
        self.needs_opening.store(false, SeqCst);
        Ok(())
    }
}

fn commit<T>(
    transaction: WriteTransaction,
    work: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
) -> Result<T, redb::Error> {
    let value = work(&transaction)?;
    transaction.commit()?;
    Ok(value)
}

fn into_io(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        redb::Error::PreviousIo => io::Error::other("the database failed a moment ago"),
        other => io::Error::new(io::ErrorKind::InvalidData, other.to_string()),
    }
}
