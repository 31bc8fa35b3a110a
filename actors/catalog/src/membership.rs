//! A node's side of membership: it reports to every name server and keeps the map that they answer with.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cadmus_protocol::messages::names::Heartbeat;
use cadmus_protocol::{
    ActorRef, ClusterMap, ClusterTime, CycleLength, Error, NodeId, NodeInfo, NodeState, Peer, Result,
};
use cadmus_runtime::{Place, Runtime};
use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use crate::events::{Event, EventFilter};
use crate::liveness::SILENCE;
use crate::lock;

const INTERVAL: Duration = Duration::from_millis(500);
/// A node that has just started reports this often until it has seen a leader, for at most [`HURRY`].
const HURRIED_INTERVAL: Duration = Duration::from_millis(50);
const HURRY: Duration = Duration::from_secs(3);
const REPLY_TIME: Duration = Duration::from_millis(1500);
const LEAVE_TIME: Duration = Duration::from_millis(500);
/// How long a name server's map is preferred to that of a lesser source.
const FRESH: Duration = Duration::from_millis(1200);

/// Keeps a node in the cluster, and its runtime told of the others' addresses and of revoked certificates.
#[derive(Clone)]
pub struct Membership(Arc<Shared>);

struct Shared {
    runtime: Runtime,
    cycle: CycleLength,
    report: Box<dyn Fn() -> NodeInfo + Send + Sync>,
    configured: BTreeSet<NodeId>,
    map: watch::Sender<Arc<ClusterMap>>,
    leaving: AtomicBool,
    replies: Mutex<Replies>,
}

#[derive(Default)]
struct Replies {
    /// The name servers that are being reported to, each with its last verdict on this node.
    verdicts: BTreeMap<NodeId, Option<Result<()>>>,
    /// Whether a majority of them has ever accepted it.
    accepted: bool,
    /// Where the map came from, and when.
    source: Option<(NodeId, Rank, Instant)>,
    /// Since when each name server has answered every report.
    answering_since: BTreeMap<NodeId, Instant>,
    events: EventFilter,
}

/// How much a name server's map is worth.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Leaderless,
    Follower,
    Leader,
}

impl Replies {
    fn is_majority(&self, verdict: fn(&Result<()>) -> bool) -> bool {
        2 * self.verdicts.values().flatten().filter(|each| verdict(each)).count() > self.verdicts.len()
    }

    /// Whether to take a map from `server`. Keeping to one source stops the map from flickering between views.
    fn prefers(&mut self, server: NodeId, rank: Rank, now: Instant) -> bool {
        let is_better = self
            .source
            .is_none_or(|(source, best, heard)| source == server || rank > best || now - heard > FRESH);
        if is_better {
            self.source = Some((server, rank, now));
        }
        is_better
    }
}

impl Membership {
    /// Starts to send what `report` gives to `name_servers`, and to any others that join them.
    pub fn start(
        runtime: &Runtime,
        name_servers: Vec<NodeId>,
        cycle: CycleLength,
        report: impl Fn() -> NodeInfo + Send + Sync + 'static,
    ) -> Self {
        let own = Some(report()).filter(|own| own.services.names).map(|own| own.id);
        let membership = Self(Arc::new(Shared {
            runtime: runtime.clone(),
            cycle,
            report: Box::new(report),
            configured: name_servers.into_iter().chain(own).collect(),
            map: watch::Sender::new(Arc::new(ClusterMap { cycle, ..ClusterMap::default() })),
            leaving: AtomicBool::new(false),
            replies: Mutex::default(),
        }));
        membership.report_to(membership.0.configured.iter().copied());
        membership
    }

    /// The cluster's map, which is empty until a name server has answered.
    pub fn map(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.0.map.subscribe()
    }

    /// Why the cluster will not have this node, if that is so.
    pub fn fault(&self) -> Option<Error> {
        let replies = lock(&self.0.replies);
        let is_refused = !replies.accepted && replies.is_majority(Result::is_err);
        replies.verdicts.values().flatten().find_map(|verdict| verdict.clone().err()).filter(|_| is_refused)
    }

    /// Stops reporting, and tells the name servers that this node is down.
    pub async fn leave(&self) {
        self.0.leaving.store(true, Ordering::SeqCst);
        let servers: Vec<NodeId> = lock(&self.0.replies).verdicts.keys().copied().collect();
        join_all(servers.into_iter().map(|server| self.send(server, LEAVE_TIME))).await;
    }

