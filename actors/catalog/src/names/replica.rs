//! One name server's view of the catalog: the agreed state, who is up, and who leads.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use cadmus_protocol::messages::names::Heartbeat;
use cadmus_protocol::{ClusterMap, CycleLength, Error, NodeId, Result};
use cadmus_runtime::Runtime;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::leases::Leases;
use crate::CatalogConfig;
use crate::liveness::Liveness;
use crate::raft::election::VoterStatus;
use crate::raft::{Applied, Damage, Raft, Voter};
use crate::state::{Command, Outcome, Proposal, State};

/// A follower that hears nothing from its leader for this long has none.
const FOLLOWER_PATIENCE: Duration = Duration::from_secs(1);
/// A leader whose own disk holds it up for this long no longer claims to lead.
const LEADER_PATIENCE: Duration = Duration::from_secs(3);

/// A name server's answer to something that is the leader's business.
#[derive(Serialize, Deserialize)]
pub(crate) enum Routed<T> {
    Here(Result<T>),
    /// It names the leader, if it knows one.
    Elsewhere(Option<NodeId>),
}

/// A running Raft, and what is published about it. Clones may go to any thread.
#[derive(Clone)]
pub(super) struct RaftHandle {
    pub(super) voter: Voter,
    pub(super) raft: Raft,
    pub(super) applied: Applied,
    pub(super) damage: Damage,
    /// Not if it stands in for a damaged replica, whose catalog is still somewhere.
    pub(super) may_found: bool,
    /// From the name server: whether it has had a leader, and has not missed a majority since.
    pub(super) in_touch: watch::Sender<bool>,
}

/// The state of the name server's actor, which its requests and duties use between their waits.
pub(crate) struct Replica {
    pub(super) runtime: Runtime,
    pub(super) voter: Voter,
    pub(super) founders: BTreeSet<NodeId>,
    pub(super) may_found: bool,
    pub(super) raft: Raft,
    pub(super) cycle: CycleLength,
    pub(super) applied: Applied,
    pub(super) damage: Damage,
    pub(super) audits: RefCell<AuditHistory>,
    pub(super) liveness: RefCell<Liveness>,
    pub(super) leases: RefCell<Leases>,
    pub(super) contact: RefCell<Contact>,
    in_touch: watch::Sender<bool>,
    /// Wakes the leader's tasks when a node has something to be agreed.
    pub(super) news: Notify,
}

/// What a replica remembers of its audits.
#[derive(Default)]
pub(super) struct AuditHistory {
    /// The last entry after which its state was confirmed.
    pub(super) confirmed: Option<u64>,
    pub(super) is_disputed: bool,
}

/// How this server stands with the others.
#[derive(Default)]
pub(super) struct Contact {
    /// The leader, and until when it is believed in.
    leader: Option<(NodeId, Instant)>,
    /// When it last gave its vote.
    pub(super) voted: Option<Instant>,
    /// The number of pre-votes in a row that too few servers answered.
    pub(super) failed_pre_votes: u32,
    /// Whether the node is shutting down.
    pub(super) retiring: bool,
}

impl Contact {
    /// One failed pre-vote may only mean that connections were still being made.
    fn lacks_majority(&self) -> bool {
        self.failed_pre_votes >= 2
    }
}

impl Replica {
    pub(super) fn new(runtime: Runtime, config: &CatalogConfig, handle: RaftHandle) -> Self {
        let RaftHandle { voter, raft, applied, damage, may_found, in_touch } = handle;
        Self {
            runtime,
            voter,
            founders: config.voters.iter().copied().collect(),
            may_found,
            raft,
            cycle: config.cycle,
            applied,
            damage,
            audits: RefCell::default(),
            liveness: RefCell::new(Liveness::new(Instant::now())),
            leases: RefCell::default(),
            contact: RefCell::default(),
            in_touch,
            news: Notify::new(),
        }
    }

    pub(super) fn node(&self) -> NodeId {
        self.voter.node()
    }

    /// Looks at this server's copy of the catalog, and at who is up.
    pub(super) fn view<T>(&self, look: impl FnOnce(&State, &mut Liveness) -> T) -> T {
        look(&self.applied.borrow().state, &mut self.liveness.borrow_mut())
    }

    pub(super) fn leader(&self) -> Option<NodeId> {
        self.contact.borrow().leader.filter(|(_, until)| Instant::now() < *until).map(|(leader, _)| leader)
    }

    /// For how long a follower would go on believing in the leader if it heard no more.
    pub(super) fn trust_left(&self) -> Duration {
        let left = |(_, until): (NodeId, Instant)| until.saturating_duration_since(Instant::now());
        self.contact.borrow().leader.map_or(Duration::ZERO, left).min(FOLLOWER_PATIENCE)
    }

