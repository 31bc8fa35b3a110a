use cadmus_runtime::Workers;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::{StoreBuilder, Suite};
use openraft::{EntryPayload, RaftLogReader};
use tempfile::TempDir;

use super::log::Stored;
use super::*;
use crate::state::Command;

impl From<u64> for Voter {
    fn from(node: u64) -> Self {
        Self { node: node as u32, store: 0 }
    }
}

async fn open(dir: impl AsRef<Path>, node: u64) -> Result<Store> {
    Store::open(dir.as_ref(), node.into(), Workers::inline(), Damage::default()).await.map(|(store, _)| store)
}

/// The format version of a stopped node's file.
pub(crate) async fn stored_version(dir: &Path, node: u32) -> u32 {
    let store = open(dir, node.into()).await.unwrap();
    store.read(|transaction| store::version(&transaction.open_table(store::META)?)).await.unwrap().0
}

/// Changes the commands in a stopped node's log, and leaves every checksum right.
pub(crate) async fn alter_log(dir: &Path, node: u32, alter: fn(&mut Command)) {
    let mut log = Log(open(dir, node.into()).await.unwrap());
    let mut entries = log.try_get_log_entries(..).await.unwrap();
    for entry in &mut entries {
        if let EntryPayload::Normal(proposal) = &mut entry.payload {
            alter(&mut proposal.command);
        }
    }
    log.blocking_append(entries).await.unwrap();
}

struct FreshStore;

impl StoreBuilder<Types, Log, Machine, TempDir> for FreshStore {
    async fn build(&self) -> Stored<(TempDir, Log, Machine)> {
        let dir = TempDir::new().unwrap();
        let store = open(&dir, 0).await.unwrap();
        // The suite purges entries of which it has made no snapshot.
        store.snapshot_end.send_replace(Some(u64::MAX));
        Ok((dir, Log(store.clone()), Machine::load(store).await.unwrap()))
    }
}

#[test]
fn the_store_passes_the_suite_of_openraft() {
    Suite::test_all(FreshStore).unwrap();
}

#[tokio::test]
async fn a_store_that_is_open_foreign_or_newer_is_refused_by_name() {
    let dir = TempDir::new().unwrap();
    let refusal = async |node| open(&dir, node).await.err().unwrap().to_string();
    let store = open(&dir, 1).await.unwrap();
    assert!(refusal(1).await.ends_with("catalog.redb is in use by another process"));
    drop(store);
    assert!(refusal(2).await.ends_with("belongs to node-1, and this is node-2"));

    let store = open(&dir, 1).await.unwrap();
    store.write(|transaction| store::put(transaction, "version", &3u32)).await.unwrap();
    drop(store);
    assert_eq!(refusal(1).await, "the catalog has format version 3, and this release reads up to version 2");
}

#[tokio::test]
async fn a_log_that_was_purged_ahead_of_its_snapshot_is_damage() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir, 1).await.unwrap();
    store.snapshot_end.send_replace(Some(7));
    Log(store.clone()).purge(LogId { index: 7, ..LogId::default() }).await.unwrap();
    assert!(Machine::load(store.clone()).await.is_err());
    assert!(store.damage.cause().unwrap().contains("entries are missing"));
}
