//! The name server's database file.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cadmus_database::{Database, is_damage};
use cadmus_protocol::{ClusterVersion, Error, Result, codec, records};
use cadmus_runtime::Workers;
use redb::backends::FileBackend;
use redb::{ReadTransaction, ReadableTable, StorageBackend, TableDefinition, WriteTransaction};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::watch;

use super::{Damage, Voter};

pub(crate) const FILE_NAME: &str = "catalog.redb";
const DAMAGED_FILE_NAME: &str = "catalog.redb.damaged";
const CACHE_SIZE: usize = 8 << 20;

/// Single values, by name.
pub(super) const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
/// Log entries, by index.
pub(super) const LOG: TableDefinition<u64, &[u8]> = TableDefinition::new("log");
/// The parts of the latest snapshot, in order.
pub(super) const SNAPSHOT: TableDefinition<u64, &[u8]> = TableDefinition::new("snapshot");

/// Whatever can go wrong in a transaction.
pub(super) type Fault = redb::Error;

#[derive(Clone)]
pub(super) struct Store {
    database: Arc<Database>,
    path: Arc<PathBuf>,
    pub(super) workers: Workers,
    pub(super) damage: Damage,
    /// The index of the last entry that the stored snapshot covers.
    pub(super) snapshot_end: Arc<watch::Sender<Option<u64>>>,
}

impl Store {
    /// Opens and verifies the store in `dir`, and tells whose it is. If there is none, it makes one for `fresh`.
    pub(super) async fn open(
        dir: &Path,
        fresh: Voter,
        workers: Workers,
        damage: Damage,
    ) -> Result<(Self, Voter)> {
        let path = dir.join(FILE_NAME);
        let dir = dir.to_owned();
        let file =
            workers.run(move || open_file(&dir, fresh)).await?.map_err(|cause| describe(&path, &cause))?;
        Self::on(file, path, fresh, workers, damage).await
    }

    /// As [`open`](Self::open), for the file that `path` names in errors.
    pub(super) async fn on(
        file: impl StorageBackend,
        path: PathBuf,
        fresh: Voter,
        workers: Workers,
        damage: Damage,
    ) -> Result<(Self, Voter)> {
        let database = Arc::new(Database::on(file, CACHE_SIZE));
        let store = Self { database, path: Arc::new(path), workers, damage, snapshot_end: Arc::default() };
        let voter = store.write(move |transaction| claim(transaction, fresh)).await??;
        if voter.node != fresh.node {
            return Err(Error::Invalid(format!(
                "the catalog {} belongs to {}, and this is {}",
                store.path.display(),
                voter.node(),
                fresh.node()
            )));
        }
        Ok((store, voter))
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T> {
        self.run(|database| database.read(work)).await
    }

    pub(super) async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T> {
        self.run(|database| database.write(work)).await
    }

    pub(super) async fn write_unsynced(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<(), Fault> + Send + 'static,
    ) -> Result<()> {
        self.run(|database| database.write_unsynced(work)).await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = self.database.clone();
        self.workers.run(move || work(&database)).await?.map_err(|cause| {
            if is_damage(&cause) {
                self.damage.report(&cause);
            }
            describe(&self.path, &cause)
        })
    }
}

/// Opens and locks the file. A new one gets its name only when it is whole, so that a crash leaves no damaged one.
fn open_file(dir: &Path, fresh: Voter) -> io::Result<FileBackend> {
    let path = dir.join(FILE_NAME);
    if !path.try_exists()? {
        fs::create_dir_all(dir)?;
        let draft = path.with_extension("new");
        let file = File::options().read(true).write(true).create(true).truncate(true).open(&draft)?;
        Database::on(FileBackend::new(file), CACHE_SIZE)
            .write(|transaction| claim(transaction, fresh).map(drop))?;
        fs::rename(&draft, &path)?;
        File::open(dir)?.sync_all()?;
    }
    let file = File::options().read(true).write(true).open(&path)?;
    match file.try_lock() {
        Ok(()) => Ok(FileBackend::new(file)),
        Err(TryLockError::WouldBlock) => Err(io::ErrorKind::ResourceBusy.into()),
        Err(TryLockError::Error(cause)) => Err(cause),
    }
}

/// Renames the file in `dir`, in place of any that was set aside before, and returns its new path.
pub(crate) fn set_aside(dir: &Path) -> Result<PathBuf> {
    let path = dir.join(FILE_NAME);
    let aside = dir.join(DAMAGED_FILE_NAME);
    fs::rename(&path, &aside).map_err(|cause| describe(&path, &cause))?;
    Ok(aside)
}

/// Returns the store's owner, unless its version is too new. A new store becomes `fresh`'s.
fn claim(transaction: &WriteTransaction, fresh: Voter) -> Result<Result<Voter>, Fault> {
    let version = version(&transaction.open_table(META)?)?;
    if let Err(newer) = records::check_version("catalog", version.0, ClusterVersion::LATEST.0) {
        return Ok(Err(newer));
    }
    if let Some(voter) = get(&transaction.open_table(META)?, "voter")? {
        return Ok(Ok(voter));
    }
    transaction.open_table(LOG)?;
    transaction.open_table(SNAPSHOT)?;
    put(transaction, "version", &ClusterVersion::FIRST)?;
    put(transaction, "voter", &fresh)?;
    Ok(Ok(fresh))
}

/// The file's format version, which is the highest cluster version of anything that has been written to it.
pub(super) fn version(
    meta: &impl ReadableTable<&'static str, &'static [u8]>,
) -> Result<ClusterVersion, Fault> {
    get(meta, "version").map(Option::unwrap_or_default)
}

/// Has releases that cannot read what `transaction` writes refuse the file by its version.
pub(super) fn raise_version(transaction: &WriteTransaction, needed: ClusterVersion) -> Result<(), Fault> {
    if needed > ClusterVersion::FIRST && needed > version(&transaction.open_table(META)?)? {
        put(transaction, "version", &needed)?;
    }
    Ok(())
}

pub(super) fn get<T: DeserializeOwned>(
    meta: &impl ReadableTable<&'static str, &'static [u8]>,
    name: &str,
) -> Result<Option<T>, Fault> {
    meta.get(name)?.map(|bytes| decode(bytes.value())).transpose()
}

pub(super) fn put(transaction: &WriteTransaction, name: &str, value: &impl Serialize) -> Result<(), Fault> {
    transaction.open_table(META)?.insert(name, encode(value)?.as_slice())?;
    Ok(())
}

pub(super) fn encode(value: &impl Serialize) -> Result<Vec<u8>, Fault> {
    codec::encode(value).map_err(|error| Fault::Io(io::Error::other(error)))
}

/// A stored value that makes no sense is damage.
pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    codec::decode(bytes).map_err(|error| Fault::Corrupted(error.to_string()))
}

fn describe(path: &Path, cause: &io::Error) -> Error {
    Error::Io(match cause.kind() {
        io::ErrorKind::ResourceBusy => format!("the catalog {} is in use by another process", path.display()),
        _ => format!("cannot use the catalog {}: {cause}", path.display()),
    })
}
