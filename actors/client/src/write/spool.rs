//! Spooling a stream to a temporary file, because an import needs the whole input before it can place blocks.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cadmus_protocol::Error;
use tempfile::{NamedTempFile, TempPath};
use tokio::io::AsyncRead;

use super::source::{CHUNK, read_up_to};
use crate::Client;

/// How the names of the files begin.
pub(super) const SPOOL_PREFIX: &str = "cadmus-import-";

/// Why a stream could not be kept.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SpoolError {
    /// The stream could not be read, or the client is closing.
    #[error(transparent)]
    Input(Error),
    /// The file could not be made or written.
    #[error("cannot keep the input in {}: {cause}", folder.display())]
    Write {
        /// Where the file was to be.
        folder: PathBuf,
        /// What the system reported.
        cause: io::Error,
    },
}

impl SpoolError {
    /// The error with which an import fails for this cause.
    pub fn into_error(self) -> Error {
        match self {
            Self::Input(error) => error,
            Self::Write { .. } => Error::Io(self.to_string()),
        }
    }
}

impl Client {
    /// Keeps all of `source` in a file in `folder`, which is removed when the result is dropped.
    #[doc(hidden)]
    pub async fn spool(
        &self,
        mut source: impl AsyncRead + Unpin,
        folder: &Path,
    ) -> Result<TempPath, SpoolError> {
        let failed = |cause| SpoolError::Write { folder: folder.to_owned(), cause };
        let (spool, name) = NamedTempFile::with_prefix_in(SPOOL_PREFIX, folder).map_err(failed)?.into_parts();
        let spool = Arc::new(spool);
        let mut offset = 0;
        loop {
            let chunk = read_up_to(&mut source, CHUNK as usize).await.map_err(SpoolError::Input)?;
            let length = chunk.len() as u64;
            let file = spool.clone();
            self.workers()
                .run(move || file.write_all_at(&chunk, offset))
                .await
                .map_err(SpoolError::Input)?
                .map_err(failed)?;
            offset += length;
            if length < CHUNK {
                return Ok(name);
            }
        }
    }
}