    pub(super) fn leads(&self) -> bool {
        self.leader() == Some(self.node())
    }

    /// Notes that `leader`, which may be this server, is at work.
    pub(super) fn follow(&self, leader: NodeId) {
        let is_own = leader == self.node();
        let mut contact = self.contact.borrow_mut();
        if !(is_own && contact.retiring) {
            contact.leader =
                Some((leader, Instant::now() + if is_own { LEADER_PATIENCE } else { FOLLOWER_PATIENCE }));
            contact.failed_pre_votes = 0;
            self.publish(&contact);
        }
    }

    pub(super) fn step_down(&self) {
        self.contact
            .borrow_mut()
            .leader
            .iter_mut()
            .filter(|(leader, _)| *leader == self.node())
            .for_each(|(_, until)| *until = Instant::now());
    }

    pub(super) fn publish(&self, contact: &Contact) {
        self.in_touch.send_replace(contact.leader.is_some() && !contact.lacks_majority());
    }

    /// Whether its copy has caught up as far as its own admission as a voter, and is not known to be damaged.
    fn has_copy(&self) -> bool {
        self.damage.cause().is_none()
            && self.applied.borrow().group.voter_ids().any(|voter| voter == self.voter)
    }

    pub(super) fn status(&self) -> VoterStatus {
        let last_log = self.raft.data_metrics().borrow().last_log;
        VoterStatus { voter: self.voter, cycle: self.cycle, last_log, leader: self.leader() }
    }

    pub(super) fn hear(&self, Heartbeat { node, cycle }: Heartbeat) -> Result<()> {
        if cycle != self.cycle {
            return Err(Error::Invalid(format!(
                "{} has a cycle of {cycle} and the running cluster one of {}: to change it, restart all nodes together",
                node.id, self.cycle
            )));
        }
        if self.view(|state, liveness| liveness.hear(node, &state.members, Instant::now())) {
            self.news.notify_one();
        }
        Ok(())
    }

    pub(super) fn map(&self) -> ClusterMap {
        let leader = self.leader();
        self.view(|state, liveness| ClusterMap {
            cycle: self.cycle,
            nodes: liveness.nodes(&state.members),
            leader,
            draining: state.members.draining.clone(),
            revoked: state.revoked().clone(),
        })
    }

    /// Has a majority confirm that this server leads, and returns the log index that a read must see.
    async fn confirm_lead(&self) -> Option<Option<u64>> {
        if !self.leads() {
            return None;
        }
        let (committed, _) = timeout(FOLLOWER_PATIENCE, self.raft.get_read_log_id()).await.ok()?.ok()?;
        // A leader that restarts within its term may have forgotten how much of its log was committed.
        Some(self.raft.metrics().borrow().last_log_index.max(committed.map(|id| id.index)))
    }

    fn redirect<T>(&self) -> Routed<T> {
        Routed::Elsewhere(self.leader().filter(|leader| *leader != self.node()))
    }

    /// Answers from a copy that has every acknowledged write or, if that may be, from this one for want of a majority.
    pub(super) async fn read<T>(
        &self,
        may_be_stale: bool,
        answer: impl Future<Output = Result<T>>,
    ) -> Routed<T> {
        match self.confirm_lead().await {
            Some(index) => self.applied.reach(index).await,
            None if may_be_stale && self.contact.borrow().lacks_majority() && self.has_copy() => {
                // The name may have been made since, and a server with a majority would know of it.
                return Routed::Here(answer.await.map_err(|error| match error {
                    Error::NotFound(path) => Error::Unavailable(format!(
                        "the catalog has no leader, and the copy on {} lacks {path}",
                        self.node()
                    )),
                    other => other,
                }));
            }
            None => return self.redirect(),
        }
        Routed::Here(answer.await)
    }

    pub(super) async fn write(&self, proposal: Proposal) -> Routed<Outcome> {
        // Without this, a leader in a minority would log a write that it reports as failed, and commit it later.
        if self.confirm_lead().await.is_none() {
            return self.redirect();
        }
        self.raft
            .client_write(proposal)
            .await
            .map_or_else(|_| self.redirect(), |written| Routed::Here(written.data))
    }

    /// Commits one of the leader's own commands. Whatever called for it is still there if this fails.
    pub(super) async fn commit(&self, command: Command) {
        let _ = timeout(LEADER_PATIENCE, self.write(Proposal::new(&self.runtime, command))).await;
    }
}
