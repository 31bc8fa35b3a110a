//! Raising the cluster version, which shuts older releases out of the name servers for good.

use std::time::Duration;

use cadmus_protocol::{ClusterVersion, Error, Peer, Result};
use futures_util::future::join_all;
use tokio::time::timeout;

use super::{Replica, Routed};
use crate::raft::Voter;
use crate::state::{Command, Proposal};

const ANSWER_TIME: Duration = Duration::from_secs(2);

impl Replica {
    /// Has the cluster reach `version`, unless some name server could not follow. Only the leader can.
    pub(super) async fn require_version(&self, version: ClusterVersion) -> Result<()> {
        if self.view(|state, _| state.version()) >= version {
            return Ok(());
        }
        if version > ClusterVersion::LATEST {
            return Err(self.upgrade_under_way(self.voter, "runs an older release"));
        }
        let group = self.raft.metrics().borrow().membership_config.clone();
        let checks = group.nodes().map(|(voter, _)| self.check_release(*voter, version));
        join_all(checks).await.into_iter().collect::<Result<()>>()?;
        match self.write(Proposal::new(&self.runtime, Command::RaiseVersion(version))).await {
            Routed::Here(outcome) => outcome.map(|_| tracing::info!("the cluster version is now {version}")),
            Routed::Elsewhere(_) => {
                Err(Error::Unavailable(format!("{} does not lead the catalog", self.node())))
            }
        }
    }

    /// Refuses a name server that could not take part in a cluster of `version`, or does not say.
    pub(super) async fn check_release(&self, voter: Voter, version: ClusterVersion) -> Result<()> {
        match timeout(ANSWER_TIME, self.runtime.capabilities(Peer::Node(voter.node()))).await {
            Ok(Ok(has)) if has.contains(version.needs()) => Ok(()),
            Ok(Ok(_)) => Err(self.upgrade_under_way(voter, "runs an older release")),
            _ => Err(self.upgrade_under_way(voter, "does not answer")),
        }
    }

    fn upgrade_under_way(&self, voter: Voter, state: &str) -> Error {
        let name = self.view(|state, _| Some(state.members.nodes.get(&voter.node())?.name.clone()));
        let name = name.unwrap_or_else(|| voter.node().to_string());
        Error::Unavailable(format!("an upgrade is under way: the name server {name} {state}"))
    }
}
