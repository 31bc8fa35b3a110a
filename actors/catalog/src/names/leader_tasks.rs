//! The leader's housekeeping: enrolling nodes, ending drafts whose writers are gone, and changing the voters.

use std::collections::BTreeSet;
use std::time::Duration;

use cadmus_protocol::{ClusterVersion, Error, Result};
use openraft::{ChangeMembers, EmptyNode};
use tokio::time::timeout;

use super::Replica;
use crate::raft::Voter;
use crate::state::Command;

const ROUND: Duration = Duration::from_secs(1);
const CHANGE_TIME: Duration = Duration::from_secs(2);
/// A learner becomes a voter once it is within this many entries of the end of the log.
const CAUGHT_UP: u64 = 64;
const ENROLLED_AT_ONCE: usize = 64;

pub(super) async fn run(replica: &Replica) {
    loop {
        let _ = timeout(ROUND, replica.news.notified()).await;
        if !replica.leads() {
            replica.leases.take();
            continue;
        }
        enrol(replica).await;
        let lapsed = replica
            .view(|state, liveness| replica.leases.borrow_mut().lapsed(state.drafts(), liveness.listened()));
        if !lapsed.is_empty() {
            tracing::info!(drafts = lapsed.len(), "abandoning drafts whose writers have gone");
            replica.commit(Command::Abandon(lapsed)).await;
        }
        let _ = timeout(CHANGE_TIME, tidy_voters(replica)).await;
    }
}

/// Has what nodes report of their addresses, services and volumes agreed, where it is new.
pub(super) async fn enrol(replica: &Replica) {
    for news in replica.view(|state, liveness| liveness.news(&state.members)).chunks(ENROLLED_AT_ONCE) {
        replica.commit(Command::Enrol(news.to_vec())).await;
    }
}

/// Takes one step towards making `joiner` a voter, in place of any store that its node had before.
pub(super) async fn admit(replica: &Replica, joiner: Voter) -> Result<()> {
    let refused =
        |error| Error::Unavailable(format!("cannot admit {} as a voter yet: {error}", joiner.node()));
    let metrics = replica.raft.metrics().borrow().clone();
    let mut voters: BTreeSet<Voter> = metrics.membership_config.voter_ids().collect();
    if voters.contains(&joiner) {
        return Ok(());
    }
    let version = replica.view(|state, _| state.version());
    if version > ClusterVersion::FIRST {
        replica.check_release(joiner, version).await?;
    }
    match metrics.replication.and_then(|progress| progress.get(&joiner).copied()) {
        None => drop(replica.raft.add_learner(joiner, EmptyNode {}, false).await.map_err(refused)?),
        Some(Some(matched)) if Some(matched.index + CAUGHT_UP) >= metrics.last_log_index => {
            voters.retain(|voter| voter.node() != joiner.node());
            voters.insert(joiner);
            replica.raft.change_membership(voters, false).await.map_err(refused)?;
            tracing::info!(node = %joiner.node(), "a name server has joined the catalog");
        }
        Some(_) => {}
    }
    Ok(())
}

/// Finishes a change of voters that was cut short, and drops those that are forgotten or run no name server.
async fn tidy_voters(replica: &Replica) {
    let group = replica.raft.metrics().borrow().membership_config.membership().clone();
    let has_left = |voter: &Voter| {
        replica.view(|state, _| {
            let node = voter.node();
            *voter != replica.voter
                && (state.members.forgotten.contains(&node)
                    || state.members.nodes.get(&node).is_some_and(|member| !member.services.names))
        })
    };
    let is_down = |learner: &Voter| !replica.view(|_, liveness| liveness.is_up(learner.node()));
    let voters: BTreeSet<Voter> = group.voter_ids().filter(has_left).collect();
    let learners: BTreeSet<Voter> = group.learner_ids().filter(is_down).collect();
    let change = if !voters.is_empty() || group.get_joint_config().len() > 1 {
        ChangeMembers::RemoveVoters(voters)
    } else if !learners.is_empty() {
        ChangeMembers::RemoveNodes(learners)
    } else {
        return;
    };
    if let Err(error) = replica.raft.change_membership(change, false).await {
        tracing::debug!(%error, "the voters cannot be changed yet");
    }
}
