//! Bounds what a factory's agents take of the thread that they share with the node's leases and its catalog.

use cadmus_protocol::StoredFile;
use tokio::sync::{Mutex, MutexGuard, Semaphore, SemaphorePermit};

/// From this many blocks or cycles on, an itinerary takes megabytes.
const LARGE: u64 = 100_000;

/// The bytes of journals, and of timetables that follow from them, that agents work on at once.
const REPLAYS: u32 = 32 << 20;

/// Lets agents work out their itineraries one at a time, with other actors served in between.
pub(crate) struct Desk {
    turn: Mutex<()>,
    large: Mutex<()>,
    replays: Semaphore,
}

impl Default for Desk {
    fn default() -> Self {
        Self { turn: Mutex::default(), large: Mutex::default(), replays: Semaphore::new(REPLAYS as usize) }
    }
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
    /// Waits for room to work out the timetable of `title`, if it is a recording.
    ///
    /// That follows from sizes for which there is only the viewer's word, so each viewer can ask for one of its own.
    pub(crate) async fn room_to_replay(&self, title: &StoredFile) -> Option<SemaphorePermit<'_>> {
        let timetable = u64::from(title.data.block_count()) * size_of::<u32>() as u64;
        // The longest leaves room for short ones beside it.
        let size = title.journal()?.size.0.saturating_add(timetable).min(u64::from(REPLAYS) / 2);
        self.replays.acquire_many(size as u32).await.ok()
    }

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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use cadmus_protocol::{
        BitRate, BlockSize, ByteSize, Layout, Media, ObjectId, RateProfile, ServerId, StripedObject, Timing,
    };
    use futures_util::FutureExt;

    use super::*;

    fn recording(blocks: u64, journal: ByteSize) -> StoredFile {
        let object = |size| StripedObject {
            id: ObjectId(1),
            size,
            block_size: BlockSize::PLAIN,
            layout: Layout::single(vec![ServerId::new(1, 1)]).unwrap(),
            missing: Vec::new(),
        };
        let (rates, timing) = (
            RateProfile { mean: BitRate(1), peak: BitRate(1) },
            Timing::Growing { journal: object(journal) },
        );
        StoredFile {
            data: object(ByteSize(blocks * BlockSize::PLAIN.size().0)),
            content_type: String::new(),
            media: Some(Media { duration: Duration::ZERO, rates, timing }),
            revision: 0,
        }
    }

    #[test]
    fn the_longer_viewers_say_a_recording_is_the_fewer_are_worked_on_at_once() {
        let desk = Desk::default();
        let at_once = |title: StoredFile| {
            Vec::from_iter((0..1000).map_while(|_| desk.room_to_replay(&title).now_or_never()?)).len()
        };
        assert_eq!(at_once(recording(0, ByteSize::mib(1))), 32);
        assert_eq!(at_once(recording(1 << 22, ByteSize(0))), 2);
        assert_eq!(at_once(recording(1 << 40, ByteSize(u64::MAX))), 2);
    }
}
