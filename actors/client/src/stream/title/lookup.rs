//! Finding a title again after repair or re-striping has moved it.

use cadmus_protocol::{Entry, Error, Media, ObjectPath, Result, StoredFile};

use crate::Client;

/// A file as it was last looked up.
#[derive(Clone, Debug)]
pub(crate) struct Title {
    pub(crate) path: ObjectPath,
    pub(crate) file: StoredFile,
}

/// What has become of a file since it was looked up.
pub(crate) enum Lookup {
    /// Nothing, or the catalog does not answer.
    Unchanged,
    /// The same bytes are in other objects, or other servers lack them.
    Moved(Box<StoredFile>),
    Replaced,
    /// It may also have been renamed.
    Removed,
}

impl Title {
    pub(crate) fn of(Entry { path, file, .. }: &Entry) -> Result<Self> {
        let file = file.clone().ok_or_else(|| Error::IsADirectory(path.clone()))?;
        Ok(Self { path: path.clone(), file })
    }

    /// What makes it playable, or else an error that says what to do.
    pub(crate) fn media(&self) -> Result<&Media> {
        let plain = || format!("{} is a plain file; get it, or import it with a rate", self.path);
        self.file.media.as_ref().ok_or_else(|| Error::NotPlayable(plain()))
    }

    /// Adds the path to an error that would not say which title it is about.
    pub(crate) fn name_in(&self, error: Error) -> Error {
        match error {
            Error::Unavailable(cause) => Error::Unavailable(format!("{}: {cause}", self.path)),
            Error::NotPlayable(cause) => Error::NotPlayable(format!("{}: {cause}", self.path)),
            other => other,
        }
    }

    pub(crate) async fn look_up(&self, client: &Client) -> Lookup {
        let old = &self.file.data;
        match client.stat(&self.path).await.map(|entry| entry.file) {
            Ok(Some(file)) if file.revision == self.file.revision => {
                let has_same_blocks = file.data.size == old.size && file.data.block_size == old.block_size;
                if has_same_blocks && file.data != *old {
                    Lookup::Moved(file.into())
                } else {
                    Lookup::Unchanged
                }
            }
            Ok(_) => Lookup::Replaced,
            Err(Error::NotFound(_)) => Lookup::Removed,
            Err(_) => Lookup::Unchanged,
        }
    }

    /// Takes the title's new place, if a move may be the cause of `failure`. Returns whether to try again.
    pub(crate) async fn follow_move(&mut self, client: &Client, failure: &Error) -> bool {
        if matches!(failure, Error::Unavailable(_))
            && let Lookup::Moved(file) = self.look_up(client).await
        {
            self.file = *file;
            return true;
        }
        false
    }
}
