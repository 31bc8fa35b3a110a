//! Bounds what a factory's agents take of the thread that they share with the node's leases and its catalog.

use tokio::sync::{Mutex, MutexGuard};

/// From this many blocks or cycles on, an itinerary takes megabytes.
const LARGE: u64 = 100_000;

/// Lets agents work out their itineraries one at a time, with other actors served in between.
#[derive(Default)]
pub(crate) struct Desk {
    turn: Mutex<()>,
    large: Mutex<()>,
}

pub(crate) struct Turn<'a> {
    desk: &'a Desk,
    _taken: MutexGuard<'a, ()>,
}

/// The right to hold an itinerary. Only one large one exists at a time.
pub(crate) struct Room<'a> {
    _large: Option<MutexGuard<'a, ()>>,
}

impl Desk {
    pub(crate) async fn turn(&self) -> Turn<'_> {
        let taken = self.turn.lock().await;
        tokio::task::yield_now().await;
        Turn { desk: self, _taken: taken }
    }
}

impl<'a> Turn<'a> {
    /// Waits for room for an itinerary of `entries` blocks or cycles.
    pub(crate) async fn room_for(&self, entries: u64) -> Room<'a> {
        Room { _large: if entries >= LARGE { Some(self.desk.large.lock().await) } else { None } }
    }
}
