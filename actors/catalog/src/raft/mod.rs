//! Agreement among the name servers: openraft, with its storage, network and elections.

#[cfg(test)]
mod crash_tests;
mod damage;
pub(crate) mod election;
mod executor;
mod folder;
mod log;
mod machine;
pub(crate) mod network;
mod store;
#[cfg(test)]
pub(crate) mod tests;
mod types;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::{Error, NodeId, Result};
use cadmus_runtime::Runtime;
use openraft::{Config, RaftNetworkFactory, SnapshotPolicy};

pub(crate) use self::damage::Damage;
pub(crate) use self::folder::Folder;
use self::log::Log;
pub(crate) use self::machine::Applied;
use self::machine::Machine;
use self::network::Network;
use self::store::Store;
use self::types::version_of;
pub(crate) use self::types::{LogId, Raft, Types, Voter};

/// For this long after it last heard from a leader, openraft refuses its vote to anyone else.
pub(crate) const LEASE: Duration = Duration::from_millis(250);
/// The number of log entries between snapshots.
pub(crate) const SNAPSHOT_EVERY: u64 = if cfg!(test) { 50 } else { 5000 };

/// Opens or makes the store in `dir` and starts Raft on the calling thread. `damage` hears of a bad file.
pub(crate) async fn start(
    runtime: &Runtime,
    node: NodeId,
    dir: &Path,
    damage: Damage,
) -> Result<(Voter, Raft, Applied)> {
    let fresh = Voter { node: node.0, store: runtime.random() };
    let (store, voter) = Store::open(dir, fresh, runtime.workers("catalog", 2), damage).await?;
    let (raft, applied) = start_on(store, voter, Network(runtime.clone())).await?;
    Ok((voter, raft, applied))
}

async fn start_on(
    store: Store,
    voter: Voter,
    network: impl RaftNetworkFactory<Types>,
) -> Result<(Raft, Applied)> {
    let machine = Machine::load(store.clone()).await?;
    let applied = machine.applied();
    let config = Config {
        // openraft sends one at each of its ticks, which are half as long again.
        heartbeat_interval: 200,
        // Elections are called by `election`, so these two only set the lease.
        enable_elect: false,
        election_timeout_min: LEASE.as_millis() as u64 - 1,
        election_timeout_max: LEASE.as_millis() as u64,
        install_snapshot_timeout: network::SNAPSHOT_PATIENCE.as_millis() as u64,
        max_payload_entries: 64,
        snapshot_policy: SnapshotPolicy::LogsSinceLast(SNAPSHOT_EVERY),
        snapshot_max_chunk_size: 256 << 10,
        max_in_snapshot_log_to_keep: SNAPSHOT_EVERY / 5,
        ..Config::default()
    };
    let raft = Raft::new(voter, Arc::new(config), network, Log(store), machine).await.map_err(stopped)?;
    // Its metrics say nothing of the stored log until it has answered once.
    raft.is_initialized().await.map_err(stopped)?;
    Ok((raft, applied))
}

/// The error for a Raft that has given up, as it does when its disk fails.
pub(crate) fn stopped(cause: impl fmt::Display) -> Error {
    Error::Unavailable(format!("a name server has stopped, and its node must be restarted: {cause}"))
}
