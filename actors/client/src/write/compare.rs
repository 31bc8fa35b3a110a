//! Whether a local file still has the bytes that were imported from it.

use std::fs::File;
use std::path::Path;

use cadmus_protocol::messages::storage::{InspectPiece, Urgency};
use cadmus_protocol::{BlockNo, ByteSize, Checksum, Result, ServerId, StoredFile, StripedObject};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::source::{FileSource, unreadable};
use crate::Client;
use crate::client::STORAGE_DEADLINE;
use crate::unit::Source;

/// How many blocks are read back at a time, where their checksums cannot be had.
const READS_AT_ONCE: usize = 4;

impl Client {
    /// Whether the regular file `local` has the same bytes as `stored`. Times of change are not looked at.
    ///
    /// It reads `local` up to the first difference, and compares each block with the checksum that the servers hold. Only
    /// an administrator may list those, so for another role the stored blocks are read back in the slack.
    pub async fn has_same_bytes(&self, local: &Path, stored: &StoredFile) -> Result<bool> {
        let object = &stored.data;
        let name = local.to_owned();
        let opened =
            self.workers().run(move || File::open(name).and_then(|file| Ok((file.metadata()?.len(), file))));
        let (size, file) = opened.await?.map_err(|error| unreadable(local, error))?;
        if ByteSize(size) != object.size {
            return Ok(false);
        }
        let listed = self.listed_checksums(object).await;
        let mut source = FileSource::new(self.workers(), file, local, object.size, object.block_size);
        let mut next = 0;
        while let Some(chunk) = source.pull().await? {
            let unit = object.block_size.get() as usize;
            let found =
                self.workers().run(move || Vec::from_iter(chunk.chunks(unit).map(Checksum::of))).await?;
            let first = next;
            next += found.len() as u32;
            // A listed checksum that differs is confirmed by reading the block, because a recording's last block can be
            // stored with bytes past the end of its file.
            let unsettled = Vec::from_iter(
                (first..).zip(found).filter(|(block, found)| listed[*block as usize] != Some(*found)),
            );
            let verdicts = stream::iter(unsettled).map(|(block, found)| async move {
                let read = self.read_block(object, BlockNo(block), Urgency::Bulk).await;
                read.map(|block| block.checksum == found)
            });
            if !verdicts.buffered(READS_AT_ONCE).try_all(std::future::ready).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The checksum of each block that a server lists. The result takes at most 32 MiB, for the largest file.
    async fn listed_checksums(&self, object: &StripedObject) -> Vec<Option<Checksum>> {
        let mut checksums = vec![None; object.block_count() as usize];
        for server in object.layout.servers() {
            if checksums.contains(&None) && !object.missing.contains(server) && !self.is_down(*server) {
                self.list_checksums_on(*server, object, &mut checksums).await;
            }
        }
        checksums
    }

    async fn list_checksums_on(
        &self,
        server: ServerId,
        object: &StripedObject,
        checksums: &mut [Option<Checksum>],
    ) {
        let mut after = None;
        // On failure these blocks are read back instead, and that read reports the error.
        while let Ok(page) =
            self.ask_storage(server, InspectPiece { object: object.id, after }, STORAGE_DEADLINE).await
        {
            for (block, checksum) in &page {
                if let Some(slot) = checksums.get_mut(block.0 as usize) {
                    slot.get_or_insert(*checksum);
                }
            }
            if page.len() < InspectPiece::PAGE {
                return;
            }
            after = page.last().map(|(block, _)| *block);
        }
    }
}
