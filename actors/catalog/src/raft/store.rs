//! The name server's database file.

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

use super::{Damage, Folder, Voter};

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
        let folder = Folder(dir.to_owned());
        let path = folder.database();
        let fill = move |file| {
            Database::on(FileBackend::new(file), CACHE_SIZE)
                .write(|transaction| claim(transaction, fresh).map(drop))
        };
        let opened = workers.run(move || folder.open_database(fill)).await?;
        let file = opened.map_err(|cause| failure(&path, &cause, &damage))?;
        Self::on(FileBackend::new(file), path, fresh, workers, damage).await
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
        self.workers
            .run(move || work(&database))
            .await?
            .map_err(|cause| failure(&self.path, &cause, &self.damage))
    }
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

/// Words the error, and reports it if it is damage.
fn failure(path: &Path, cause: &io::Error, damage: &Damage) -> Error {
    if is_damage(cause) {
        damage.report(cause);
    }
    Error::Io(match cause.kind() {
        io::ErrorKind::ResourceBusy => format!("the catalog {} is in use by another process", path.display()),
        _ => format!("cannot use the catalog {}: {cause}", path.display()),
    })
}
