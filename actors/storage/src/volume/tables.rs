//! The tables of a volume: which pieces it has and where their blocks lie.

use std::io;
use std::ops::Bound;
use std::sync::Arc;

use cadmus_protocol::messages::storage::PieceSummary;
use cadmus_protocol::{BlockSize, ByteSize, ObjectId, VolumeId};
use redb::{ReadableTable, TableDefinition, WriteTransaction};

use super::database::Database;
use super::extent::{Extent, coalesce};
use super::medium::Medium;
use super::piece::Entry;

/// Block size, number of blocks, their total size, and the label.
type Summary<'a> = (u32, u32, u64, &'a [u8]);

const SETTINGS: TableDefinition<&str, &[u8]> = TableDefinition::new("settings");
const PIECES: TableDefinition<u64, Summary<'static>> = TableDefinition::new("pieces");
const BLOCKS: TableDefinition<u64, &[u8]> = TableDefinition::new("blocks");
/// Follows from [`BLOCKS`], and is kept apart so that opening a volume reads little.
const EXTENTS: TableDefinition<u64, &[u8]> = TableDefinition::new("extents");

const VOLUME_KEY: &str = "volume";
const CALIBRATION_KEY: &str = "calibration";

/// All that is stored about one piece.
#[derive(Debug)]
pub(super) struct Record {
    pub(super) block_size: BlockSize,
    pub(super) label: Vec<u8>,
    /// In order of number.
    pub(super) entries: Vec<Entry>,
}

impl Record {
    pub(super) fn extents(&self) -> Vec<Extent> {
        coalesce(self.entries.iter().map(Entry::extent))
    }
}

/// Every call blocks, and is one transaction.
#[derive(Debug)]
pub(super) struct Tables(Database);

impl Tables {
    pub(super) fn on(medium: Arc<dyn Medium>) -> Self {
        Self(Database::on(medium))
    }

    /// Makes the tables, and marks them as those of `volume`.
    pub(super) fn establish(&self, volume: VolumeId) -> io::Result<()> {
        self.0.write(|transaction| {
            transaction.open_table(PIECES)?;
            transaction.open_table(BLOCKS)?;
            transaction.open_table(EXTENTS)?;
            transaction.open_table(SETTINGS)?.insert(VOLUME_KEY, &volume.0.to_le_bytes()[..])?;
            Ok(())
        })
    }

    pub(super) fn volume(&self) -> io::Result<Option<VolumeId>> {
        let bytes = self.setting(VOLUME_KEY)?.and_then(|bytes| bytes.try_into().ok());
        Ok(bytes.map(|bytes| VolumeId(u64::from_le_bytes(bytes))))
    }

    pub(super) fn calibration(&self) -> io::Result<Option<Vec<u8>>> {
        self.setting(CALIBRATION_KEY)
    }

    pub(super) fn set_calibration(&self, bytes: &[u8]) -> io::Result<()> {
        self.0.write(|transaction| {
            transaction.open_table(SETTINGS)?.insert(CALIBRATION_KEY, bytes)?;
            Ok(())
        })
    }

    fn setting(&self, key: &str) -> io::Result<Option<Vec<u8>>> {
        self.0.read(|transaction| {
            Ok(transaction.open_table(SETTINGS)?.get(key)?.map(|row| row.value().to_vec()))
        })
    }

    pub(super) fn block_size(&self, object: ObjectId) -> io::Result<Option<BlockSize>> {
        self.0.read(|transaction| {
            transaction
                .open_table(PIECES)?
                .get(object.0)?
                .map(|row| decode_block_size(row.value()))
                .transpose()
        })
    }

    pub(super) fn load(&self, object: ObjectId) -> io::Result<Option<Record>> {
        self.0.read(|transaction| {
            let Some(summary) = transaction.open_table(PIECES)?.get_owned(object.0)? else { return Ok(None) };
            let (_, count, _, label) = summary.value();
            let blocks = transaction.open_table(BLOCKS)?.get_owned(object.0)?;
            let entries: Vec<_> =
                blocks.map_or_else(Vec::new, |row| unpack(row.value()).map(Entry).collect());
            if entries.len() != count as usize {
                return Err(redb::Error::Corrupted(format!("the table of {object} is cut short")));
            }
            Ok(Some(Record {
                block_size: decode_block_size(summary.value())?,
                label: label.to_vec(),
                entries,
            }))
        })
    }

    /// Stores each record in place of its object's, or removes the piece if there is none.
    pub(super) fn store<'a>(
        &self,
        changes: impl IntoIterator<Item = (ObjectId, Option<&'a Record>)>,
    ) -> io::Result<()> {
        self.0.write(|transaction| {
            changes.into_iter().try_for_each(|(object, record)| match record {
                Some(record) => insert(transaction, object, record),
                None => remove(transaction, object),
            })
        })
    }

    pub(super) fn list(&self, after: Option<ObjectId>, limit: usize) -> io::Result<Vec<PieceSummary>> {
        let from = after.map_or(Bound::Unbounded, |object| Bound::Excluded(object.0));
        self.0.read(|transaction| {
            let mut page = Vec::new();
            for row in transaction.open_table(PIECES)?.range((from, Bound::Unbounded))?.take(limit) {
                let (object, summary) = row?;
                let (_, blocks, size, label) = summary.value();
                let (object, size, label) = (ObjectId(object.value()), ByteSize(size), label.to_vec());
                page.push(PieceSummary { object, blocks, size, label });
            }
            Ok(page)
        })
    }

    /// The extents of all pieces, in order of offset. Everything else is free after a restart.
    pub(super) fn extents(&self) -> io::Result<Vec<Extent>> {
        self.0.read(|transaction| {
            let mut extents = Vec::new();
            for row in transaction.open_table(EXTENTS)?.iter()? {
                let extent = |word: u128| Extent { offset: word as u64, length: (word >> 64) as u64 };
                extents.extend(unpack(row?.1.value()).map(extent));
            }
            extents.sort_unstable();
            Ok(extents)
        })
    }
}

fn insert(transaction: &WriteTransaction, object: ObjectId, record: &Record) -> Result<(), redb::Error> {
    let size = record.entries.iter().map(|entry| entry.location().size.0).sum();
    let summary = (record.block_size.get(), record.entries.len() as u32, size, &record.label[..]);
    let blocks = pack(record.entries.iter().map(|entry| entry.0));
    let extents =
        pack(record.extents().iter().map(|run| u128::from(run.length) << 64 | u128::from(run.offset)));
    transaction.open_table(PIECES)?.insert(object.0, summary)?;
    transaction.open_table(BLOCKS)?.insert(object.0, &blocks[..])?;
    transaction.open_table(EXTENTS)?.insert(object.0, &extents[..])?;
    Ok(())
}

fn remove(transaction: &WriteTransaction, object: ObjectId) -> Result<(), redb::Error> {
    transaction.open_table(PIECES)?.remove(object.0)?;
    transaction.open_table(BLOCKS)?.remove(object.0)?;
    transaction.open_table(EXTENTS)?.remove(object.0)?;
    Ok(())
}

fn decode_block_size((bytes, ..): Summary<'_>) -> Result<BlockSize, redb::Error> {
    BlockSize::try_from(ByteSize(bytes.into())).map_err(|error| redb::Error::Corrupted(error.to_string()))
}

fn pack(words: impl Iterator<Item = u128>) -> Vec<u8> {
    words.map(u128::to_le_bytes).collect::<Vec<_>>().into_flattened()
}

fn unpack(bytes: &[u8]) -> impl Iterator<Item = u128> {
    bytes.as_chunks().0.iter().map(|word| u128::from_le_bytes(*word))
}
