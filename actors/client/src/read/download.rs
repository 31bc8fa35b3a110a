//! Reading a file from start to end, or a range of it.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{ByteSize, Entry, Error, Result};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::Client;
use crate::client::STORAGE_DEADLINE;
use crate::stream::{Lookup, Title, UnreservedSource};
use crate::unit::{self, Progress, Sink, Source};

/// A file's bytes, verified and in order, as fast as the cluster's slack allows. Dropping it stops the reads.
pub struct Download {
    client: Client,
    title: Title,
    urgency: Urgency,
    source: UnreservedSource,
    /// Bytes that wait for their turn on the link.
    held: Option<Bytes>,
}

/// Which end of a copy failed.
#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    /// The stored file could not be read.
    #[error(transparent)]
    Read(#[from] Error),
    /// The output could not be written.
    #[error(transparent)]
    Write(io::Error),
}

impl Client {
    /// Starts to read `range` of a file. A range that passes the end of the file stops there.
    pub fn read(&self, entry: &Entry, range: Range<u64>, urgency: Urgency) -> Result<Download> {
        let title = Title::of(entry)?;
        let end = range.end.min(title.file.data.size.0);
        let source =
            UnreservedSource::start(self, title.file.data.clone(), range.start.min(end)..end, urgency);
        Ok(Download { client: self.clone(), title, urgency, source, held: None })
    }
}

impl Download {
    /// The next bytes, or nothing at the end. It is cancel-safe.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while self.held.is_none() {
            match self.source.next().await {
                Ok(None) => return Ok(None),
                Ok(chunk) => self.held = chunk,
                Err(error) => self.follow_move(error).await?,
            }
        }
        if let Some(chunk) = self.held.as_ref().filter(|_| self.client.relayed) {
            let size = ByteSize(chunk.len() as u64);
            self.client.await_link(size, Claim::Slack(self.urgency), STORAGE_DEADLINE).await?;
        }
        Ok(self.held.take())
    }

    /// All that is left, in one piece.
    pub async fn collect(mut self) -> Result<Bytes> {
        let mut chunks = Vec::new();
        while let Some(chunk) = self.next().await? {
            chunks.push(chunk);
        }
        Ok(if chunks.len() == 1 { chunks.remove(0) } else { chunks.concat().into() })
    }

    /// Writes all that is left to `output`, flushes it and hands it back.
    pub async fn copy_to<W>(self, output: W, progress: Option<Progress>) -> Result<W, CopyError>
    where
        W: AsyncWrite + Send + Unpin + 'static,
    {
        let runtime = self.client.runtime().clone();
        let Output(mut output) = unit::join(&runtime, self, Output(output), progress).await?;
        output.flush().await.map_err(CopyError::Write)?;
        Ok(output)
    }

    /// Goes on from where the same bytes now lie, if `failure` is because they were repaired or striped anew.
    async fn follow_move(&mut self, failure: Error) -> Result<()> {
        let cause = match self.title.look_up(&self.client).await {
            Lookup::Moved(file) => {
                self.source = UnreservedSource::start(
                    &self.client,
                    file.data.clone(),
                    self.source.left(),
                    self.urgency,
                );
                self.title.file = *file;
                return Ok(());
            }
            Lookup::Unchanged => failure.to_string(),
            Lookup::Replaced => "it was replaced meanwhile".to_owned(),
            Lookup::Removed => "it was removed or renamed meanwhile".to_owned(),
        };
        Err(Error::Unavailable(format!("cannot read {}: {cause}", self.title.path)))
    }
}

impl Source for Download {
    async fn pull(&mut self) -> Result<Option<Bytes>> {
        self.next().await
    }
}

/// The point at which a download leaves: a file, a pipe or a socket.
struct Output<W>(W);

impl<W: AsyncWrite + Send + Unpin + 'static> Sink for Output<W> {
    type Error = CopyError;

    async fn push(&mut self, chunk: Bytes) -> Result<(), CopyError> {
        self.0.write_all(&chunk).await.map_err(CopyError::Write)
    }
}
