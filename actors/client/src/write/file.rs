//! Writing a plain file in place.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Slot;

use bytes::Bytes;
use cadmus_protocol::messages::files::OpenForWriting;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{
    Block, BlockNo, ByteSize, Entry, Error, ObjectPath, Result, StoredFile, StripedObject,
};

use super::ObjectWriter;
use super::draft::DraftLease;
use super::import::piece_label;
use super::targets::too_many_blocks;
use crate::Client;

/// How much of the changed blocks is kept in memory before they are stored.
const BUFFER: ByteSize = ByteSize::mib(16);

/// A plain file that is open for writing at any offset. Only one writer at a time has a file.
///
/// Changes take effect at [`close`](Self::close), or sooner once they pass 16 MiB. Storing them needs every server
/// of the file's striping group.
pub struct FileWriter {
    client: Client,
    lease: DraftLease,
    path: ObjectPath,
    /// The file as its servers have it.
    stored: StoredFile,
    size: ByteSize,
    /// Each is a whole block long, whatever the size of the file.
    changed: BTreeMap<BlockNo, Vec<u8>>,
}

impl Client {
    /// Opens a plain file that exists for writing in place.
    pub async fn open_for_writing(&self, path: &ObjectPath) -> Result<FileWriter> {
        // Check the servers before opening: a file that is opened and then abandoned is marked torn and loses its ETag.
        let entry = self.stat(path).await?;
        let map = self.refresh_map().await;
        if let Some(StoredFile { data, media: None, .. }) = &entry.file
            && let Some(server) =
                data.layout.servers().iter().find(|at| data.missing.contains(at) || !map.serves(**at))
        {
            return Err(Error::Unavailable(format!("{path} cannot be written in place without {server}")));
        }
        let lease = DraftLease::new(self);
        let stored = self.ask_catalog(OpenForWriting { draft: lease.id, path: path.clone() }).await?;
        let client = self.clone();
        let size = stored.data.size;
        Ok(FileWriter { client, lease, path: path.clone(), stored, size, changed: BTreeMap::new() })
    }
}

impl FileWriter {
    /// The length of the file with all that has been written.
    pub fn size(&self) -> ByteSize {
        self.size
    }

    /// Writes `data` at `offset`. A gap between the end of the file and `offset` reads as zeros.
    pub async fn write_at(&mut self, mut offset: u64, mut data: &[u8]) -> Result<()> {
        let block_size = self.stored.data.block_size;
        if block_size.count(ByteSize(offset.saturating_add(data.len() as u64))) > BlockNo::LIMIT {
            return Err(too_many_blocks());
        }
        let length = block_size.get() as usize;
        while !data.is_empty() {
            let within = (offset % length as u64) as usize;
            let (part, rest) = data.split_at(data.len().min(length - within));
            let block = self.block_to_change(block_size.block_at(offset), part.len() == length).await?;
            block[within..within + part.len()].copy_from_slice(part);
            (offset, data) = (offset + part.len() as u64, rest);
            self.size = self.size.max(ByteSize(offset));
            if (self.changed.len() * length) as u64 >= BUFFER.0 {
                self.store().await?;
            }
        }
        Ok(())
    }

    /// Makes the changes durable and lets others write the file.
    pub async fn close(mut self) -> Result<Entry> {
        self.store().await?;
        self.lease.publish(self.stored).await
    }

    async fn block_to_change(&mut self, number: BlockNo, overwritten: bool) -> Result<&mut Vec<u8>> {
        let object = &self.stored.data;
        let slot = match self.changed.entry(number) {
            Slot::Occupied(block) => return Ok(block.into_mut()),
            Slot::Vacant(slot) => slot,
        };
        let mut block = Vec::new();
        if !overwritten && number.0 < object.block_count() {
            block = self.client.read_block(object, number, Urgency::Prompt).await?.data.into();
        }
        block.resize(object.block_size.get() as usize, 0);
        Ok(slot.insert(block))
    }

    async fn store(&mut self) -> Result<()> {
        if self.changed.is_empty() {
            return Ok(());
        }
        let old_size = self.stored.data.size;
        let old_count = self.stored.data.block_count();
        if self.size > old_size && old_count > 0 {
            // What was the last block grows with the file.
            self.block_to_change(BlockNo(old_count - 1), false).await?;
        }
        let data = StripedObject { size: self.size, ..self.stored.data.clone() };
        let replaced = self.changed.range(..BlockNo(old_count)).map(|(number, _)| number.0);
        let blocks: Vec<u32> = replaced.chain(old_count..data.block_count()).collect();
        // If the lease has expired, opening the pieces would take them from the next writer.
        self.lease.confirm().await?;
        let mut writer = ObjectWriter::amend(&self.client, data.clone(), &blocks).await?;
        let zeros = Bytes::from(vec![0; data.block_size.get() as usize]);
        for number in blocks.into_iter().map(BlockNo) {
            let whole =
                self.changed.get(&number).map_or(zeros.clone(), |block| Bytes::copy_from_slice(block));
            writer.write_block(Block::new(number, whole.slice(..data.size_of(number).0 as usize))).await?;
        }
        writer.drain().await?;
        self.lease.confirm().await?;
        let file = StoredFile { data, revision: self.client.runtime().random(), ..self.stored.clone() };
        writer.finish(Some(piece_label(&self.path, &file)?)).await?;
        self.stored = file;
        self.changed.clear();
        Ok(())
    }
}