    fn send(&self, server: NodeId, within: Duration) -> impl Future<Output = Result<ClusterMap>> + use<> {
        let mut node = (self.0.report)();
        if self.is_leaving() {
            node.state = NodeState::Down;
        }
        self.0
            .runtime
            .address(ActorRef::on(server))
            .within(within)
            .send(Heartbeat { node, cycle: self.0.cycle })
    }

    /// Gives each of these a task of its own if it has none, so that a frozen one delays no other.
    fn report_to(&self, servers: impl Iterator<Item = NodeId>) {
        let mut replies = lock(&self.0.replies);
        for server in servers {
            replies.verdicts.entry(server).or_insert_with(|| {
                let membership = self.clone();
                self.0.runtime.spawn(Place::Control, move || membership.keep_reporting(server));
                None
            });
        }
    }

    async fn keep_reporting(self, server: NodeId) {
        let hurry_until = Instant::now() + HURRY;
        while !self.is_leaving() && self.is_name_server(server) {
            let sent = Instant::now();
            let interval = self.interval();
            let reply = self.send(server, REPLY_TIME).await;
            if self.is_leaving() {
                // That report may have overtaken the one that said that this node is down.
                let _ = self.send(server, LEAVE_TIME).await;
                return;
            }
            let is_settled = reply.as_ref().is_ok_and(|map| map.leader.is_some());
            self.take(server, reply);
            sleep_until(sent + if is_settled || sent > hurry_until { interval } else { HURRIED_INTERVAL })
                .await;
        }
        lock(&self.0.replies).verdicts.remove(&server);
    }

    /// The time until the report after one that is sent now.
    ///
    /// Name servers keep to a common beat, so each wakes once for all the others. The other nodes, which may be
    /// hundreds, stay spread out.
    fn interval(&self) -> Duration {
        match self.0.runtime.peer() {
            Peer::Node(own) if self.is_name_server(own) => until_next_beat(self.0.runtime.clock().now()),
            _ => INTERVAL,
        }
    }

    fn is_leaving(&self) -> bool {
        self.0.leaving.load(Ordering::SeqCst)
    }

    fn is_name_server(&self, node: NodeId) -> bool {
        self.0.configured.contains(&node)
            || self.0.map.borrow().node(node).is_some_and(|node| node.services.names)
    }

    fn take(&self, server: NodeId, reply: Result<ClusterMap>) {
        let mut replies = lock(&self.0.replies);
        let verdict = reply.as_ref().map(drop).map_err(Error::clone);
        replies.verdicts.insert(
            server,
            Some(verdict).filter(|verdict| !verdict.as_ref().is_err_and(Error::is_transport)),
        );
        replies.accepted |= replies.is_majority(Result::is_ok);
        let Ok(map) = reply else {
            replies.answering_since.remove(&server);
            return;
        };
        let has_listened =
            replies.answering_since.entry(server).or_insert_with(Instant::now).elapsed() > SILENCE;
        let rank = map
            .leader
            .map_or(Rank::Leaderless, |leader| if leader == server { Rank::Leader } else { Rank::Follower });
        if replies.prefers(server, rank, Instant::now()) {
            if let Peer::Node(own) = self.0.runtime.peer() {
                replies.events.observe(&map, own, server, has_listened).iter().for_each(Event::log);
            }
            drop(replies);
            self.adopt(map);
        }
    }

    fn adopt(&self, map: ClusterMap) {
        let runtime = &self.0.runtime;
        let old = self.0.map.borrow().clone();
        if *old == map {
            return;
        }
        for node in map.nodes.iter().filter(|node| runtime.peer() != Peer::Node(node.id)) {
            runtime.learn(node.id, node.address);
        }
        if old.revoked != map.revoked {
            runtime.revoke(map.revoked.clone());
        }
        let map = Arc::new(map);
        self.0.map.send_replace(map.clone());
        self.report_to(map.nodes.iter().filter(|node| node.services.names).map(|node| node.id));
    }
}

/// A report that goes a little before its beat, as when the clock is slewed, counts for that beat.
fn until_next_beat(now: ClusterTime) -> Duration {
    const EARLY: Duration = Duration::from_millis(10);
    INTERVAL + EARLY - Duration::from_nanos((now + EARLY).0 % INTERVAL.as_nanos() as u64)
}

impl std::fmt::Debug for Membership {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Membership").field(&self.0.runtime.peer()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_fall_into_step_and_one_that_is_a_little_early_is_not_repeated() {
        let after = |millis| until_next_beat(ClusterTime(0) + Duration::from_millis(millis)).as_millis();
        assert_eq!([7000, 7002, 7300, 7489, 7499].map(after), [500, 498, 200, 11, 501]);
    }
}
