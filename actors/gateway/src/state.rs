//! What the gateway's threads share.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use cadmus_client::{Client, ClusterStatus};
use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{ByteSize, NodeId, Result};
use cadmus_runtime::Workers;
use tokio::sync::{Mutex, Semaphore, watch};
use tokio::time::Instant;

use crate::access::Policy;
use crate::config::{GatewayConfig, GatewayError, LINK_WAIT};
use crate::metrics::Metrics;
use crate::peers::is_origin;
use crate::proxies::TrustedProxies;
use crate::shares::Shares;
use crate::viewing::Viewings;

/// The most long reads without a reservation, each of which holds a few blocks.
const MAX_DOWNLOADS: usize = 128;
/// There are this many connections for each prompt read without a reservation, which also holds blocks.
const CONNECTIONS_PER_PROBE: usize = 8;
const MAX_UPLOADS: usize = 16;
const WORKERS: usize = 2;
/// How long one answer about the cluster serves all who ask.
const STATUS_LIFE: Duration = Duration::from_millis(250);
/// Less than this is sent without waiting for the link, out of the share that admission keeps back.
pub(crate) const UNPACED: u64 = 64 << 10;
/// An upload queues with every download for what all other work leaves.
const UPLOAD_LINK_WAIT: Duration = Duration::from_secs(600);
/// How often viewings that are over are ended, and how often while there is none.
const SWEEP: Duration = Duration::from_millis(200);
const IDLE_SWEEP: Duration = Duration::from_secs(1);

pub(crate) struct State {
    /// A relaying client: all that it reads has had its turn on this node's link.
    pub(crate) client: Client,
    pub(crate) node: NodeId,
    pub(crate) policy: Arc<Policy>,
    pub(crate) proxies: TrustedProxies,
    pub(crate) viewings: Arc<Viewings>,
    /// For work that is too long for a thread that sends.
    pub(crate) workers: Workers,
    /// Whether the gateway is stopping. Each recording has a receiver until it has ended.
    pub(crate) is_stopping: watch::Sender<bool>,
    pub(crate) metrics: Metrics,
    pub(crate) downloads: Arc<Semaphore>,
    pub(crate) probes: Arc<Shares>,
    pub(crate) uploads: Semaphore,
    pub(crate) spool_dir: PathBuf,
    pub(crate) ready: Arc<dyn Fn() -> Result<()> + Send + Sync>,
    /// Bytes of small answers that have had no turn on the link.
    owed: AtomicU64,
    status: Mutex<Option<(Instant, Result<Arc<ClusterStatus>>)>>,
}

impl State {
    /// It must be called inside an actix system.
    pub(crate) fn start(
        client: &Client,
        node: NodeId,
        config: GatewayConfig,
        loopback: bool,
        connections: usize,
    ) -> Result<Arc<Self>, GatewayError> {
        if let Some(url) = config.url.clone().filter(|url| !is_origin(url)) {
            return Err(GatewayError::BadUrl(url));
        }
        let client = client.relaying();
        let viewings = Viewings::start(client.clone(), node, &config).map_err(GatewayError::Actors)?;
        let state = Arc::new(Self {
            policy: Arc::new(Policy::new(&config, loopback, viewings.peers.watch())),
            proxies: TrustedProxies::new(&config.trusted_proxies),
            viewings: Arc::new(viewings),
            workers: client.runtime().workers("gateway", WORKERS),
            is_stopping: watch::Sender::new(false),
            metrics: Metrics::default(),
            downloads: Arc::new(Semaphore::new(MAX_DOWNLOADS)),
            probes: Shares::new(connections / CONNECTIONS_PER_PROBE),
            uploads: Semaphore::new(MAX_UPLOADS),
            spool_dir: config.spool_dir,
            ready: config.ready,
            owed: AtomicU64::new(0),
            status: Mutex::new(None),
            client,
            node,
        });
        actix::spawn(sweep(Arc::downgrade(&state)));
        Ok(state)
    }

    /// Waits until `size` bytes that no reservation covers can be sent at no cost to admitted streams.
    pub(crate) async fn pace(&self, size: u64) -> Result<()> {
        self.client.await_link(ByteSize(size), Claim::Slack(Urgency::Prompt), LINK_WAIT).await
    }

    /// Waits until the link has had room for `size` bytes of an upload. Meanwhile TCP holds the sender back.
    pub(crate) async fn pace_upload(&self, size: u64) -> Result<()> {
        self.client.await_link(ByteSize(size), Claim::Slack(Urgency::Bulk), UPLOAD_LINK_WAIT).await
    }

    /// Counts a small answer. The one that brings the count to [`UNPACED`] waits for the link on behalf of all.
    pub(crate) async fn pace_small(&self, size: u64) -> Result<()> {
        let add = |owed| Some(owed + size).filter(|owed| *owed < UNPACED).unwrap_or(0);
        match self.owed.update(Ordering::Relaxed, Ordering::Relaxed, add) + size {
            ..UNPACED => Ok(()),
            owed => self.pace(owed).await,
        }
    }

    /// The state of the cluster. However many ask, the nodes are asked a few times a second at most.
    pub(crate) async fn status(&self) -> Result<Arc<ClusterStatus>> {
        let mut latest = self.status.lock().await;
        if let Some((_, status)) = latest.as_ref().filter(|(taken, _)| taken.elapsed() < STATUS_LIFE) {
            return status.clone();
        }
        let status = self.client.status().await.map(Arc::new);
        *latest = Some((Instant::now(), status.clone()));
        status
    }
}

async fn sweep(state: Weak<State>) {
    while let Some(state) = state.upgrade() {
        state.viewings.expire(Instant::now());
        state.policy.link_sessions.expire(Instant::now());
        let pause = if state.viewings.count() == 0 { IDLE_SWEEP } else { SWEEP };
        drop(state);
        tokio::time::sleep(pause).await;
    }
}
