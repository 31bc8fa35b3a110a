//! The tables of a volume: which pieces it has and where their blocks lie.
//!
//! A piece's blocks are kept in *stretches*, so that adding to a long piece rewrites only its last.

use std::io;
use std::ops::{Bound, RangeInclusive};
use std::sync::Arc;

use cadmus_database::Database;
use cadmus_protocol::messages::storage::PieceSummary;
use cadmus_protocol::{BlockNo, BlockSize, ByteSize, ObjectId, VolumeId};
use redb::{BackendError, ReadableTable, StorageBackend, TableDefinition, WriteTransaction};

use super::extent::{Extent, coalesce};
use super::location::BlockEntry;
use super::medium::Medium;

/// Block size, number of blocks, their total size, and the label.
pub(super) type Summary<'a> = (u32, u32, u64, &'a [u8]);

/// An object, and the lowest block number that belongs in this stretch of it. The first stretch has 0.
pub(super) type Stretch = (u64, u32);

const SETTINGS: TableDefinition<&str, &[u8]> = TableDefinition::new("settings");
pub(super) const PIECES: TableDefinition<u64, Summary<'static>> = TableDefinition::new("pieces");
pub(super) const BLOCKS: TableDefinition<Stretch, &[u8]> = TableDefinition::new("stretch blocks");
/// Follows from [`BLOCKS`], and is kept apart so that opening a volume reads little.
pub(super) const EXTENTS: TableDefinition<Stretch, &[u8]> = TableDefinition::new("stretch extents");

/// The most blocks that are written as one stretch. They fit in 16 KiB with redb's own header.
const STRETCH: usize = 1000;

/// Playback reads no table, so a small cache is enough.
const CACHE_SIZE: usize = 2 << 20;

const VOLUME_KEY: &str = "volume";
const CALIBRATION_KEY: &str = "calibration";

/// What is stored about one piece, from one of its stretches to its end.
#[derive(Debug)]
pub(super) struct PieceRecord {
    pub(super) block_size: BlockSize,
    pub(super) label: Vec<u8>,
    pub(super) omitted: Omitted,
    /// In order of number.
    pub(super) entries: Vec<BlockEntry>,
}

/// The stretches at the start of a piece that a [`PieceRecord`] leaves out.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Omitted {
    /// Where the next stretch starts.
    end: u32,
    blocks: u32,
    size: u64,
}

impl PieceRecord {
    /// The number of blocks in the whole piece.
    pub(super) fn block_count(&self) -> u32 {
        self.omitted.blocks + self.entries.len() as u32
    }

    pub(super) fn extents(&self) -> Vec<Extent> {
        coalesce(self.entries.iter().map(BlockEntry::extent))
    }
}

/// Every call blocks, and is one transaction.
#[derive(Debug)]
pub(super) struct VolumeTables(Database);

