//! The viewings of a gateway, and a request's hold on one.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use cadmus_client::Client;
use cadmus_media::hls::Clip;
use cadmus_protocol::messages::gateway::{FindIdle, ViewingHolder};
use cadmus_protocol::{ActorId, NodeId, ObjectId, ObjectPath, Result, ViewingId};
use cadmus_runtime::{Place, Registration};
use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;

use super::holder::HolderActor;
use super::kinds::{Key, SharedTable, Viewing};
use super::listing::{Exit, Whereabouts};
use super::package::Packaged;
use super::recording::{Recording, Visited};
use super::table::{RequestEnd, RowId, ViewingTable};
use super::viewer::Viewer;
use crate::config::GatewayConfig;
use crate::peers::Peers;
use crate::shared_links::SharedLinks;

/// The memory of all windows together.
const WINDOW_BUDGET: usize = 2 << 30;

/// The viewings of a gateway, shared by its threads.
pub(crate) struct Viewings {
    pub(super) client: Client,
    pub(super) node: NodeId,
    pub(crate) peers: Arc<Peers>,
    pub(crate) links: Arc<SharedLinks>,
    pub(super) table: Arc<SharedTable>,
    _holder: Registration,
    pub(super) request_ended: Notify,
    pub(crate) window_memory: Arc<Semaphore>,
    /// By path, revision and clip. A segment is found here, so that play goes on without the catalog.
    pub(crate) presentations: InUse<(ObjectPath, u64, Clip), Packaged>,
    pub(super) recordings: InUse<(ObjectPath, ObjectId), Recording>,
    pub(super) visited: Visited,
}

impl Viewings {
    pub(crate) fn start(client: Client, node: NodeId, config: &GatewayConfig) -> Result<Self> {
        let table = Arc::new(SharedTable::new());
        let holder = HolderActor(Arc::downgrade(&table));
        let holder = client.runtime().start_actor(Place::Control, |_| holder);
        let exposure = client.runtime().expose::<ViewingHolder, _>(ActorId::SOLE, &holder);
        Ok(Self {
            _holder: exposure.takes::<FindIdle>().register()?,
            peers: Peers::start(&client, node, config, holder.recipient())?.into(),
            links: SharedLinks::start(client.clone(), config.links.clone()),
            client,
            node,
            table,
            request_ended: Notify::new(),
            window_memory: Arc::new(Semaphore::new(WINDOW_BUDGET.min(Semaphore::MAX_PERMITS))),
            presentations: InUse(Mutex::default()),
            recordings: InUse(Mutex::default()),
            visited: Visited::default(),
        })
    }

    pub(crate) fn count(&self) -> usize {
        self.table().len()
    }

    /// Ends the viewings that are over at `now`.
    pub(crate) fn expire(&self, now: Instant) {
        self.visited.expire(now);
        let over = self.table().expire(now);
        over.into_iter().for_each(|viewing| viewing.end(Exit::Ended));
    }

    pub(super) fn table(&self) -> MutexGuard<'_, ViewingTable<Key, Viewing>> {
        self.table.lock()
    }

    /// Where the viewing of `key` is, whose `viewer` has an id in its requests.
    pub(super) async fn locate(&self, key: &Key, viewer: Viewer) -> Whereabouts {
        let id = ViewingId::from_digest(viewer.digest(&viewer.session.unwrap_or_default().to_string()));
        let is_here = self.table().find(key.clone()).is_some();
        let holder = if is_here { None } else { self.peers.holder(id).await };
        Whereabouts { id, viewer: None, previous: holder.map(|holder| holder.node) }
    }

    /// The hold of a request that the table has counted on the viewing `id`.
    pub(super) fn hold(self: &Arc<Self>, id: RowId<Key>, end: RequestEnd) -> Hold {
        Hold { viewings: self.clone(), id, position: 0, end }
    }
}

/// One request's hold on a viewing. It must not be dropped while the table is locked.
pub(super) struct Hold {
    pub(super) viewings: Arc<Viewings>,
    id: RowId<Key>,
    pub(super) position: u64,
    /// What it means if the hold is dropped now.
    pub(super) end: RequestEnd,
}

impl Hold {
    /// Keeps the viewing as if the request were last used at `time`.
    pub(super) fn heard(&self, time: Instant) {
        self.viewings.table().heard(self.id.clone(), time);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let over = self.viewings.table().leave(self.id.clone(), self.position, self.end, Instant::now());
        over.into_iter().for_each(|viewing| viewing.end(Exit::Ended));
        self.viewings.request_ended.notify_waiters();
    }
}

/// Finds values for as long as a viewing or a request holds them.
pub(crate) struct InUse<K, V>(Mutex<BTreeMap<K, Weak<V>>>);

impl<K: Ord, V> InUse<K, V> {
    pub(crate) fn find(&self, key: &K) -> Option<Arc<V>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).get(key)?.upgrade()
    }

    /// Of requests that race, one makes the value and all get it.
    pub(super) fn find_or_add(&self, key: K, make: impl FnOnce() -> V) -> Arc<V> {
        let mut held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        held.retain(|_, value| value.strong_count() > 0);
        held.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let value = Arc::new(make());
            held.insert(key, Arc::downgrade(&value));
            value
        })
    }

    pub(crate) fn add(&self, key: K, value: V) -> Arc<V> {
        let value = Arc::new(value);
        let mut held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        held.retain(|_, value| value.strong_count() > 0);
        held.insert(key, Arc::downgrade(&value));
        value
    }
}
