//! Messages between processes: one QUIC connection for each peer, used in both directions.

pub(crate) mod capabilities;
mod connect;
mod exchange;
mod frame;
mod link;
mod peers;
mod rate_limit;
#[cfg(test)]
mod tests;
mod tuning;

use std::collections::BTreeSet;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cadmus_protocol::{BitRate, Capabilities, ClientId, NodeId, Peer};
use quinn::Endpoint;
use tokio::sync::{Notify, oneshot};

pub(crate) use exchange::Request;
pub(crate) use frame::Frame;
use link::CloseCode;
use peers::Peers;
use rate_limit::RateLimiter;

use crate::executor::Executor;
use crate::quota::Quota;
use crate::registry::Registry;
use crate::{Caller, Host, RuntimeConfig, StartError, lock};

/// The bytes of frames that may be arriving or unanswered, from nodes and again from clients.
const FRAME_MEMORY: usize = 512 << 20;
/// Time for the CONNECTION_CLOSE frames to leave. Nothing waits for them to be acknowledged.
const CLOSE_WAIT: Duration = Duration::from_millis(20);
const SHUT_DOWN: &str = "this process has shut down";

pub(crate) struct Transport {
    own: Caller,
    capabilities: Capabilities,
    instance: u64,
    listening: Option<SocketAddr>,
    network: Executor,
    registry: Arc<Registry>,
    /// Taken at shutdown, which frees the port although handles on the runtime remain.
    endpoint: Mutex<Option<Endpoint>>,
    peers: Mutex<Peers>,
    /// Wakes those who wait for a link.
    changed: Notify,
    memory: Quota,
    client_limiter: RateLimiter,
    /// How many bytes of a reply count as one more request.
    reply_bytes_a_turn: AtomicU64,
}

impl Transport {
    pub(crate) async fn start(
        config: RuntimeConfig,
        instance: u64,
        host: &Host,
        network: Executor,
        registry: Arc<Registry>,
    ) -> Result<Arc<Self>, StartError> {
        // A socket belongs to the event loop on which it is made.
        let (opened, endpoint) = oneshot::channel();
        let setup = (config.clone(), host.clone(), network.clone());
        network.spawn(async move { drop(opened.send(open(&setup.0, &setup.1, setup.2))) });
        let endpoint = endpoint.await.map_err(|_| StartError::setup("the network thread has stopped"))??;

        let peer = config.credentials.node().map_or(Peer::Client(ClientId(instance)), Peer::Node);
        let mut peers = Peers::new(peer);
        for (node, address) in config.nodes {
            peers.learn(node, address);
        }
        let transport = Arc::new(Self {
            own: Caller { peer, role: config.credentials.role() },
            capabilities: config.capabilities,
            instance,
            listening: config.listen.and_then(|_| endpoint.local_addr().ok()),
            network,
            registry,
            endpoint: Mutex::new(Some(endpoint.clone())),
            peers: Mutex::new(peers),
            changed: Notify::new(),
            memory: Quota::new(FRAME_MEMORY),
            client_limiter: RateLimiter::new(rate_limit::TOTAL_RATE),
            reply_bytes_a_turn: AtomicU64::new(u64::MAX),
        });
        transport.network.spawn(Arc::clone(&transport).listen(endpoint));
        Ok(transport)
    }

    pub(crate) fn listening(&self) -> Option<SocketAddr> {
        self.listening
    }

    pub(crate) fn learn(&self, node: NodeId, address: SocketAddr) {
        lock(&self.peers).learn(node, address);
    }

    pub(crate) fn known_nodes(&self) -> Vec<NodeId> {
        lock(&self.peers).known_nodes()
    }

    pub(crate) fn set_link_rate(&self, link: BitRate) {
        self.reply_bytes_a_turn.store(rate_limit::reply_bytes_a_turn(link), Ordering::Relaxed);
    }

    pub(crate) fn revoke(&self, serials: BTreeSet<u64>) {
        lock(&self.peers).revoke(serials);
    }

    pub(crate) async fn close(&self) {
        let Some(endpoint) = lock(&self.endpoint).take() else { return };
        self.changed.notify_waiters();
        // The wait is on the network thread, so that it cannot pass before that thread has had a turn.
        let (done, waited) = oneshot::channel::<()>();
        self.network.spawn(async move {
            endpoint.close(CloseCode::Leaving.into(), b"it has shut down");
            tokio::task::yield_now().await;
            let _ = tokio::time::timeout(CLOSE_WAIT, endpoint.wait_idle()).await;
            drop(done);
        });
        let _ = waited.await;
        lock(&self.peers).clear();
    }
}

fn open(config: &RuntimeConfig, host: &Host, network: Executor) -> Result<Endpoint, StartError> {
    let credentials = &config.credentials;
    let address = config.listen.unwrap_or_else(|| {
        let needs_ipv6 = config.nodes.iter().any(|(_, address)| address.is_ipv6());
        if needs_ipv6 { (Ipv6Addr::UNSPECIFIED, 0).into() } else { (Ipv4Addr::UNSPECIFIED, 0).into() }
    });
    let failed = |cause: io::Error| match cause.kind() {
        io::ErrorKind::AddrInUse => StartError::PortInUse(address),
        _ => StartError::Listen { address, cause },
    };
    let accepts = config.listen.is_some() && credentials.node().is_some();
    let accepting = accepts.then(|| tuning::accepting(credentials)).transpose()?;
    let socket = host.platform.bind(address).map_err(failed)?;
    let mut endpoint = Endpoint::new_with_abstract_socket(
        tuning::endpoint(credentials, host)?,
        accepting,
        socket,
        Arc::new(network),
    )
    .map_err(failed)?;
    endpoint.set_default_client_config(tuning::dialling(credentials)?);
    Ok(endpoint)
}
