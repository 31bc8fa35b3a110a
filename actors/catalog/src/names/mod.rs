//! The name server: a replica of the catalog, the actor that answers for it, and its background duties.

mod audit;
mod collector;
mod election;
mod leader_tasks;
mod queries;
mod replica;
mod server;
mod upgrade;

use std::convert::Infallible;
use std::io;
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
use crate::raft::{self, Damage, Folder, Raft};
use crate::{CatalogConfig, lock};

/// The node's replica. A blank one takes the place of one that proves damaged.
pub(crate) type CurrentReplica = watch::Receiver<Arc<Replica>>;

pub(crate) async fn start(runtime: &Runtime, node: NodeId, config: &CatalogConfig) -> Result<CurrentReplica> {
    let (started, starting) = oneshot::channel();
    let host = ReplicaHost {
        runtime: runtime.clone(),
        node,
        config: config.clone(),
        folder: Folder(config.dir.clone()),
    };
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
    folder: Folder,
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
        let may_found = !self.in_folder(|folder| folder.damaged_database().try_exists()).await?;
        let (voter, raft, applied) =
            raft::start(&self.runtime, self.node, &self.config.dir, damage.clone()).await?;
        let replica = Replica::new(self.runtime.clone(), &self.config, voter, raft, applied, damage);
        Ok(Arc::new(Replica { may_found, ..replica }))
    }

    async fn in_folder<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let folder = self.folder.clone();
        let outcome = self.runtime.workers("catalog", 1).run(move || work(&folder)).await?;
        outcome.map_err(|cause| Error::Io(format!("cannot use {}: {cause}", self.folder.0.display())))
    }

    /// Keeps the folder's mark in step with whether there are other voters, which the config need not list.
    async fn mark_replication(&self, replica: &Replica) -> Infallible {
        let mut changes = replica.raft.server_metrics();
        loop {
            let voters = Vec::from_iter(changes.borrow_and_update().membership_config.voter_ids());
            let is_replicated = voters.iter().any(|voter| voter.node() != self.node);
            if !voters.is_empty()
                && let Err(error) = self.in_folder(move |folder| folder.mark_replicated(is_replicated)).await
            {
                tracing::warn!("{error}");
            }
            if changes.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// Keeps Raft running, and returns only when a damaged replica cannot be replaced.
    async fn replace_when_damaged(&self, current: &watch::Sender<Arc<Replica>>) -> Error {
        loop {
            let replica = current.borrow().clone();
            let running = StopOnDrop(replica.raft.clone());
            let cause = tokio::select! {
                biased;
                cause = replica.damage.reported() => cause,
                never = self.mark_replication(&replica) => match never {},
            };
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
        if self.config.voters == [self.node]
            && !self.in_folder(|folder| folder.replicated_mark().try_exists()).await?
        {
            return Err(Error::Io(format!(
                "the catalog {} is damaged ({cause}), and no other name server has a copy; \
                 move the folder {} away, start the node, and run `cadmus recover` to bring the library back \
                 from its checkpoint on the disks",
                self.folder.database().display(),
                self.folder.0.display()
            )));
        }
        self.in_folder(Folder::set_aside).await?;
        tracing::error!(
            "this node's copy of the catalog is damaged ({cause}); it is set aside as {}, and a new one is \
             fetched as soon as a majority of the name servers is up without it",
            self.folder.damaged_database().display()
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
