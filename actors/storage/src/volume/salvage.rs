//! Makes new tables for a volume from what can still be read of damaged ones.
//!
//! A block's own checksum catches a wrong place, length or checksum in its entry. It would not catch a block that is
//! filed under the wrong object or number, so those are checked here against the other two tables.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cadmus_database::{is_damage, open_unverified};
use cadmus_protocol::messages::files::PieceLabel;
use cadmus_protocol::{BlockSize, ByteSize, ObjectId, VolumeId};
use redb::{Key, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, Value};

use super::allocator::Allocator;
use super::config::{VolumeConfig, VolumeError};
use super::data::DATA_START;
use super::extent::{Extent, aligned};
use super::header::FirstPage;
use super::location::BlockEntry;
use super::medium::{FileMedium, Medium};
use super::mount::{TABLES_FILE, VolumeFiles, check_owner, io_error, sync_names};
use super::tables::{
    BLOCKS, Backend, EXTENTS, Omitted, PIECES, PieceRecord, Stretch, Summary, VolumeTables, size_of_all,
    unpack, unpack_extents,
};

const DAMAGED_FILE: &str = "volume.tables.damaged";

/// What the new tables of a volume hold.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Salvage {
    /// The number of pieces.
    pub pieces: u64,
    /// The number of their blocks.
    pub blocks: u64,
    /// Where the damaged tables have been put.
    pub damaged_tables: PathBuf,
}

/// Replaces the tables of a volume that is not open, if they are damaged. It blocks, and holds them in memory.
///
/// redb may panic on a damaged page. That is caught, but the process's panic hook sees it.
pub fn salvage(config: &VolumeConfig) -> Result<Option<Salvage>, VolumeError> {
    let failed = |cause| io_error(&config.path, cause);
    let path = config.path.join(TABLES_FILE);
    if !path.try_exists().map_err(failed)? {
        return Ok(None);
    }
    let media = VolumeFiles::open(config)?;
    let header = match media.read_start().map_err(failed)? {
        FirstPage::Volume(header) if header.is_complete => header,
        _ => return Ok(None),
    };
    check_owner(config, &config.path, header)?;
    match VolumeTables::on(media.tables.clone()).volume() {
        Err(error) if is_damage(&error) => {}
        sound => return sound.map(|_| None).map_err(failed),
    }
    let records =
        read_surviving(media.tables.clone(), media.data.length().map_err(failed)?).map_err(failed)?;
    replace_tables(&config.path, header.id, &records).map_err(failed)?;
    Ok(Some(Salvage {
        pieces: records.len() as u64,
        blocks: records.values().map(|record| u64::from(record.block_count())).sum(),
        damaged_tables: config.path.join(DAMAGED_FILE),
    }))
}

/// The damaged tables stay in their place until the new ones are durable.
fn replace_tables(
    folder: &Path,
    volume: VolumeId,
    records: &BTreeMap<ObjectId, PieceRecord>,
) -> io::Result<()> {
    let path = folder.join(TABLES_FILE);
    let draft = path.with_added_extension("new");
    let file = File::options().read(true).write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    let tables = VolumeTables::on(Arc::new(FileMedium::buffered(file)?));
    tables.establish(volume)?;
    tables.store(records.iter().map(|(object, record)| (*object, Some(record))))?;
    drop(tables);

    let aside = folder.join(DAMAGED_FILE);
    fs::copy(&path, &aside)?;
    File::open(&aside)?.sync_all()?;
    fs::rename(&draft, &path)?;
    sync_names(folder)
}

/// What the table of pieces says of one.
struct Totals {
    block_size: u32,
    blocks: u32,
    size: u64,
    label: Vec<u8>,
}

