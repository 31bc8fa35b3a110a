//! The sources that an import reads from: memory, a local file, and a stream.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use cadmus_protocol::{BlockSize, ByteSize, Error, Result};
use cadmus_runtime::Workers;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::unit::Source;

/// About how much is moved to or from a local file at once.
pub(super) const CHUNK: u64 = 1 << 20;

/// Bytes in memory, taken `chunk` at a time.
pub(super) struct MemorySource {
    pub(super) data: Bytes,
    pub(super) chunk: usize,
}

impl Source for MemorySource {
    async fn pull(&mut self) -> Result<Option<Bytes>> {
        Ok((!self.data.is_empty()).then(|| self.data.split_to(self.chunk.min(self.data.len()))))
    }
}

/// A local file, read in whole blocks so that none has to be copied.
pub(super) struct FileSource {
    workers: Workers,
    file: Arc<File>,
    name: Arc<Path>,
    offset: u64,
    size: u64,
    chunk: u64,
}

impl FileSource {
    pub(super) fn new(workers: &Workers, file: File, name: &Path, size: ByteSize, unit: BlockSize) -> Self {
        let chunk = CHUNK.next_multiple_of(unit.size().0);
        Self {
            workers: workers.clone(),
            file: Arc::new(file),
            name: name.into(),
            offset: 0,
            size: size.0,
            chunk,
        }
    }
}

impl Source for FileSource {
    async fn pull(&mut self) -> Result<Option<Bytes>> {
        let file = self.file.clone();
        let offset = self.offset;
        let size = self.size;
        let length = self.chunk.min(size - offset);
        let read = self.workers.run(move || {
            // The index and the servers' shares were worked out for the size that the file had.
            if file.metadata()?.len() != size {
                return Err(io::Error::other("its size changed during the import"));
            }
            read_at(&file, offset, length as usize)
        });
        let chunk = read.await?.map_err(|error| unreadable(&self.name, error))?;
        self.offset += length;
        Ok((length > 0).then(|| chunk.into()))
    }
}

/// As `read_exact_at`, into memory that need not be zeroed first.
fn read_at(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut chunk = Vec::with_capacity(length);
    while chunk.len() < length {
        let from = offset + chunk.len() as u64;
        if retry_on_intr(|| pread(file, spare_capacity(&mut chunk), from))? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    chunk.truncate(length);
    Ok(chunk)
}

pub(super) fn unreadable(name: &Path, error: io::Error) -> Error {
    Error::Io(format!("cannot read {}: {error}", name.display()))
}

/// The next `length` bytes of `source`, or fewer at its end.
pub(super) async fn read_up_to(source: &mut (impl AsyncRead + Unpin), length: usize) -> Result<Bytes> {
    let mut chunk = BytesMut::with_capacity(length);
    let mut source = source.take(length as u64);
    let unreadable = |error| Error::Io(format!("cannot read the input: {error}"));
    while chunk.len() < length && source.read_buf(&mut chunk).await.map_err(unreadable)? > 0 {}
    Ok(chunk.freeze())
}
