//! What a volume is stored on: files, or a block device.

use std::fmt::Debug;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};

/// What the data file leaves free on its file system, so that tables and the catalog can still commit.
const FILE_SYSTEM_MARGIN: u64 = 16 << 20;

/// Bytes that can be read and written at any offset. A write is durable only after a sync.
pub(super) trait Medium: Debug + Send + Sync + 'static {
    fn length(&self) -> io::Result<u64>;
    /// How much longer it can become, or nothing if its length is fixed.
    fn room(&self) -> io::Result<Option<u64>>;
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn set_length(&self, length: u64) -> io::Result<()>;
    /// Grows from `length` to `new_length`, taking the space now so that writing to it cannot run out.
    fn preallocate(&self, length: u64, new_length: u64) -> io::Result<()>;
}

/// A file or a block device.
#[derive(Debug)]
pub(super) struct FileMedium {
    file: File,
    is_device: bool,
}

impl FileMedium {
    pub(super) fn buffered(file: File) -> io::Result<Self> {
        Ok(Self { is_device: file.metadata()?.file_type().is_block_device(), file })
    }

    /// Bypasses the page cache where the file system allows it. Transfers must then be aligned.
    pub(super) fn direct(file: File) -> io::Result<Self> {
        if let Err(error) = bypass_cache(&file) {
            tracing::info!(%error, "direct I/O is not available, so the volume uses the page cache");
        }
        Self::buffered(file)
    }
}

impl Medium for FileMedium {
    fn length(&self) -> io::Result<u64> {
        // The metadata of a block device gives no length.
        (&self.file).seek(SeekFrom::End(0))
    }

    fn room(&self) -> io::Result<Option<u64>> {
        if self.is_device {
            return Ok(None);
        }
        let system = rustix::fs::fstatvfs(&self.file)?;
        Ok(Some(system.f_bavail.saturating_mul(system.f_frsize).saturating_sub(FILE_SYSTEM_MARGIN)))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.file.write_all_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.file.set_len(length)
    }

    fn preallocate(&self, length: u64, new_length: u64) -> io::Result<()> {
        use rustix::fs::{FallocateFlags, fallocate};
        use rustix::io::{Errno, retry_on_intr};

        match retry_on_intr(|| fallocate(&self.file, FallocateFlags::empty(), length, new_length - length)) {
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => self.set_length(new_length),
            outcome => Ok(outcome?),
        }
    }
}

#[cfg(target_os = "linux")]
fn bypass_cache(file: &File) -> io::Result<()> {
    use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};

    Ok(fcntl_setfl(file, fcntl_getfl(file)? | OFlags::DIRECT)?)
}

#[cfg(not(target_os = "linux"))]
fn bypass_cache(_: &File) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
