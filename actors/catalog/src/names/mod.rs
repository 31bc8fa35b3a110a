//! The name server: a replica of the catalog, the actor that answers for it, and its background duties.

mod audit;
mod collector;
mod election;
mod leader_tasks;
mod queries;
mod replica;
mod server;
mod upgrade;

use std::sync::Arc;

use cadmus_protocol::{Error, NodeId, Result};
use cadmus_runtime::{Place, Runtime};
use futures_util::FutureExt;
use tokio::sync::{oneshot, watch};

#[cfg(test)]
pub(crate) use self::audit::GetDigest;
pub(crate) use self::queries::{Ask, CheckForgettable, GetCandidates, Query};
pub(crate) use self::replica::{Replica, Routed};
pub(crate) use self::server::Submit;
use crate::raft::{self, Damage, Raft};
use crate::{CatalogConfig, lock};

/// The node's replica. A blank one takes the place of one that proves damaged.
pub(crate) type CurrentReplica = watch::Receiver<Arc<Replica>>;

pub(crate) async fn start(runtime: &Runtime, node: NodeId, config: &CatalogConfig) -> Result<CurrentReplica> {
    let (started, starting) = oneshot::channel();
    let host = ReplicaHost { runtime: runtime.clone(), node, config: config.clone() };
    runtime.spawn(Place::Control, async move || match host.open().await {
        Ok(replica) => {
            let current = watch::Sender::new(replica);
            let _ = started.send(Ok(current.subscribe()));
            let error = host.replace_when_damaged(&current).await;
            tracing::error!("the name server has stopped: {error}");
        }
        Err(error) => drop(started.send(Err(error))),
    });
    let current = starting.await.map_err(raft::stopped)??;
    server::start(runtime, &current)?;
    Ok(current)
}

/// Opens replicas, on the thread on which their Raft runs.
struct ReplicaHost {
    runtime: Runtime,
    node: NodeId,
    config: CatalogConfig,
}

impl ReplicaHost {
    async fn open(&self) -> Result<Arc<Replica>> {
        let damage = Damage::default();
        match (self.open_file(damage.clone()).await, damage.cause()) {
            (Err(_), Some(cause)) => self.start_afresh(&cause).await,
            (opened, _) => opened,
        }
    }

    async fn open_file(&self, damage: Damage) -> Result<Arc<Replica>> {
        let (voter, raft, applied) =
            raft::start(&self.runtime, self.node, &self.config.dir, damage.clone()).await?;
        Ok(Arc::new(Replica::new(self.runtime.clone(), &self.config, voter, raft, applied, damage)))
    }

    /// Keeps Raft running, and returns only when a damaged replica cannot be replaced.
    async fn replace_when_damaged(&self, current: &watch::Sender<Arc<Replica>>) -> Error {
        loop {
            let replica = current.borrow().clone();
            let running = StopOnDrop(replica.raft.clone());
            let cause = replica.damage.reported().await;
            drop(running);
            let blank = match self.start_afresh(&cause).await {
                Ok(blank) => blank,
                Err(error) => return error,
            };
            std::mem::swap(&mut *lock(&blank.liveness), &mut *lock(&replica.liveness));
            current.send_replace(blank);
        }
    }

    /// Sets a damaged file aside. The blank one is a new voter, which the leader fills before it counts.
    async fn start_afresh(&self, cause: &str) -> Result<Arc<Replica>> {
        let dir = self.config.dir.clone();
        // A sole founder with no file would found an empty catalog.
        if self.config.voters == [self.node] {
            return Err(Error::Io(format!(
                "the catalog {} is damaged ({cause}), and no other name server is listed to copy it from; \
                 move the folder {} away, start the node, and run `cadmus recover` to bring the library back \
                 from its checkpoint on the disks",
                dir.join(raft::FILE_NAME).display(),
                dir.display()
            )));
        }
        let aside = self.runtime.workers("catalog", 1).run(move || raft::set_aside(&dir)).await??;
        tracing::error!(
            "this node's copy of the catalog is damaged ({cause}); it is set aside as {}, and a new one is \
             fetched as soon as a majority of the name servers is up without it",
            aside.display()
        );
        self.open_file(Damage::default()).await
    }
}

/// Ends Raft's tasks, which frees its store, also when the runtime drops its own.
struct StopOnDrop(Raft);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        // The first poll gives the signal. The rest is only waiting.
        let _ = self.0.shutdown().now_or_never();
    }
}
