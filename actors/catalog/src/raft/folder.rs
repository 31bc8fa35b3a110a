//! The files in a name server's folder.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

/// Every method that touches the disk blocks.
#[derive(Clone)]
pub(crate) struct Folder(pub(crate) PathBuf);

impl Folder {
    pub(crate) fn database(&self) -> PathBuf {
        self.0.join("catalog.redb")
    }

    /// Where a damaged database is put. While one is here the catalog is known to exist, and is not founded anew.
    pub(crate) fn damaged_database(&self) -> PathBuf {
        self.0.join("catalog.redb.damaged")
    }

    /// An empty file that says that other name servers have a copy. It is still there when the database cannot be read.
    pub(crate) fn replicated_mark(&self) -> PathBuf {
        self.0.join("replicated")
    }

    /// Opens and locks the database. If there is none, `fill` makes one, which gets its name only when it is whole.
    pub(super) fn open_database(&self, fill: impl FnOnce(File) -> io::Result<()>) -> io::Result<File> {
        let path = self.database();
        if !path.try_exists()? {
            fs::create_dir_all(&self.0)?;
            let draft = path.with_extension("new");
            fill(File::options().read(true).write(true).create(true).truncate(true).open(&draft)?)?;
            fs::rename(&draft, &path)?;
            sync(&self.0)?;
        }
        let file = File::options().read(true).write(true).open(&path)?;
        match file.try_lock() {
            Ok(()) if file.metadata()?.len() == 0 => {
                Err(io::Error::new(io::ErrorKind::InvalidData, "it is empty"))
            }
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => Err(io::ErrorKind::ResourceBusy.into()),
            Err(TryLockError::Error(cause)) => Err(cause),
        }
    }

    /// Renames the database, in place of any that was set aside before.
    pub(crate) fn set_aside(&self) -> io::Result<()> {
        fs::rename(self.database(), self.damaged_database())
    }

    pub(crate) fn mark_replicated(&self, is_replicated: bool) -> io::Result<()> {
        let mark = self.replicated_mark();
        match (mark.try_exists()?, is_replicated) {
            (false, true) => File::create(mark).and_then(|_| sync(&self.0)),
            (true, false) => fs::remove_file(mark),
            _ => Ok(()),
        }
    }
}

fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
