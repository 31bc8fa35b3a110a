//! Keeping a leader: noticing that there is none, founding, joining, standing and handing over.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use cadmus_protocol::{ActorRef, NodeId};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::ServerState;
use openraft::error::Fatal;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Replica;
use crate::raft::election::{Verdict, judge};
use crate::raft::network::{Join, PreVote, TakeOver};
use crate::raft::{LEASE, Voter};

const TICK: Duration = Duration::from_millis(100);
/// Longer than Raft's own tick, and short enough for [`Liveness`](crate::liveness::Liveness) not to take it for a stall.
const WATCH: Duration = Duration::from_millis(450);
/// A leader that no majority has answered for this long has none.
const QUORUM_PATIENCE_MS: u64 = 1500;
const PRE_VOTE_TIME: Duration = Duration::from_millis(500);
/// How long a leader that is only slow has to speak up, once the others would replace it.
const LAST_WORD: Duration = Duration::from_millis(100);
/// The time given to an election. It doubles with each one that fails, for disks that are slow to sync a vote.
const ELECTION_TIME: Duration = Duration::from_millis(500);
const LONGEST_ELECTION: Duration = Duration::from_secs(8);
const HAND_OVER_TIME: Duration = Duration::from_secs(2);

/// Keeps the time by which silence is measured, and notes whether this server leads with a majority behind it.
pub(super) async fn watch(replica: &Replica) {
    let mut metrics = replica.raft.metrics();
    let mut is_running = true;
    loop {
        replica.liveness.borrow_mut().advance(Instant::now());
        if !is_running {
            sleep(WATCH).await;
            continue;
        }
        // Raft reports after each of its ticks, unless its disk has it stuck.
        let Ok(report) = timeout(WATCH, metrics.changed()).await else { continue };
        let now = metrics.borrow_and_update();
        is_running = report.is_ok() && now.running_state.is_ok();
        let has_quorum = now.millis_since_quorum_ack.is_some_and(|millis| millis < QUORUM_PATIENCE_MS);
        if is_running && now.state == ServerState::Leader && has_quorum {
            if !replica.leads() && !replica.contact.borrow().retiring {
                tracing::debug!(term = now.current_term, "elected");
                replica.news.notify_one();
            }
            replica.follow(replica.node());
        } else {
            replica.step_down();
        }
        if let Err(error @ (Fatal::StorageError(_) | Fatal::Panicked)) = &now.running_state {
            tracing::error!(%error, "the name server has stopped");
        }
    }
}

/// Whenever there is no leader, does this server's part in getting one.
pub(super) async fn seek_leader(replica: &Replica) {
    let mut election_time = ELECTION_TIME;
    loop {
        let has_just_voted =
            replica.contact.borrow().voted.is_some_and(|voted| voted.elapsed() < 2 * ELECTION_TIME);
        if let Some(leader) = replica.leader() {
            election_time = ELECTION_TIME;
            if !replica.groups().iter().any(|group| group.contains(&replica.voter)) {
                replica.join(leader).await;
            } else {
                sleep(replica.trust_left()).await;
            }
        } else if !has_just_voted && replica.act_on(replica.pre_vote().await).await {
            sleep(election_time).await;
            election_time = LONGEST_ELECTION.min(2 * election_time);
        }
        sleep(TICK / 2 + Duration::from_millis(replica.runtime.random() % 200)).await;
    }
}

impl Replica {
    /// The voters, twice over while they are being changed.
    pub(super) fn groups(&self) -> Vec<BTreeSet<Voter>> {
        self.raft.metrics().borrow().membership_config.membership().get_joint_config().clone()
    }

    async fn pre_vote(&self) -> Verdict {
        let groups = self.groups();
        let voters = groups.iter().flatten().map(|voter| voter.node());
        // A blank store knows no voters, and the catalog may have grown beyond its founders.
        let strangers = if groups.is_empty() { self.runtime.known_nodes() } else { Vec::new() };
        let mut others: BTreeSet<NodeId> =
            voters.chain(self.founders.iter().copied()).chain(strangers).collect();
        others.remove(&self.node());
        let ask = |node| self.runtime.address(ActorRef::on(node)).send(PreVote);
        let mut asked: FuturesUnordered<_> = others.into_iter().map(ask).collect();
        let mut answers = Vec::new();
        let mut deadline = Instant::now() + PRE_VOTE_TIME;
        loop {
            let verdict = judge(&self.status(), &groups, &self.founders, &answers);
            match verdict {
                Verdict::Follow(_) => return verdict,
                Verdict::Stand => deadline = deadline.min(Instant::now() + LAST_WORD),
                Verdict::Found(_) | Verdict::Wait | Verdict::NoMajority => {}
            }
            let Ok(Some(answer)) = timeout_at(deadline, asked.next()).await else { return verdict };
            answers.extend(answer);
        }
    }

    /// Tells whether an election has been called.
    async fn act_on(&self, verdict: Verdict) -> bool {
        if self.leader().is_some() {
            return false;
        }
        let may_stand = {
            let mut contact = self.contact.borrow_mut();
            contact.failed_pre_votes =
                if verdict == Verdict::NoMajority { contact.failed_pre_votes.saturating_add(1) } else { 0 };
            self.publish(&contact);
            !contact.retiring && contact.voted.is_none_or(|voted| voted.elapsed() >= ELECTION_TIME)
        };
        match verdict {
            Verdict::Stand if may_stand => self.raft.trigger().elect().await.is_ok(),
            Verdict::Found(voters) if may_stand && self.may_found => {
                tracing::info!(voters = voters.len(), "founding a new catalog");
                self.raft.initialize(voters).await.is_ok()
            }
            // A leader that sends this server nothing does not count it among its voters.
            Verdict::Follow(leader) if may_stand => {
                self.join(leader).await;
                false
            }
            _ => false,
        }
    }

    async fn join(&self, leader: NodeId) {
        if let Err(error) =
            self.runtime.address(ActorRef::on(leader)).within(2 * PRE_VOTE_TIME).send(Join(self.voter)).await
        {
            tracing::debug!(%error, "not yet a voter");
        }
    }

    pub(super) async fn hand_over(&self) {
        let led = self.leads();
        self.contact.borrow_mut().retiring = true;
        if led && timeout(HAND_OVER_TIME, self.pass_lead()).await.is_err() {
            tracing::warn!("no other name server took over the catalog");
        }
    }

    /// openraft 0.9 cannot transfer leadership, so this falls silent until the lease is out and names a successor.
    async fn pass_lead(&self) {
        let progress = self.raft.metrics().borrow().replication.clone().unwrap_or_default();
        let mut successors: Vec<Voter> = self.groups().pop().into_iter().flatten().collect();
        successors.retain(|voter| *voter != self.voter && self.liveness.borrow().is_up(voter.node()));
        successors.sort_by_key(|voter| Reverse(progress.get(voter).copied()));
        if successors.is_empty() {
            return;
        }
        self.step_down();
        self.raft.runtime_config().heartbeat(false);
        sleep(LEASE + TICK / 2).await;
        for successor in successors.iter().cycle() {
            let _ = self
                .runtime
                .address(ActorRef::on(successor.node()))
                .within(PRE_VOTE_TIME)
                .send(TakeOver)
                .await;
            for _ in 0..10 {
                sleep(ELECTION_TIME / 10).await;
                if self.leader().is_some() {
                    return;
                }
            }
        }
    }
}
