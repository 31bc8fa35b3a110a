//! The kinds of viewing that a gateway's table holds.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cadmus_client::PlayCommand;
use cadmus_client::report::PlayerReport;
use cadmus_protocol::{ObjectPath, Result, ViewingId};
use tokio::sync::{OnceCell, mpsc, oneshot};

use super::actor::{End, StoredViewing};
use super::listing::{Exit, Listing};
use super::live_viewer::LiveViewer;
use super::recording::Recording;
use super::table::ViewingTable;
use super::viewer::Viewer;

/// Whose a viewing is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Stored(Viewer),
    /// Its title is the data of a recording.
    Live(Viewer),
    /// A title, and the name under which its stream takes controls, if it does.
    Controlled(Arc<(ObjectPath, Option<String>)>),
}

/// A viewing, of the same kind as its key. One with play controls is not listed, since it is one response.
#[derive(Clone)]
pub(super) enum Viewing {
    Stored(StoredViewing, Arc<Listing>),
    /// Requests that race share one admission.
    Live {
        listing: Arc<Listing>,
        viewer: Arc<OnceCell<Arc<LiveViewer>>>,
        _recording: Arc<Recording>,
    },
    Controlled(mpsc::Sender<Control>),
}

/// A play control, and where to send its outcome. That is nothing for a step that the viewer is not ready for.
pub(super) type Control = (PlayCommand, oneshot::Sender<Option<Result<PlayerReport>>>);

impl Viewing {
    pub(super) fn id(&self) -> Option<ViewingId> {
        self.listing().map(Listing::id)
    }

    fn listing(&self) -> Option<&Listing> {
        match self {
            Self::Stored(_, listing) | Self::Live { listing, .. } => Some(listing),
            Self::Controlled(_) => None,
        }
    }

    /// All but a stored title's end when their last handle is dropped.
    pub(super) fn end(self, how: Exit) {
        if let Some(listing) = self.listing() {
            listing.close(how);
        }
        if let Self::Stored(viewing, _) = self {
            viewing.actor.do_send(End);
        }
    }
}

pub(super) struct SharedTable(Mutex<ViewingTable<Key, Viewing>>);

impl SharedTable {
    pub(super) fn new() -> Self {
        Self(Mutex::new(ViewingTable::new()))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, ViewingTable<Key, Viewing>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
