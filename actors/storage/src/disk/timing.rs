//! Holds back real transfers until an emulated or slowed disk would have finished them.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::mechanism::Mechanism;
use super::{DiskModel, DiskRequest, Faults};

/// The least that a slowed real transfer counts as having taken. On virtual time it takes none.
const SHORTEST_TRANSFER: Duration = Duration::from_millis(1);

/// The emulated drive of a volume, if it has one, and its faults.
#[derive(Debug)]
pub(crate) struct EmulatedTiming {
    spun_up: Instant,
    mechanism: Option<Mutex<Mechanism>>,
    faults: Faults,
}

impl EmulatedTiming {
    pub(crate) fn new(model: Option<DiskModel>) -> Self {
        let mechanism = model.map(|model| Mutex::new(Mechanism::new(model)));
        Self { spun_up: Instant::now(), mechanism, faults: Faults::none() }
    }

    pub(crate) fn faults(&self) -> &Faults {
        &self.faults
    }

    pub(crate) fn busy_time(&self) -> Option<Duration> {
        Some(self.mechanism.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner).busy_time())
    }

    /// Runs `transfer`, which does `request`, and returns no sooner than the disk would.
    ///
    /// The request takes its place in the drive's queue first, so the real transfer overlaps the emulated one.
    pub(crate) async fn pace<T>(&self, request: DiskRequest, transfer: impl Future<Output = T>) -> T {
        let began = Instant::now();
        let slowness = self.faults.slowness();
        let due = self.mechanism.as_ref().map(|mechanism| {
            let mut mechanism = mechanism.lock().unwrap_or_else(PoisonError::into_inner);
            self.spun_up + mechanism.serve(began - self.spun_up, request, slowness)
        });
        let outcome = transfer.await;
        match due {
            Some(due) => sleep_until(due).await,
            None if slowness > 1.0 => {
                let taken = began.elapsed();
                sleep(taken.max(SHORTEST_TRANSFER).mul_f64(slowness).saturating_sub(taken)).await;
            }
            None => {}
        }
        self.faults.until_thawed().await;
        outcome
    }
}