impl VolumeTables {
    pub(super) fn on(medium: Arc<dyn Medium>) -> Self {
        Self(Database::on(Backend(medium), CACHE_SIZE))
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

    /// Takes over the tables of version 1, in which each piece is one stretch. A repeat changes nothing.
    pub(super) fn upgrade(&self) -> io::Result<()> {
        self.0.write(|transaction| {
            for (name, table) in [("blocks", BLOCKS), ("extents", EXTENTS)] {
                let old = transaction.open_table(TableDefinition::<u64, &[u8]>::new(name))?;
                let mut new = transaction.open_table(table)?;
                for row in old.iter()? {
                    let (object, words) = row?;
                    new.insert((object.value(), 0), words.value())?;
                }
                transaction.delete_table(old)?;
            }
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

    /// The record of `object`, from the stretch in which block `from` belongs.
    pub(super) fn load(&self, object: ObjectId, from: BlockNo) -> io::Result<Option<PieceRecord>> {
        self.0.read(|transaction| {
            let Some(summary) = transaction.open_table(PIECES)?.get_owned(object.0)? else { return Ok(None) };
            let (_, count, size, label) = summary.value();
            let blocks = transaction.open_table(BLOCKS)?;
            let first = blocks.range(stretches(object, 0..=from.0))?.next_back().transpose()?;
            let end = first.map_or(0, |(key, _)| key.value().1);
            let mut entries = Vec::new();
            for row in blocks.range(stretches(object, end..=u32::MAX))? {
                entries.extend(unpack(row?.1.value()).map(BlockEntry));
            }
            let rest = count.checked_sub(entries.len() as u32).zip(size.checked_sub(size_of_all(&entries)));
            let Some((blocks, size)) = rest.filter(|(blocks, _)| (*blocks == 0) == (end == 0)) else {
                return Err(redb::Error::Corrupted(format!("the table of {object} is cut short")));
            };
            let block_size = decode_block_size(summary.value())?;
            let omitted = Omitted { end, blocks, size };
            Ok(Some(PieceRecord { block_size, label: label.to_vec(), omitted, entries }))
        })
    }

    /// The entries of the stretch in which `block` belongs.
    pub(super) fn stretch(&self, object: ObjectId, block: BlockNo) -> io::Result<Vec<BlockEntry>> {
        self.0.read(|transaction| {
            let blocks = transaction.open_table(BLOCKS)?;
            let row = blocks.range(stretches(object, 0..=block.0))?.next_back().transpose()?;
            Ok(row.map_or_else(Vec::new, |(_, words)| unpack(words.value()).map(BlockEntry).collect()))
        })
    }

    /// Stores each record in place of the stretches that it covers, or removes the piece if there is none.
    pub(super) fn store<'a>(
        &self,
        changes: impl IntoIterator<Item = (ObjectId, Option<&'a PieceRecord>)>,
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
                let object = ObjectId(object.value());
                let size = ByteSize(size);
                let label = label.to_vec();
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
                extents.extend(unpack_extents(row?.1.value()));
            }
            extents.sort_unstable();
            Ok(extents)
        })
    }
}

fn insert(transaction: &WriteTransaction, object: ObjectId, record: &PieceRecord) -> Result<(), redb::Error> {
    let size = record.omitted.size + size_of_all(&record.entries);
    let summary = (record.block_size.get(), record.block_count(), size, &record.label[..]);
    transaction.open_table(PIECES)?.insert(object.0, summary)?;
    remove_stretches(transaction, object, record.omitted.end)?;
    let mut blocks = transaction.open_table(BLOCKS)?;
    let mut extents = transaction.open_table(EXTENTS)?;
    for (place, entries) in record.entries.chunks(STRETCH).enumerate() {
        let key = (object.0, if place == 0 { record.omitted.end } else { entries[0].number().0 });
        let runs = coalesce(entries.iter().map(BlockEntry::extent));
        let runs = runs.iter().map(|run| u128::from(run.length) << 64 | u128::from(run.offset));
        blocks.insert(key, &pack(entries.iter().map(|entry| entry.0))[..])?;
        extents.insert(key, &pack(runs)[..])?;
    }
    Ok(())
}

fn remove(transaction: &WriteTransaction, object: ObjectId) -> Result<(), redb::Error> {
    transaction.open_table(PIECES)?.remove(object.0)?;
    remove_stretches(transaction, object, 0)
}

fn remove_stretches(transaction: &WriteTransaction, object: ObjectId, from: u32) -> Result<(), redb::Error> {
    for table in [BLOCKS, EXTENTS] {
        transaction.open_table(table)?.retain_in(stretches(object, from..=u32::MAX), |_, _| false)?;
    }
    Ok(())
}

fn stretches(object: ObjectId, starts: RangeInclusive<u32>) -> RangeInclusive<Stretch> {
    (object.0, *starts.start())..=(object.0, *starts.end())
}

pub(super) fn size_of_all(entries: &[BlockEntry]) -> u64 {
    entries.iter().map(|entry| entry.location().size.0).sum()
}

fn decode_block_size((bytes, ..): Summary<'_>) -> Result<BlockSize, redb::Error> {
    BlockSize::try_from(ByteSize(bytes.into())).map_err(|error| redb::Error::Corrupted(error.to_string()))
}

fn pack(words: impl Iterator<Item = u128>) -> Vec<u8> {
    words.map(u128::to_le_bytes).collect::<Vec<_>>().into_flattened()
}

pub(super) fn unpack_extents(bytes: &[u8]) -> impl Iterator<Item = Extent> {
    unpack(bytes).map(|word| Extent { offset: word as u64, length: (word >> 64) as u64 })
}

pub(super) fn unpack(bytes: &[u8]) -> impl Iterator<Item = u128> {
    bytes.as_chunks().0.iter().map(|word| u128::from_le_bytes(*word))
}

/// A medium as redb takes it.
#[derive(Debug)]
pub(super) struct Backend(pub(super) Arc<dyn Medium>);

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.length()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read(offset, out)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_length(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, data)?)
    }
}
