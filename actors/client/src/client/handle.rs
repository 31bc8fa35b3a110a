//! The handle that programs hold, and what its clones share.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use actix::Addr;
use cadmus_protocol::{Error, NodeId, Peer, StreamId, ViewingId};
use cadmus_runtime::{Runtime, Workers};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::cache::TitleCaches;
use super::leases::{LeaseHolder, LeaseRenewer, SetLeaseHolder};
use super::members::Members;

/// How long [`Client::close`] waits for the cluster to hear of work that was given up.
const CLOSE_DEADLINE: Duration = Duration::from_secs(2);
const BLOCKING_THREADS: usize = 4;

/// A connection to a cluster. Clones share it.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
    /// Whether what is read leaves again through this node's link.
    pub(crate) relayed: bool,
    /// The viewing whose streams it makes.
    pub(super) viewing: Option<ViewingId>,
}

/// What the clones of a client have in common.
pub(crate) struct Shared {
    runtime: Runtime,
    pub(super) members: Members,
    pub(crate) titles: TitleCaches,
    leases: OnceLock<Addr<LeaseRenewer>>,
    workers: OnceLock<Workers>,
    /// Each [`ShutdownGuard`] holds a receiver.
    shutdown_guards: watch::Sender<()>,
    /// Stops the client's own thread, if it has one, when sent to or dropped.
    thread: Option<mpsc::Sender<()>>,
}

/// Held by a task that still owes the cluster a last message. [`Client::close`] waits for it.
pub(crate) struct ShutdownGuard {
    _running: watch::Receiver<()>,
}

impl Client {
    pub(super) fn new(runtime: &Runtime, thread: Option<mpsc::Sender<()>>) -> Self {
        let shared = Arc::new(Shared {
            runtime: runtime.clone(),
            members: Members::default(),
            titles: TitleCaches::default(),
            leases: OnceLock::new(),
            workers: OnceLock::new(),
            shutdown_guards: watch::Sender::new(()),
            thread,
        });
        Self { shared, relayed: false, viewing: None }
    }

    /// The same client for a gateway: its streams are admitted as relayed, and whatever else it reads first takes
    /// a turn on this node's link.
    #[doc(hidden)]
    pub fn relaying(&self) -> Self {
        Self { shared: self.shared.clone(), relayed: true, viewing: None }
    }

    /// The same client, whose streams are those of `viewing`. They get any room that is being kept for it.
    #[doc(hidden)]
    pub fn for_viewing(&self, viewing: ViewingId) -> Self {
        Self { viewing: Some(viewing), ..self.clone() }
    }

    pub(crate) fn new_stream_id(&self) -> StreamId {
        let random = self.runtime().random();
        self.viewing.map_or(StreamId(random), |viewing| viewing.stream(random))
    }

    /// The runtime, through which typed messages can be sent to any actor of the cluster.
    pub fn runtime(&self) -> &Runtime {
        &self.shared.runtime
    }

    /// Lets the cluster hear of transfers that were dropped, and then disconnects this client and its clones.
    ///
    /// A client that was attached leaves its runtime running.
    pub async fn close(self) {
        // What the cluster does not hear of in time, it clears up when the lease ends.
        let _ = timeout(CLOSE_DEADLINE, self.shared.shutdown_guards.closed()).await;
        if let Some(thread) = &self.shared.thread {
            let _ = thread.try_send(());
            let _ = timeout(CLOSE_DEADLINE, thread.closed()).await;
        }
    }

    pub(crate) fn shutdown_guard(&self) -> ShutdownGuard {
        ShutdownGuard { _running: self.shared.shutdown_guards.subscribe() }
    }

    /// The node whose gateway this client reads for, if it does.
    pub(crate) fn gateway(&self) -> Option<NodeId> {
        match self.runtime().peer() {
            Peer::Node(own) if self.relayed => Some(own),
            _ => None,
        }
    }

    /// Renews the leases of `stream` from now on, or with no holder stops doing so.
    pub(crate) fn keep_leases(&self, stream: StreamId, holder: Option<LeaseHolder>) {
        self.shared
            .leases
            .get_or_init(|| LeaseRenewer::start(self.runtime()))
            .do_send(SetLeaseHolder(stream, holder));
    }

    /// The threads for local files and for parsing, which a client that only plays never starts.
    pub(crate) fn workers(&self) -> &Workers {
        self.shared.workers.get_or_init(|| self.runtime().workers("client", BLOCKING_THREADS))
    }
}

/// What a handle reports when the actor behind it has gone with its runtime.
pub(crate) fn closed() -> Error {
    Error::Unavailable("the client is closed".to_owned())
}
