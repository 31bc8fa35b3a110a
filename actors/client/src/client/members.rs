//! What a client knows of the nodes: the cluster's map, and who has lately failed to answer.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cadmus_protocol::{ClusterMap, Error, NodeId};
use tokio::sync::Notify;
use tokio::time::Instant;

#[derive(Default)]
pub(super) struct Members {
    known: Mutex<Known>,
    /// Unlike a watch channel it wakes its waiters in a fixed order, so that simulations repeat.
    pub(super) map_changed: Notify,
}

#[derive(Default)]
pub(super) struct Known {
    /// Nothing until a name server has answered.
    pub(super) map: Option<Arc<ClusterMap>>,
    pub(super) last_error: Option<Error>,
    pub(super) suspected_until: BTreeMap<NodeId, Instant>,
}

impl Members {
    pub(super) fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
