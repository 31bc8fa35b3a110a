//! Reading a file at any offset.

use bytes::Bytes;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{ByteSize, Entry, ObjectPath, Result};

use crate::Client;
use crate::stream::Title;

/// A file that is open for reading, with the size that it had when it was opened.
#[derive(Clone)]
pub struct File {
    client: Client,
    entry: Entry,
    size: ByteSize,
}

impl Client {
    /// Opens a file for reading at any offset.
    pub async fn open(&self, path: &ObjectPath) -> Result<File> {
        let entry = self.stat(path).await?;
        Ok(File { client: self.clone(), size: Title::of(&entry)?.file.data.size, entry })
    }
}

impl File {
    /// The most that one read takes as someone who is waiting. A longer one uses only the slack.
    const PROMPT: usize = 1 << 20;

    /// What the catalog said of the file.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// Its length.
    pub fn size(&self) -> ByteSize {
        self.size
    }

    /// The `length` bytes from `offset`, or fewer at the end of the file.
    pub async fn read_at(&self, offset: u64, length: usize) -> Result<Bytes> {
        let urgency = if length <= Self::PROMPT { Urgency::Prompt } else { Urgency::Bulk };
        self.client.read(&self.entry, offset..offset.saturating_add(length as u64), urgency)?.collect().await
    }
}
