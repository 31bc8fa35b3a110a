//! Following the cluster's map, and choosing which node to ask.

use std::sync::{Arc, MutexGuard, OnceLock};
use std::time::Duration;

use cadmus_protocol::messages::names::GetClusterMap;
use cadmus_protocol::{ActorRef, ClusterMap, Error, NodeId, Peer, Result, ServerId, Services};
use cadmus_runtime::Place;
use tokio::time::{Instant, sleep, timeout};

use super::handle::Client;
use super::hedge::first_success;
use super::members::Known;

const POLL: Duration = Duration::from_millis(500);
const POLL_WHILE_STARTING: Duration = Duration::from_millis(50);
/// How long one name server is given before the next is asked as well.
const PATIENCE: Duration = Duration::from_millis(150);
const MAP_DEADLINE: Duration = Duration::from_secs(2);
const READY_DEADLINE: Duration = Duration::from_secs(10);
/// How long a node that failed to answer is asked last. By then the map shows whether it is down.
const SUSPICION: Duration = Duration::from_secs(3);

impl Client {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.shared.members.known()
    }

    /// The cluster's map as last heard, which is empty until the client is [ready](Self::ready).
    pub fn map(&self) -> Arc<ClusterMap> {
        self.known().map.clone().unwrap_or_default()
    }

    /// Waits, for ten seconds at most, until the client has a map and the cluster's time.
    pub async fn ready(&self) -> Result<()> {
        let ready = async {
            self.await_map(|map| !map.nodes.is_empty()).await;
            self.runtime().clock().synchronised().await;
        };
        timeout(READY_DEADLINE, ready).await.map_err(|_| {
            let cause = match self.last_map_error() {
                Some(error) => error.to_string(),
                None => "most of its name servers must be running".to_owned(),
            };
            Error::Unavailable(format!("the cluster is not ready: {cause}"))
        })
    }

    pub(crate) async fn first_answer(&self) {
        self.await_map(|_| true).await;
    }

    /// Returns once the map shows that `server` cannot be used.
    pub(crate) async fn until_down(&self, server: ServerId) {
        self.await_map(move |map| shows_down(map, server)).await;
    }

    pub(crate) fn is_down(&self, server: ServerId) -> bool {
        shows_down(&self.map(), server)
    }

    pub(super) async fn await_map(&self, wanted: impl Fn(&ClusterMap) -> bool) {
        loop {
            let changed = self.shared.members.map_changed.notified();
            if self.known().map.as_deref().is_some_and(&wanted) {
                return;
            }
            changed.await;
        }
    }

    /// Why the last request for the map failed, unless it was met with silence.
    pub(crate) fn last_map_error(&self) -> Option<Error> {
        self.known().last_error.clone()
    }

    /// Keeps the map fresh for as long as any clone of this client lives.
    pub(crate) fn follow_map(&self) {
        let shared = Arc::downgrade(&self.shared);
        self.runtime().spawn(Place::Control, move || async move {
            while let Some(shared) = shared.upgrade() {
                let starting =
                    Self { shared, relayed: false, viewing: None }.refresh_map().await.nodes.is_empty();
                sleep(if starting { POLL_WHILE_STARTING } else { POLL }).await;
            }
        });
    }

    /// Asks for the map now. If no name server answers, the last one stands.
    pub(crate) async fn refresh_map(&self) -> Arc<ClusterMap> {
        let runtime = self.runtime();
        let mut servers = self.candidates(|services| services.names);
        // A name server that has only just started may not know of the others.
        let map = self.map();
        servers.extend(runtime.known_nodes().into_iter().filter(|node| map.node(*node).is_none()));
        if let Peer::Node(own) = runtime.peer()
            && map.node(own).is_none()
        {
            servers.retain(|node| *node != own);
            servers.insert(0, own);
        }
        // A name server that is cut off sees all the others down, so its map is used only if no other answers.
        let minority_view = OnceLock::new();
        let view = &minority_view;
        let ask = |node| async move {
            let fresh = runtime.address(ActorRef::on(node)).within(MAP_DEADLINE).send(GetClusterMap).await?;
            if sees_majority(&fresh) {
                return Ok(fresh);
            }
            view.get_or_init(|| fresh);
            Err(Error::Unavailable(format!("{node} is out of touch with the other name servers")))
        };
        let answer = first_success(servers, PATIENCE, ask, |node| self.suspect(node)).await;
        let error = match answer.or_else(|errors| minority_view.into_inner().ok_or(errors)) {
            Ok(fresh) => {
                for node in &fresh.nodes {
                    runtime.learn(node.id, node.address);
                }
                if fresh.revoked != map.revoked {
                    runtime.revoke(fresh.revoked.clone());
                }
                if !fresh.nodes.is_empty() || map.nodes.is_empty() {
                    self.known().map = Some(Arc::new(fresh));
                    self.shared.members.map_changed.notify_waiters();
                }
                None
            }
            Err(errors) => errors.into_iter().find(|error| !matches!(error, Error::TimedOut { .. })),
        };
        self.known().last_error = error;
        self.map()
    }

    /// The nodes that run a service, best first: this node, then those that are up in random order, then the rest.
    pub(crate) fn candidates(&self, runs: fn(&Services) -> bool) -> Vec<NodeId> {
        let map = self.map();
        let runtime = self.runtime();
        let mut nodes: Vec<NodeId> =
            map.nodes.iter().filter(|node| runs(&node.services)).map(|node| node.id).collect();
        nodes.sort_by_cached_key(|node| {
            (Peer::Node(*node) != runtime.peer(), !map.is_up(*node), self.suspects(*node), runtime.random())
        });
        nodes
    }

    /// Notes that `node` failed to answer, so that others are asked first for a while.
    pub(crate) fn suspect(&self, node: NodeId) {
        self.known().suspected_until.insert(node, Instant::now() + SUSPICION);
    }

    pub(crate) fn suspects(&self, node: NodeId) -> bool {
        self.known().suspected_until.get(&node).is_some_and(|until| Instant::now() < *until)
    }
}

fn sees_majority(map: &ClusterMap) -> bool {
    let servers = || map.nodes.iter().filter(|node| node.services.names);
    2 * servers().filter(|node| map.is_up(node.id)).count() > servers().count() || servers().count() == 0
}

/// A node that the map lacks may have joined since, so it is not taken to be down.
fn shows_down(map: &ClusterMap, server: ServerId) -> bool {
    map.node(server.node).is_some() && !map.serves(server)
}
