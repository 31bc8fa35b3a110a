//! The name server: a replica of the catalog, the actor that answers for it, and its background duties.

mod collector;
mod keeper;
mod queries;
mod replica;
mod server;
mod steward;

use std::sync::Arc;

use cadmus_protocol::{NodeId, Result};
use cadmus_runtime::{Place, Runtime};
use futures_util::FutureExt;
use tokio::sync::oneshot;

pub(crate) use self::queries::{Ask, CheckForgettable, GetCandidates, Query};
pub(crate) use self::replica::{Replica, Routed};
pub(crate) use self::server::Submit;
use crate::CatalogConfig;
use crate::raft::{self, Raft};

pub(crate) async fn start(runtime: &Runtime, node: NodeId, config: &CatalogConfig) -> Result<Arc<Replica>> {
    let (started, starting) = oneshot::channel();
    let (own, config) = (runtime.clone(), config.clone());
    runtime.spawn(Place::Control, async move || match raft::start(&own, node, &config.dir).await {
        Ok((voter, raft, applied)) => {
            let _stop = StopOnDrop(raft.clone());
            if started.send(Ok(Arc::new(Replica::new(own, &config, voter, raft, applied)))).is_ok() {
                std::future::pending().await
            }
        }
        Err(error) => drop(started.send(Err(error))),
    });
    let replica = starting.await.map_err(raft::stopped)??;
    server::start(&replica)?;
    Ok(replica)
}

/// Ends Raft's tasks, which frees its store, when the runtime drops its own.
struct StopOnDrop(Raft);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        // The first poll gives the signal. The rest is only waiting.
        let _ = self.0.shutdown().now_or_never();
    }
}
