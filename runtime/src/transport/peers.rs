//! Which connection leads to each peer, and when to dial one that has none.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::{NodeId, Peer};
use quinn::{ConnectionError, Side};
use tokio::time::Instant;

use super::link::{CloseCode, Link, explain};
use super::rate_limit::{CERTIFICATE_RATE, RateLimiter};

/// The longest that a dial takes.
pub(super) const DIAL_DEADLINE: Duration = Duration::from_secs(2);
/// How long senders wait for a new dial to a node that was out of reach. After that they fail at once.
const REDIAL_WAIT: Duration = Duration::from_millis(250);
/// The pause after a failed dial.
const BACK_OFF: Duration = Duration::from_millis(100);
const CLIENT_CONNECTIONS: usize = 4096;
const CERTIFICATE_CONNECTIONS: usize = 1024;
const REVOKED: &str = "the certificate has been revoked";

pub(super) struct Peers {
    own: Peer,
    nodes: BTreeMap<NodeId, KnownNode>,
    /// The link on which each peer is sent to.
    current: BTreeMap<Peer, Arc<Link>>,
    /// The open connections of each certificate, replaced ones included.
    certificates: BTreeMap<u64, CertificateUse>,
    revoked: BTreeSet<u64>,
}

struct KnownNode {
    address: SocketAddr,
    dialling_since: Option<Instant>,
    /// Why the node is out of reach, and when it may be dialled again.
    failure: Option<(String, Instant)>,
}

struct CertificateUse {
    connections: Vec<quinn::Connection>,
    limiter: RateLimiter,
}

/// What a sender must do to reach a peer.
pub(super) enum NextStep {
    Use(Arc<Link>),
    /// Start a dial, and ask again.
    Dial(NodeId, SocketAddr),
    /// Ask again when a dial ends, or at this time.
    Wait(Instant),
    Fail(String),
}

/// The outcome of taking in a link.
pub(super) struct Adopted {
    /// The rate limit that it shares with other connections of its certificate.
    pub(super) limiter: RateLimiter,
    /// A link that nothing more is sent on. It may be the new one.
    pub(super) spare: Option<Arc<Link>>,
}

impl Peers {
    pub(super) fn new(own: Peer) -> Self {
        Self {
            own,
            nodes: Default::default(),
            current: Default::default(),
            certificates: Default::default(),
            revoked: Default::default(),
        }
    }

    pub(super) fn learn(&mut self, node: NodeId, address: SocketAddr) {
        if self.nodes.get(&node).is_none_or(|contact| contact.address != address) {
            self.nodes.insert(node, KnownNode { address, dialling_since: None, failure: None });
        }
    }

    pub(super) fn known_nodes(&self) -> Vec<NodeId> {
        self.nodes.keys().copied().collect()
    }

    pub(super) fn is_node_address(&self, address: SocketAddr) -> bool {
        let plain = |address: SocketAddr| (address.ip().to_canonical(), address.port());
        self.nodes.values().any(|contact| plain(contact.address) == plain(address))
    }

    pub(super) fn next_step(&mut self, peer: Peer, now: Instant) -> NextStep {
        if let Some(link) = self.current.get(&peer) {
            return NextStep::Use(Arc::clone(link));
        }
        let Peer::Node(node) = peer else { return NextStep::Fail("it is not connected".into()) };
        let Some(contact) = self.nodes.get_mut(&node) else {
            return NextStep::Fail("its address is not known".into());
        };
        match (contact.dialling_since, &contact.failure) {
            (None, Some((cause, retry))) if now < *retry => NextStep::Fail(cause.clone()),
            (None, _) => {
                contact.dialling_since = Some(now);
                NextStep::Dial(node, contact.address)
            }
            (Some(since), Some(_)) if now < since + REDIAL_WAIT => NextStep::Wait(since + REDIAL_WAIT),
            (Some(_), Some((cause, _))) => NextStep::Fail(cause.clone()),
            (Some(_), None) => NextStep::Wait(now + DIAL_DEADLINE),
        }
    }

