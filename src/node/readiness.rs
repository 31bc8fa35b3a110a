//! Whether a node can store and play, which is what `/healthz` answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cadmus_catalog::{Catalog, Membership};
use cadmus_client::Client;
use cadmus_protocol::messages::admission::GetUsage;
use cadmus_protocol::{ActorRef, ClusterMap, DiskState, Error, NodeId, NodeInfo, NodeState, Result};
use cadmus_runtime::Place;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::config::NodeConfig;

/// How long a node that has joined waits for the others of its config. An import that came sooner would be
/// striped over only some of them.
const GATHERING: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub(super) struct Readiness(Arc<Inner>);

struct Inner {
    node: NodeId,
    listed: Vec<NodeId>,
    client: Client,
    catalog: Catalog,
    membership: Membership,
    gathered: AtomicBool,
    withdrawn: AtomicBool,
}

impl Readiness {
    pub(super) fn start(
        config: &NodeConfig,
        client: Client,
        catalog: Catalog,
        membership: Membership,
    ) -> Self {
        let node = config.id;
        let listed = config.nodes.keys().copied().collect();
        let inner = Arc::new(Inner {
            node,
            listed,
            client,
            catalog,
            membership,
            gathered: Default::default(),
            withdrawn: Default::default(),
        });
        let gatherer = Arc::clone(&inner);
        inner.client.runtime().spawn(Place::Control, move || async move { gatherer.gather().await });
        Self(inner)
    }

    pub(super) fn check(&self) -> Result<()> {
        let Inner { node, client, catalog, membership, gathered, withdrawn, .. } = &*self.0;
        if let Some(fault) = membership.fault() {
            return Err(fault);
        }
        let lack = if withdrawn.load(Ordering::Relaxed) {
            Some("the node is stopping")
        } else if let Some(lack) = lack(&client.map(), *node) {
            Some(lack)
        } else if !catalog.is_ready() {
            Some(NO_LEADER)
        } else if !client.runtime().clock().is_synchronised() {
            Some("the clock is not synchronised")
        } else {
            (!gathered.load(Ordering::Relaxed)).then_some("other nodes are still joining")
        };
        lack.map_or(Ok(()), |lack| Err(Error::Unavailable(lack.to_owned())))
    }

    pub(super) async fn wait(&self) {
        let mut patience = Duration::from_secs(3);
        let mut next_report = Instant::now() + patience;
        while let Err(cause) = self.check() {
            if Instant::now() >= next_report {
                tracing::warn!("not ready yet: {cause}");
                patience *= 2;
                next_report += patience;
            }
            sleep(POLL).await;
        }
    }

    /// Makes the node unready for good, so that a load balancer sends it no new viewers.
    pub(super) fn withdraw(&self) {
        self.0.withdrawn.store(true, Ordering::Relaxed);
    }
}

impl Inner {
    async fn gather(&self) {
        let has_joined = |map: &ClusterMap| map.leader.is_some() && map.is_up(self.node);
        while !has_joined(&self.client.map()) {
            sleep(POLL).await;
        }
        // Those that are still away after that are for the cluster to cope with.
        let _ = timeout(GATHERING, join_all(self.listed.iter().map(|node| self.until_running(*node)))).await;
        self.gathered.store(true, Ordering::Relaxed);
    }

    /// A name server that has just started takes every member to be up, so the node itself is asked too.
    async fn until_running(&self, node: NodeId) {
        let admission = self.client.runtime().address(ActorRef::on(node));
        while !self.client.map().is_up(node) || admission.send(GetUsage).await.is_err() {
            sleep(POLL).await;
        }
    }
}

const NO_LEADER: &str = "the catalog has no leader; most of the name servers must be running";

/// What the cluster lacks for `node` to store and play.
fn lack(map: &ClusterMap, node: NodeId) -> Option<&'static str> {
    let any =
        |has: fn(&NodeInfo) -> bool| map.nodes.iter().any(|node| node.state == NodeState::Up && has(node));
    let needs = [
        (map.leader.is_some(), NO_LEADER),
        (map.is_up(node), "the node has not joined the cluster"),
        (any(|node| node.services.files), "no node that is up runs a file server"),
        (any(|node| node.services.streams), "no node that is up runs a stream factory"),
        (
            any(|node| node.disks.iter().any(|disk| disk.state != DiskState::Failed)),
            "no node that is up has a working disk",
        ),
    ];
    needs.into_iter().find(|(met, _)| !met).map(|(_, lack)| lack)
}
