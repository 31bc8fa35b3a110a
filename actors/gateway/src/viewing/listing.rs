//! A viewing's entry in the cluster's directory, by which it moves from one gateway to another.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cadmus_protocol::messages::gateway::AnonymousViewer;
use cadmus_protocol::{BitRate, NodeId, Result, ViewingId};
use tokio::sync::OnceCell;

use super::table::RequestEnd;
use crate::peers::Peers;
use crate::shared_links::{HeldShare, Passage};

/// Which viewing a request is for, and where that is now.
#[derive(Clone, Copy, Debug)]
pub(super) struct Whereabouts {
    pub(super) id: ViewingId,
    /// Whose it is, if its requests carry no id.
    pub(super) viewer: Option<AnonymousViewer>,
    /// The gateway from which it is adopted.
    pub(super) previous: Option<NodeId>,
}

/// How a viewing has left the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exit {
    Ended,
    /// Another gateway has it, or is about to.
    Moved,
}

pub(super) struct Listing {
    peers: Arc<Peers>,
    whereabouts: Whereabouts,
    listed: OnceCell<()>,
    share: HeldShare,
    is_admitted: AtomicBool,
    exit: Mutex<Option<Exit>>,
}

impl Listing {
    pub(super) fn new(peers: &Arc<Peers>, whereabouts: Whereabouts) -> Arc<Self> {
        let peers = peers.clone();
        Arc::new(Self {
            peers,
            whereabouts,
            listed: OnceCell::new(),
            share: HeldShare::default(),
            is_admitted: false.into(),
            exit: None.into(),
        })
    }

    pub(super) fn id(&self) -> ViewingId {
        self.whereabouts.id
    }

    /// Whether it was playing at another gateway, and has yet to be admitted here.
    pub(super) fn is_arriving(&self) -> bool {
        self.whereabouts.previous.is_some() && !self.is_admitted.load(Ordering::Relaxed)
    }

    /// Whether its requests carry an id, as those of an HLS player do.
    pub(super) fn is_named(&self) -> bool {
        self.whereabouts.viewer.is_none()
    }

    pub(super) fn has_moved(&self) -> bool {
        *self.exit() == Some(Exit::Moved)
    }

    /// What it means for a new viewing if its first request is not admitted. An adopted one keeps its claim.
    pub(super) fn when_refused(&self) -> RequestEnd {
        if self.is_arriving() { RequestEnd::Served } else { RequestEnd::Finished }
    }

    /// Gets the viewing a share of the links on `passage` for a title of `rate`, runs `admission`, and lists it.
    ///
    /// A viewing that is adopted is listed first, so that its old gateway gives it up. This node and `nodes` then keep
    /// its room for `admission`.
    pub(super) async fn admit<T>(
        &self,
        passage: &Passage,
        rate: impl Future<Output = Result<BitRate>>,
        nodes: impl FnOnce() -> BTreeSet<NodeId>,
        admission: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        // First, while any gateway that it comes from still holds the same share.
        passage.reserve(&self.share, self.id(), rate).await?;
        if let Some(previous) = self.whereabouts.previous {
            let take_over = async || {
                let nodes = nodes();
                tokio::join!(biased; self.list(), self.peers.vacate(previous, vec![self.id()], &nodes));
            };
            self.listed.get_or_init(take_over).await;
        }
        let admitted = admission.await?;
        self.is_admitted.store(true, Ordering::Relaxed);
        self.listed.get_or_init(|| self.list()).await;
        Ok(admitted)
    }

    pub(super) fn close(&self, how: Exit) {
        *self.exit() = Some(how);
        if how == Exit::Ended {
            self.peers.unlist(self.id());
        }
    }

    async fn list(&self) {
        // Under the lock, or it could be listed just after it has ended, and then for ever.
        let heard = match *self.exit() {
            None => self.peers.list(self.id(), self.whereabouts.viewer),
            Some(_) => return,
        };
        heard.await;
    }

    fn exit(&self) -> MutexGuard<'_, Option<Exit>> {
        self.exit.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
