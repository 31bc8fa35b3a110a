//! The state of a whole cluster, gathered from its nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::messages::admission::{GetBudgets, GetUsage, NodeUsage};
use cadmus_protocol::messages::cluster_admission::ClusterLoad;
use cadmus_protocol::messages::directory::{LibrarySummary, Summarise};
use cadmus_protocol::messages::repair::{GetRepairStatus, RepairStatus};
use cadmus_protocol::{ActorRef, ClusterMap, Error, NodeId, Resource, Result};
use futures_util::future::{join, join_all, join4};
use tokio::time::timeout;

use super::handle::Client;

/// A status is wanted most when something is broken, so it leaves out whatever is slower than this.
const DEADLINE: Duration = Duration::from_secs(2);

/// The state of a cluster at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The nodes and their disks.
    pub map: Arc<ClusterMap>,
    /// What each node that answered has reserved and measured.
    pub usage: BTreeMap<NodeId, NodeUsage>,
    /// The share of each resource's calibrated budget that those nodes admit by. Those of release 0.1.0 do not say.
    pub budgets: BTreeMap<(NodeId, Resource), f32>,
    /// Totals over the library, unless the catalog did not answer.
    pub library: Option<LibrarySummary>,
    /// How repair is going, unless the catalog's leader did not say.
    pub repair: Option<RepairStatus>,
    /// How full the shared links and the queue are, unless the catalog's leader did not say.
    pub load: Option<ClusterLoad>,
}

impl ClusterStatus {
    /// The streams that hold a reservation. One that is striped over several nodes counts once.
    pub fn streams(&self) -> usize {
        self.usage.values().flat_map(|usage| &usage.streams).collect::<BTreeSet<_>>().len()
    }

    /// The blocks that clients have reported late since the nodes started.
    pub fn late_blocks(&self) -> u64 {
        self.usage.values().map(|usage| usage.counters.late_blocks).sum()
    }
}

impl Client {
    /// Asks every node that is up, and the catalog, how they are.
    pub async fn status(&self) -> Result<ClusterStatus> {
        let map = self.refresh_map().await;
        if map.nodes.is_empty() {
            return Err(Error::Unavailable("no name server has answered".to_owned()));
        }
        let mut asked = Vec::new();
        for node in map.nodes.iter().filter(|node| map.is_up(node.id)) {
            let id = node.id;
            let controller = self.runtime().address(ActorRef::on(node.id)).within(DEADLINE);
            let replies = join(controller.send(GetUsage), controller.send(GetBudgets));
            asked.push(async move { (id, replies.await) });
        }
        let library = async { timeout(DEADLINE, self.ask_catalog(Summarise)).await.ok()?.ok() };
        let repair = async {
            self.runtime()
                .address(ActorRef::on(map.leader?))
                .within(DEADLINE)
                .send(GetRepairStatus)
                .await
                .ok()
        };
        let (nodes, library, repair, load) =
            join4(join_all(asked), library, repair, self.cluster_load(DEADLINE)).await;
        let mut status = ClusterStatus {
            map,
            usage: BTreeMap::new(),
            budgets: BTreeMap::new(),
            library,
            repair,
            load: load.ok(),
        };
        for (node, (usage, budgets)) in nodes {
            status.usage.extend(usage.map(|usage| (node, usage)));
            status
                .budgets
                .extend(budgets.into_iter().flatten().map(|(resource, share)| ((node, resource), share)));
        }
        Ok(status)
    }
}
