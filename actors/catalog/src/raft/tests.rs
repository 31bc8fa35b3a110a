use cadmus_runtime::Workers;
use openraft::testing::{StoreBuilder, Suite};
use redb::Durability;
use tempfile::TempDir;

use super::log::Stored;
use super::*;

impl From<u64> for Voter {
    fn from(node: u64) -> Self {
        Self { node: node as u32, store: 0 }
    }
}

async fn open(dir: &TempDir, node: u64) -> Result<Store> {
    Store::open(dir.path(), node.into(), Workers::inline()).await.map(|(store, _)| store)
}

struct FreshStore;

impl StoreBuilder<Types, Log, Machine, TempDir> for FreshStore {
    async fn build(&self) -> Stored<(TempDir, Log, Machine)> {
        let dir = TempDir::new().unwrap();
        let store = open(&dir, 0).await.unwrap();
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
    store
        .write(Durability::Immediate, |transaction| store::put(transaction, "version", &2u32))
        .await
        .unwrap();
    drop(store);
    assert_eq!(refusal(1).await, "the catalog has format version 2, and this release reads up to version 1");
}
