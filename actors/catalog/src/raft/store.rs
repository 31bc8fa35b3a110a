//! The name server's redb file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use cadmus_protocol::{Error, Result, codec, records};
use cadmus_runtime::Workers;
use redb::{
    Database, Durability, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Voter;

/// The version of the tables and of the log's entries.
const VERSION: u32 = 1;
const FILE_NAME: &str = "catalog.redb";
const CACHE_SIZE: usize = 8 << 20;

/// Single values, by name.
pub(super) const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
/// Log entries, by index.
pub(super) const LOG: TableDefinition<u64, &[u8]> = TableDefinition::new("log");
/// The parts of the latest snapshot, in order.
pub(super) const SNAPSHOT: TableDefinition<u64, &[u8]> = TableDefinition::new("snapshot");

/// Whatever can go wrong in a transaction.
pub(super) type Fault = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub(super) struct Store {
    database: Arc<Database>,
    path: Arc<PathBuf>,
    pub(super) workers: Workers,
}

impl Store {
    /// Opens the store in `dir` and tells whose it is. If there is none, it makes one for `fresh`.
    pub(super) async fn open(dir: &Path, fresh: Voter, workers: Workers) -> Result<(Self, Voter)> {
        let path = Arc::new(dir.join(FILE_NAME));
        let (dir, file) = (dir.to_owned(), path.clone());
        let create = move || -> Result<Database, Fault> {
            std::fs::create_dir_all(&dir)?;
            let database = Database::builder().set_cache_size(CACHE_SIZE).create(&*file)?;
            std::fs::File::open(&dir)?.sync_all()?;
            Ok(database)
        };
        let database = workers.run(create).await?.map_err(|fault| describe(&path, fault))?;
        let store = Self { database: Arc::new(database), path, workers };
        let voter = store.write(Durability::Immediate, move |transaction| claim(transaction, fresh)).await?;
        if voter.node != fresh.node {
            let (path, owner, node) = (store.path.display(), voter.node(), fresh.node());
            return Err(Error::Invalid(format!("the catalog {path} belongs to {owner}, and this is {node}")));
        }
        Ok((store, voter))
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T> {
        self.run(|database| work(&database.begin_read()?)).await
    }

    pub(super) async fn write<T: Send + 'static>(
        &self,
        durability: Durability,
        work: impl FnOnce(&WriteTransaction) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T> {
        self.run(move |database| {
            let mut transaction = database.begin_write()?;
            transaction.set_durability(durability)?;
            let value = work(&transaction)?;
            transaction.commit()?;
            Ok(value)
        })
        .await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T> {
        let database = self.database.clone();
        self.workers.run(move || work(&database)).await?.map_err(|fault| describe(&self.path, fault))
    }
}

/// Checks the version, and returns the store's owner. A new store becomes `fresh`'s.
fn claim(transaction: &WriteTransaction, fresh: Voter) -> Result<Voter, Fault> {
    let version = get(&transaction.open_table(META)?, "version")?;
    records::check_version("catalog", version.unwrap_or(VERSION), VERSION)?;
    if let Some(voter) = get(&transaction.open_table(META)?, "voter")? {
        return Ok(voter);
    }
    transaction.open_table(LOG)?;
    transaction.open_table(SNAPSHOT)?;
    put(transaction, "version", &VERSION)?;
    put(transaction, "voter", &fresh)?;
    Ok(fresh)
}

pub(super) fn get<T: DeserializeOwned>(
    meta: &impl ReadableTable<&'static str, &'static [u8]>,
    name: &str,
) -> Result<Option<T>, Fault> {
    Ok(meta.get(name)?.map(|bytes| codec::decode(bytes.value())).transpose()?)
}

pub(super) fn put(transaction: &WriteTransaction, name: &str, value: &impl Serialize) -> Result<(), Fault> {
    transaction.open_table(META)?.insert(name, codec::encode(value)?.as_slice())?;
    Ok(())
}

fn describe(path: &Path, fault: Fault) -> Error {
    match (fault.downcast_ref(), fault.downcast_ref()) {
        (Some(newer @ Error::NewerFormat { .. }), _) => newer.clone(),
        (_, Some(redb::DatabaseError::DatabaseAlreadyOpen)) => {
            Error::Io(format!("the catalog {} is in use by another process", path.display()))
        }
        _ => Error::Io(format!("cannot use the catalog {}: {fault}", path.display())),
    }
}
