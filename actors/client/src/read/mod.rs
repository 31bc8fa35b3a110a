//! Reading with no deadline.

mod block;
mod cache;
mod download;
mod file;
mod gatherer;
mod journal;
mod titles;

use cadmus_protocol::{Entry, Error, Result, StoredFile};
pub use download::{CopyError, Download};
pub use file::File;
pub(crate) use journal::JournalReader;
pub(crate) use titles::{Titles, companion_mark};

fn file_of(entry: &Entry) -> Result<&StoredFile> {
    entry.file.as_ref().ok_or_else(|| Error::IsADirectory(entry.path.clone()))
}