/// The pieces that damaged tables still describe, with no two blocks in one place.
fn read_surviving(tables: Arc<dyn Medium>, data_length: u64) -> io::Result<BTreeMap<ObjectId, PieceRecord>> {
    let beyond_salvage = || {
        let cause = "nothing can be read of its tables; empty its folder and start the node with \
                     --adopt-empty-disks, to have it refilled from the other copies";
        io::Error::new(io::ErrorKind::InvalidData, cause)
    };
    let database = attempt(|| Ok(open_unverified(Backend(tables))?)).ok_or_else(beyond_salvage)?;
    let transaction = attempt(|| Ok(database.begin_read()?)).ok_or_else(beyond_salvage)?;
    let totals = BTreeMap::from_iter(rows(&transaction, PIECES, |object, summary: Summary<'_>| {
        let (block_size, blocks, size, label) = summary;
        (object, Totals { block_size, blocks, size, label: label.to_vec() })
    }));
    let extents = BTreeMap::from_iter(rows(&transaction, EXTENTS, |key, words| {
        (key, Vec::from_iter(unpack_extents(words)))
    }));
    let blocks =
        rows(&transaction, BLOCKS, |key, words| (key, Vec::from_iter(unpack(words).map(BlockEntry))));
    let is_empty = || attempt(|| Ok(transaction.open_table(BLOCKS)?.first()?.is_none())) == Some(true);
    if blocks.is_empty() && !(totals.is_empty() && extents.is_empty() && is_empty()) {
        return Err(beyond_salvage());
    }
    let mut stretches = BTreeMap::<u64, Vec<(Stretch, Vec<BlockEntry>)>>::new();
    for (key, entries) in blocks {
        stretches.entry(key.0).or_default().push((key, entries));
    }

    let mut allocator = Allocator::new(DATA_START);
    allocator.set_limit(data_length);
    let mut records = BTreeMap::new();
    for (object, stretches) in stretches {
        let totals = totals.get(&object);
        let mut entries = confirmed(stretches, totals, &extents);
        let Some(block_size) = block_size_of(ObjectId(object), totals, &entries) else { continue };
        let is_possible = |entry: &BlockEntry| (1..=block_size.size().0).contains(&entry.location().size.0);
        entries.retain(|entry| is_possible(entry) && allocator.claim(entry.extent()));
        if !entries.is_empty() {
            let label = totals.map(|totals| totals.label.clone()).unwrap_or_default();
            records.insert(
                ObjectId(object),
                PieceRecord { block_size, label, omitted: Omitted::default(), entries },
            );
        }
    }
    Ok(records)
}

/// The table of pieces, the label and the blocks' lengths each tell the size, and any one of them may be wrong.
///
/// A piece with the wrong size could never be written to, and so never be repaired.
fn block_size_of(object: ObjectId, totals: Option<&Totals>, entries: &[BlockEntry]) -> Option<BlockSize> {
    let valid = |bytes: u64| BlockSize::try_from(ByteSize(bytes)).ok();
    let stated = totals.and_then(|totals| valid(totals.block_size.into()));
    let label = totals.and_then(|totals| PieceLabel::decode(&totals.label).ok());
    let labelled =
        label.and_then(|label| Some(label.file.objects().find(|each| each.id == object)?.block_size));
    let lengths = || entries.iter().map(|entry| entry.location().size);
    let votes = |size: &BlockSize| {
        let has_whole_block = lengths().any(|length| length == size.size());
        [stated == Some(*size), labelled == Some(*size), has_whole_block]
            .into_iter()
            .filter(|vote| *vote)
            .count()
    };
    [labelled, stated].into_iter().flatten().max_by_key(votes).or_else(|| valid(aligned(lengths().max()?.0)))
}

/// The entries of one object's stretches that another table confirms to be that object's, in order of number.
fn confirmed(
    mut stretches: Vec<(Stretch, Vec<BlockEntry>)>,
    totals: Option<&Totals>,
    extents: &BTreeMap<Stretch, Vec<Extent>>,
) -> Vec<BlockEntry> {
    let count: usize = stretches.iter().map(|(_, entries)| entries.len()).sum();
    let size: u64 = stretches.iter().map(|(_, entries)| size_of_all(entries)).sum();
    if totals.is_none_or(|totals| (totals.blocks as usize, totals.size) != (count, size)) {
        stretches.retain(|(key, entries)| {
            let starts_a_run = |entry: &BlockEntry| {
                extents
                    .get(key)
                    .is_some_and(|runs| runs.iter().any(|run| run.offset == entry.extent().offset))
            };
            entries.iter().any(starts_a_run)
        });
    }
    let mut entries: Vec<BlockEntry> = stretches.into_iter().flat_map(|(_, entries)| entries).collect();
    entries.sort_by_key(BlockEntry::number);
    // Of two blocks with one number, nothing tells which is the right one.
    let unique = entries.chunk_by(|a, b| a.number() == b.number()).filter(|same| same.len() == 1);
    unique.map(|same| same[0]).collect()
}

/// The rows before the first that cannot be read, and those after the last.
fn rows<K: Key + 'static, V: Value + 'static, T>(
    transaction: &ReadTransaction,
    table: TableDefinition<K, V>,
    convert: impl Fn(K::SelfType<'_>, V::SelfType<'_>) -> T,
) -> Vec<T> {
    let mut found = Vec::new();
    let mut scan = |is_backwards: bool| {
        attempt(|| {
            let table = transaction.open_table(table)?;
            let mut rows = table.iter()?;
            while let Some(row) = if is_backwards { rows.next_back() } else { rows.next() } {
                let (key, value) = row?;
                found.push(convert(key.value(), value.value()));
            }
            Ok(())
        })
    };
    if scan(false).is_none() {
        scan(true);
    }
    found
}

fn attempt<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok()?.ok()
}
