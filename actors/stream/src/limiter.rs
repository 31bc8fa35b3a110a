//! Bounds what a factory's agents take of the thread that they share with the node's leases and its catalog.

use cadmus_protocol::{Result, StoredFile};
use cadmus_runtime::Workers;
use tokio::sync::{Mutex, MutexGuard, Semaphore, SemaphorePermit};

/// From this many blocks or cycles on, a read plan takes megabytes, and long enough to hold up other actors.
const LARGE: u64 = 100_000;

/// The bytes of journals, and of timetables that follow from them, that agents work on at once.
const REPLAYS: u32 = 32 << 20;

/// Short titles are planned one at a time on that thread, and long ones one at a time on another.
pub(crate) struct PlanningLimiter {
    small: Mutex<()>,
    large: Mutex<()>,
    replays: Semaphore,
    worker: Workers,
}

/// The right to hold a read plan. Only one large one exists at a time.
pub(crate) struct Room<'a> {
    _large: Option<MutexGuard<'a, ()>>,
}

impl PlanningLimiter {
    pub(crate) fn new(worker: Workers) -> Self {
        let replays = Semaphore::new(REPLAYS as usize);
        Self { small: Mutex::default(), large: Mutex::default(), replays, worker }
    }

    /// Waits for room to work out the timetable of `title`, if it is a recording.
    ///
    /// It depends on sizes that the viewer gives, so a cache does not bound how many there are.
    pub(crate) async fn room_to_replay(&self, title: &StoredFile) -> Option<SemaphorePermit<'_>> {
        let timetable = u64::from(title.data.block_count()) * size_of::<u32>() as u64;
        // The longest leaves room for short ones beside it.
        let size = title.journal()?.size.0.saturating_add(timetable).min(u64::from(REPLAYS) / 2);
        self.replays.acquire_many(size as u32).await.ok()
    }

    /// Runs `plan`, whose result has `entries` blocks or cycles. A small one never waits for a large one.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        entries: u64,
        plan: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<(T, Room<'_>)> {
        if entries >= LARGE {
            let room = Room { _large: Some(self.large.lock().await) };
            return Ok((self.worker.run(plan).await??, room));
        }
        let _turn = self.small.lock().await;
        // Other actors are served between one plan and the next.
        tokio::task::yield_now().await;
        Ok((plan()?, Room { _large: None }))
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
        let rates = RateProfile { mean: BitRate(1), peak: BitRate(1) };
        let timing = Timing::Growing { journal: object(journal) };
        StoredFile {
            data: object(ByteSize(blocks * BlockSize::PLAIN.size().0)),
            content_type: String::new(),
            media: Some(Media { duration: Duration::ZERO, rates, timing }),
            revision: 0,
        }
    }

    #[tokio::test]
    async fn a_small_plan_is_made_while_a_large_one_is_being_worked_out() {
        let limiter = PlanningLimiter::new(Workers::threads("test", 1));
        let (done, awaited) = std::sync::mpsc::channel();
        let large = limiter.run(LARGE, move || Ok(awaited.recv_timeout(Duration::from_secs(60)).is_ok()));
        let small = limiter.run(LARGE - 1, move || Ok(done.send(())));
        assert!(tokio::join!(biased; large, small).0.unwrap().0);
    }

    #[test]
    fn the_longer_viewers_say_a_recording_is_the_fewer_are_worked_on_at_once() {
        let limiter = PlanningLimiter::new(Workers::inline());
        let at_once = |title: StoredFile| {
            Vec::from_iter((0..1000).map_while(|_| limiter.room_to_replay(&title).now_or_never()?)).len()
        };
        assert_eq!(at_once(recording(0, ByteSize::mib(1))), 32);
        assert_eq!(at_once(recording(1 << 22, ByteSize(0))), 2);
        assert_eq!(at_once(recording(1 << 40, ByteSize(u64::MAX))), 2);
    }
}
