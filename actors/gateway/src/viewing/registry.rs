//! The viewings of a gateway, and a request's hold on one.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use cadmus_client::report::PlayerReport;
use cadmus_client::{Client, PlayCommand};
use cadmus_media::hls::Clip;
use cadmus_protocol::{NodeId, ObjectId, ObjectPath, Result};
use tokio::sync::{Notify, OnceCell, Semaphore, mpsc, oneshot};
use tokio::time::Instant;

use super::actor::{End, StoredViewing};
use super::live::LiveViewer;
use super::package::Packaged;
use super::recording::Recording;
use super::table::{RequestEnd, Viewer, ViewingId, ViewingTable};

/// The memory of all windows together.
const WINDOW_BUDGET: usize = 2 << 30;

/// Whose a viewing is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Stored(Viewer),
    /// A recording, and the id that its player carries in its requests.
    Live(ObjectId, u64),
    /// A title, and the name under which its stream takes controls, if it does.
    Controlled(Arc<(ObjectPath, Option<String>)>),
}

/// A viewing, of the same kind as its key.
#[derive(Clone)]
pub(super) enum Viewing {
    Stored(StoredViewing),
    /// Requests that race share one admission.
    Live {
        viewer: Arc<OnceCell<Arc<LiveViewer>>>,
        _recording: Arc<Recording>,
    },
    Controlled(mpsc::Sender<Control>),
}

/// A play control, and where to send its outcome. That is nothing for a step that the viewer is not ready for.
pub(super) type Control = (PlayCommand, oneshot::Sender<Option<Result<PlayerReport>>>);

impl Viewing {
    /// The other kinds end when their last handle is dropped.
    fn end(self) {
        if let Self::Stored(viewing) = self {
            viewing.actor.do_send(End);
        }
    }
}

/// The viewings of a gateway, shared by its threads.
pub(crate) struct Viewings {
    pub(super) client: Client,
    pub(super) node: NodeId,
    table: Mutex<ViewingTable<Key, Viewing>>,
    pub(super) request_ended: Notify,
    pub(super) window_memory: Arc<Semaphore>,
    /// By path, revision and clip. A segment is found here, so that play goes on without the catalog.
    pub(crate) presentations: InUse<(ObjectPath, u64, Clip), Packaged>,
    pub(super) recordings: InUse<(ObjectPath, ObjectId), Recording>,
}

impl Viewings {
    pub(crate) fn new(client: Client, node: NodeId) -> Self {
        Self {
            client,
            node,
            table: Mutex::new(ViewingTable::new()),
            request_ended: Notify::new(),
            window_memory: Arc::new(Semaphore::new(WINDOW_BUDGET.min(Semaphore::MAX_PERMITS))),
            presentations: InUse(Mutex::default()),
            recordings: InUse(Mutex::default()),
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.table().len()
    }

    /// Ends the viewings that are over at `now`.
    pub(crate) fn expire(&self, now: Instant) {
        let over = self.table().expire(now);
        over.into_iter().for_each(Viewing::end);
    }

    pub(super) fn table(&self) -> MutexGuard<'_, ViewingTable<Key, Viewing>> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The hold of a request that the table has counted on the viewing `id`.
    pub(super) fn hold(self: &Arc<Self>, id: ViewingId<Key>, end: RequestEnd) -> Hold {
        Hold { viewings: self.clone(), id, position: 0, end }
    }
}

/// One request's hold on a viewing. It must not be dropped while the table is locked.
pub(super) struct Hold {
    viewings: Arc<Viewings>,
    id: ViewingId<Key>,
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
        over.into_iter().for_each(Viewing::end);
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