    pub(super) fn dialled(
        &mut self,
        node: NodeId,
        address: SocketAddr,
        failure: Option<String>,
        now: Instant,
    ) {
        if let Some(contact) = self.nodes.get_mut(&node).filter(|contact| contact.address == address) {
            contact.dialling_since = None;
            contact.failure = failure.map(|cause| (cause, now + BACK_OFF));
        }
    }

    /// Takes in a new link, or says why it is refused.
    pub(super) fn adopt(&mut self, link: &Arc<Link>) -> Result<Adopted, String> {
        self.check_allowed(link)?;
        let peer = link.remote.peer;
        if let Peer::Node(node) = peer {
            let address = link.connection.remote_address();
            self.nodes
                .entry(node)
                .or_insert(KnownNode { address, dialling_since: None, failure: None })
                .failure = None;
        }
        let spare = match self.current.get(&peer) {
            Some(old) if self.prefers(old, link) => Some(Arc::clone(link)),
            _ => self.current.insert(peer, Arc::clone(link)),
        };
        if let Some(old) = spare.as_ref().filter(|old| old.instance != link.instance) {
            old.close(CloseCode::Replaced, "another process has connected as the same node");
        }
        let holder = (self.certificates.entry(link.serial)).or_insert_with(|| CertificateUse {
            connections: Vec::new(),
            limiter: RateLimiter::new(CERTIFICATE_RATE),
        });
        holder.connections.push(link.connection.clone());
        Ok(Adopted { limiter: holder.limiter.clone(), spare })
    }

    fn check_allowed(&self, link: &Link) -> Result<(), String> {
        let peer = link.remote.peer;
        let count = |holder: &CertificateUse| holder.connections.len();
        let refusal = match peer {
            _ if self.revoked.contains(&link.serial) => REVOKED,
            _ if peer == self.own => "both ends are the same node",
            _ if self.certificates.get(&link.serial).map_or(0, count) >= CERTIFICATE_CONNECTIONS => {
                "the certificate has too many connections"
            }
            Peer::Client(_) if self.current.get(&peer).is_some_and(|old| old.serial != link.serial) => {
                "the client id is in use under another certificate"
            }
            Peer::Client(_) if self.certificates.values().map(count).sum::<usize>() >= CLIENT_CONNECTIONS => {
                "it has too many clients"
            }
            _ => return Ok(()),
        };
        Err(refusal.into())
    }

    /// The newest link wins, unless two nodes dialled each other at once. They may then see the two links in
    /// different orders, so both keep the one that the lower node dialled.
    fn prefers(&self, old: &Link, new: &Link) -> bool {
        let crossed = old.instance == new.instance
            && old.connection.side() != new.connection.side()
            && new.made < old.made + DIAL_DEADLINE;
        crossed && old.is_open() && (old.connection.side() == Side::Client) == (self.own < old.remote.peer)
    }

    /// Forgets a link that has closed.
    pub(super) fn lost(&mut self, link: &Arc<Link>, error: &ConnectionError, now: Instant) {
        if let Some(holder) = self.certificates.get_mut(&link.serial) {
            holder.connections.retain(|connection| connection.stable_id() != link.connection.stable_id());
            if holder.connections.is_empty() {
                self.certificates.remove(&link.serial);
            }
        }
        let peer = link.remote.peer;
        if self.current.get(&peer).is_some_and(|current| Arc::ptr_eq(current, link)) {
            self.current.remove(&peer);
            let gone = match error {
                ConnectionError::ApplicationClosed(close) => close.error_code == CloseCode::Leaving.into(),
                other => *other == ConnectionError::TimedOut,
            };
            if let (true, Peer::Node(node)) = (gone, peer)
                && let Some(contact) = self.nodes.get_mut(&node)
            {
                contact.failure = Some((explain(error), now));
            }
        }
    }

    pub(super) fn revoke(&mut self, serials: BTreeSet<u64>) {
        let holders = serials.iter().filter_map(|serial| self.certificates.get(serial));
        for connection in holders.flat_map(|holder| &holder.connections) {
            connection.close(CloseCode::Refused.into(), REVOKED.as_bytes());
        }
        self.revoked.extend(serials);
    }

    /// Lets go of every connection, since each keeps the socket open.
    pub(super) fn clear(&mut self) {
        self.current.clear();
        self.certificates.clear();
    }
}
