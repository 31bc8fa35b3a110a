//! A file that notices when a page has changed behind the database's back.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crc_fast::crc32_iscsi as checksum;
use redb::{BackendError, StorageBackend};

use crate::header;

/// redb's page size. It reads and writes whole pages, except the first, which holds its header.
const PAGE: usize = 4096;
const READ_AT_ONCE: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub(crate) struct CheckedFile {
    file: Arc<dyn StorageBackend>,
    /// The CRC-32C of each page, as it was found or last written.
    checksums: Arc<Mutex<Vec<u32>>>,
}

impl CheckedFile {
    pub(crate) fn new(file: impl StorageBackend) -> Self {
        Self { file: Arc::new(file), checksums: Arc::default() }
    }

    /// Reads the file in order, which also spares the integrity check that follows a seek for each page.
    pub(crate) fn take_checksums(&self) -> io::Result<()> {
        let length = self.file.len()?;
        let mut checksums = Vec::new();
        let mut buffer = Vec::new();
        for offset in (0..length).step_by(READ_AT_ONCE as usize) {
            buffer.resize(READ_AT_ONCE.min(length - offset) as usize, 0);
            self.file.read(offset, &mut buffer)?;
            checksums.extend(buffer.chunks_exact(PAGE).map(checksum));
        }
        *self.checksums() = checksums;
        Ok(())
    }

    fn checksums(&self) -> MutexGuard<'_, Vec<u32>> {
        self.checksums.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl StorageBackend for CheckedFile {
    fn len(&self) -> Result<u64, BackendError> {
        self.file.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read(offset, out).map_err(|error| match io::Error::from(error) {
            error if error.kind() == io::ErrorKind::UnexpectedEof => damage("it is cut short"),
            error => error,
        })?;
        if offset == 0 {
            header::restore_flags(out);
            return Ok(());
        }
        for (number, page) in (offset as usize / PAGE..).zip(out.chunks(PAGE)) {
            let found = checksum(page);
            if self.checksums().get(number) != Some(&found) {
                return Err(damage(format!("its page {number} has changed since it was written")).into());
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.file.set_len(length)?;
        self.checksums().resize(length as usize / PAGE, checksum(&[0; PAGE]));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.file.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if offset == 0 {
            return self.file.write(0, &header::with_copied_flags(data));
        }
        for (number, page) in (offset as usize / PAGE..).zip(data.chunks(PAGE)) {
            let written = checksum(page);
            let mut checksums = self.checksums();
            if checksums.len() <= number {
                checksums.resize(number + 1, checksum(&[0; PAGE]));
            }
            checksums[number] = written;
        }
        self.file.write(offset, data)
    }
}

fn damage(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}
