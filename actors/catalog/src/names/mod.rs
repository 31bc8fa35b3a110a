//! The name server: a replica of the catalog, the actor that answers for it, and its background duties.

mod audit;
mod collector;
mod election;
mod leader_tasks;
mod leases;
mod queries;
mod replica;
mod server;
mod upgrade;

use std::convert::Infallible;
use std::io;

use actix::Addr;
use cadmus_protocol::{Error, NodeId, Result};
use cadmus_runtime::{Place, Runtime};
use futures_util::FutureExt;
use tokio::sync::{oneshot, watch};

#[cfg(test)]
pub(crate) use self::audit::GetDigest;
pub(crate) use self::queries::{Ask, CheckForgettable, GetCandidates, Query};
use self::replica::RaftHandle;
pub(crate) use self::replica::{Replica, Routed};
pub(crate) use self::server::Submit;
use self::server::{HandOver, NameActor};
use crate::CatalogConfig;
use crate::raft::{self, Damage, Folder, Raft};

/// The handle on a node's name server.
#[derive(Clone)]
pub(crate) struct NameService {
    actor: Addr<NameActor>,
    current: watch::Receiver<RaftHandle>,
}

impl NameService {
    pub(crate) fn is_ready(&self) -> bool {
        let RaftHandle { voter, raft, applied, in_touch, .. } = &*self.current.borrow();
        *in_touch.borrow()
            && raft.metrics().borrow().running_state.is_ok()
            && applied.borrow().state.members.nodes.contains_key(&voter.node())
    }

    pub(crate) async fn hand_over(&self) {
        // An actor that has stopped leads nothing.
        let _ = self.actor.send(HandOver).await;
    }
}

pub(crate) async fn start(runtime: &Runtime, node: NodeId, config: &CatalogConfig) -> Result<NameService> {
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
    let actor = server::start(runtime, config.clone(), current.clone())?;
    Ok(NameService { actor, current })
}

/// Opens replicas, on the thread on which their Raft runs.
struct ReplicaHost {
    runtime: Runtime,
    node: NodeId,
    config: CatalogConfig,
    folder: Folder,
}

impl ReplicaHost {
    async fn open(&self) -> Result<RaftHandle> {
        let damage = Damage::default();
        match (self.open_file(damage.clone()).await, damage.cause()) {
            (Err(_), Some(cause)) => self.start_afresh(&cause).await,
            (opened, _) => opened,
        }
    }

    async fn open_file(&self, damage: Damage) -> Result<RaftHandle> {
        let may_found = !self.in_folder(|folder| folder.damaged_database().try_exists()).await?;
        let (voter, raft, applied) =
            raft::start(&self.runtime, self.node, &self.config.dir, damage.clone()).await?;
        Ok(RaftHandle { voter, raft, applied, damage, may_found, in_touch: watch::Sender::new(false) })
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
    async fn mark_replication(&self, replica: &RaftHandle) -> Infallible {
        let mut changes = replica.raft.server_metrics();
        let mut marked = None;
        loop {
            let voters = Vec::from_iter(changes.borrow_and_update().membership_config.voter_ids());
            let is_replicated = voters.iter().any(|voter| voter.node() != self.node);
            if !voters.is_empty() && marked != Some(is_replicated) {
                let outcome = self.in_folder(move |folder| folder.mark_replicated(is_replicated)).await;
                marked = outcome.inspect_err(|error| tracing::warn!("{error}")).ok().map(|()| is_replicated);
            }
            if changes.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// Keeps Raft running, and returns only when a damaged replica cannot be replaced.
    async fn replace_when_damaged(&self, current: &watch::Sender<RaftHandle>) -> Error {
        loop {
            let replica = current.borrow().clone();
            let running = StopOnDrop(replica.raft.clone());
            let cause = tokio::select! {
                biased;
                cause = replica.damage.reported() => cause,
                never = self.mark_replication(&replica) => match never {},
            };
            drop(running);
            match self.start_afresh(&cause).await {
                Ok(blank) => current.send_replace(blank),
                Err(error) => return error,
            };
        }
    }

    /// Sets a damaged file aside. The blank one is a new voter, which the leader fills before it counts.
    async fn start_afresh(&self, cause: &str) -> Result<RaftHandle> {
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
