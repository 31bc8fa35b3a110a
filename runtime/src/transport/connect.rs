//! Dialling and accepting.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::{Error, NodeId, Peer, Result};
use quinn::{Connection, Endpoint, Incoming, RecvStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::link::{self, CloseCode, Link, explain};
use super::peers::{DIAL_DEADLINE, NextStep};
use super::rate_limit::RateLimiter;
use super::{SHUT_DOWN, Transport, tuning};
use crate::identity::server_name;
use crate::lock;

/// Handshakes a second, and at once, with addresses that are not those of nodes.
const HANDSHAKE_RATE: u32 = 500;
const HANDSHAKES: usize = 512;
/// With this many under way, an unknown peer must first pass a QUIC retry, so that spoofed addresses cannot fill the
/// rest.
const UNPROVEN_HANDSHAKES: usize = 64;
const DRAIN_CHECK: Duration = Duration::from_secs(1);

impl Transport {
    /// The link to `peer`, dialled if need be.
    pub(crate) async fn link(self: &Arc<Self>, peer: Peer) -> Result<Arc<Link>> {
        let unreachable = |cause| Error::Unreachable { peer, cause };
        loop {
            let changed = self.changed.notified();
            if lock(&self.endpoint).is_none() || self.network.has_stopped() {
                return Err(unreachable(SHUT_DOWN.into()));
            }
            let step = lock(&self.peers).next_step(peer, Instant::now());
            match step {
                NextStep::Use(link) => match link.connection.close_reason() {
                    None => return Ok(link),
                    Some(error) => lock(&self.peers).lost(&link, &error, Instant::now()),
                },
                NextStep::Dial(node, address) => self.network.spawn(Arc::clone(self).dial(node, address)),
                NextStep::Wait(until) => drop(timeout_at(until, changed).await),
                NextStep::Fail(cause) => return Err(unreachable(cause)),
            }
        }
    }

    async fn dial(self: Arc<Self>, node: NodeId, address: SocketAddr) {
        let attempt = async {
            let endpoint = lock(&self.endpoint).clone().ok_or(SHUT_DOWN)?;
            let connecting =
                endpoint.connect(address, &server_name(node)).map_err(|error| error.to_string())?;
            let connection = connecting.await.map_err(|error| explain(&error))?;
            let (output, input) = connection.open_bi().await.map_err(|error| explain(&error))?;
            link::greet(output, self.instance).await;
            self.establish(&connection, input).await
        };
        let outcome = timeout(DIAL_DEADLINE, attempt).await;
        let failure = outcome.unwrap_or_else(|_| Err(format!("nothing answers at {address}"))).err();
        if let Some(cause) = &failure {
            tracing::debug!(%node, %address, cause, "cannot connect");
        }
        lock(&self.peers).dialled(node, address, failure, Instant::now());
        self.changed.notify_waiters();
    }

    pub(super) async fn listen(self: Arc<Self>, endpoint: Endpoint) {
        let limiter = RateLimiter::new(HANDSHAKE_RATE);
        let strangers = Arc::new(Semaphore::new(HANDSHAKES));
        let nodes = Arc::new(Semaphore::new(HANDSHAKES));
        while let Some(incoming) = endpoint.accept().await {
            let is_node = lock(&self.peers).is_node_address(incoming.remote_address());
            let room = if is_node { &nodes } else { &strangers };
            if HANDSHAKES - room.available_permits() >= UNPROVEN_HANDSHAKES
                && !incoming.remote_address_validated()
            {
                let _ = incoming.retry();
                continue;
            }
            let Ok(permit) = Arc::clone(room).try_acquire_owned() else {
                incoming.refuse();
                continue;
            };
            let transport = Arc::clone(&self);
            let limiter = limiter.clone();
            self.network.spawn(async move {
                if !is_node {
                    limiter.turn().await;
                }
                let address = incoming.remote_address();
                if let Ok(Err(cause)) = timeout(DIAL_DEADLINE, transport.accept(incoming)).await {
                    tracing::debug!(%address, cause, "a connection was not accepted");
                }
                drop(permit);
            });
        }
    }

    async fn accept(self: &Arc<Self>, incoming: Incoming) -> Result<(), String> {
        let connection = incoming.await.map_err(|error| explain(&error))?;
        let (output, input) = connection.accept_bi().await.map_err(|error| explain(&error))?;
        self.establish(&connection, input).await?;
        link::greet(output, self.instance).await;
        Ok(())
    }

    /// Reads the other end's greeting and puts the connection to use, or closes it with the reason.
    async fn establish(
        self: &Arc<Self>,
        connection: &Connection,
        mut greeting: RecvStream,
    ) -> Result<(), String> {
        let refuse = |reason: &String| connection.close(CloseCode::Refused.into(), reason.as_bytes());
        let link = Arc::new(Link::greeted(connection, &mut greeting).await.inspect_err(refuse)?);
        let adopted = lock(&self.peers).adopt(&link).inspect_err(refuse)?;
        tracing::debug!(peer = %link.remote.peer, address = %connection.remote_address(), "connected");
        tuning::allow(connection, link.remote.peer);
        self.network.spawn(Arc::clone(self).serve(link, adopted.limiter));
        if let Some(spare) = adopted.spare {
            self.network.spawn(retire(spare));
        }
        self.changed.notify_waiters();
        Ok(())
    }
}

/// Closes a link that has been replaced, once the requests on it are done.
async fn retire(link: Arc<Link>) {
    // Each request holds the link, as do this task and the one that serves it. Two idle checks in a row give the last
    // reply time to arrive.
    let mut quiet_looks = 0;
    while quiet_looks < 2 && link.is_open() {
        sleep(DRAIN_CHECK).await;
        quiet_looks = if Arc::strong_count(&link) <= 2 { quiet_looks + 1 } else { 0 };
    }
    link.close(CloseCode::Replaced, "a newer connection has replaced this one");
}
