//! Cluster time, and the cycles into which it is divided.

mod cycle;
mod estimator;
mod follower;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cadmus_protocol::ClusterTime;
use tokio::sync::Notify;

pub use cycle::{CycleClock, Phase, Tick};
use estimator::{Correction, Estimator, Probe};
pub(crate) use follower::{follow, serve};

use crate::host::Platform;
use crate::lock;

/// The time that all nodes and clients share: this machine's monotonic clock plus a measured offset.
///
/// It is slewed, and so never runs backwards, except that it steps when it first finds the cluster and when it
/// disagrees with the cluster by more than 100 ms. A node whose clock has stood still steps forward to the others.
#[derive(Clone, Debug)]
pub struct Clock(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    platform: Arc<dyn Platform>,
    estimator: Mutex<Estimator>,
    established: AtomicBool,
    /// Wakes sleepers at a step, and when the clock becomes synchronised.
    stepped: Notify,
}

impl Clock {
    pub(crate) fn new(platform: Arc<dyn Platform>) -> Self {
        let estimator = Mutex::new(Estimator::new(platform.monotonic(), platform.wall()));
        Self(Arc::new(Shared {
            platform,
            estimator,
            established: AtomicBool::new(false),
            stepped: Notify::new(),
        }))
    }

    /// The present moment.
    pub fn now(&self) -> ClusterTime {
        // The local clock is read under the lock, so that no reading is older than the last correction.
        let estimator = lock(&self.0.estimator);
        estimator.time_at(self.local())
    }

    /// Returns once `time` has come, however the clock is corrected meanwhile.
    pub async fn sleep_until(&self, time: ClusterTime) {
        while self.now() < time {
            self.sleep_towards(time).await;
        }
    }

    /// Whether the clock has ever agreed with the cluster. Losing touch with the other nodes does not undo it.
    pub fn is_synchronised(&self) -> bool {
        lock(&self.0.estimator).is_synchronised()
    }

    /// Waits until the clock [is synchronised](Self::is_synchronised).
    pub async fn synchronised(&self) {
        loop {
            let stepped = self.0.stepped.notified();
            if self.is_synchronised() {
                return;
            }
            stepped.await;
        }
    }

    /// Sleeps until `time` at the latest, and wakes at a step.
    async fn sleep_towards(&self, time: ClusterTime) {
        const SHORT: Duration = Duration::from_millis(50);
        const LONGEST: Duration = Duration::from_secs(3600);
        let stepped = self.0.stepped.notified();
        let left = time.since(self.now()).min(LONGEST);
        // A slewing clock may get there sooner than the timer, so a long sleep stops short and looks again.
        let nap = if left > SHORT { left - left / 50 } else { left };
        let _ = tokio::time::timeout(nap, stepped).await;
    }

    fn local(&self) -> Duration {
        self.0.platform.monotonic()
    }

    fn is_established(&self) -> bool {
        self.0.established.load(Ordering::Relaxed)
    }

    fn establish(&self) {
        self.0.established.store(true, Ordering::Relaxed);
    }

    fn found(&self) {
        lock(&self.0.estimator).found();
        self.0.stepped.notify_waiters();
    }

    fn lead_of(&self, probe: Probe) -> i128 {
        lock(&self.0.estimator).lead_of(probe, self.local())
    }

    fn correct(&self, probe: Probe) {
        let mut estimator = lock(&self.0.estimator);
        let was_synchronised = estimator.is_synchronised();
        let correction = estimator.observe(probe, self.local());
        drop(estimator);
        if let Correction::Stepped { nanos } = correction {
            if was_synchronised {
                tracing::info!(milliseconds = (nanos / 1_000_000) as i64, "the cluster time was stepped");
            }
            self.0.stepped.notify_waiters();
        }
    }
}
