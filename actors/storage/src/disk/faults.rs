//! Switches that make a disk misbehave, for tests.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tokio::sync::Notify;

use super::Direction;

/// Makes a real or emulated volume slow, silent or faulty. Each switch stays as it was last set.
#[derive(Debug)]
pub struct Faults {
    slowness_bits: AtomicU64,
    frozen: AtomicBool,
    thawed: Notify,
    failing_reads: AtomicBool,
    failing_writes: AtomicBool,
}

impl Faults {
    pub(super) fn none() -> Self {
        Self {
            slowness_bits: AtomicU64::new(1.0_f64.to_bits()),
            frozen: AtomicBool::new(false),
            thawed: Notify::new(),
            failing_reads: AtomicBool::new(false),
            failing_writes: AtomicBool::new(false),
        }
    }

    /// Makes each read and write of a block take `factor` times as long, from 1 (normal) to a million.
    pub fn slow_down(&self, factor: f64) {
        let factor = if factor >= 1.0 { factor.min(1e6) } else { 1.0 };
        self.slowness_bits.store(factor.to_bits(), SeqCst);
    }

    /// Holds back every request, and every block in flight, until [`thaw`](Self::thaw).
    pub fn freeze(&self) {
        self.frozen.store(true, SeqCst);
    }

    /// Lets held requests go on.
    pub fn thaw(&self) {
        self.frozen.store(false, SeqCst);
        self.thawed.notify_waiters();
    }

    /// Whether reads of blocks and tables fail.
    pub fn fail_reads(&self, failing: bool) {
        self.failing_reads.store(failing, SeqCst);
    }

    /// Whether writes, syncs and erases fail.
    pub fn fail_writes(&self, failing: bool) {
        self.failing_writes.store(failing, SeqCst);
    }

    pub(super) fn slowness(&self) -> f64 {
        f64::from_bits(self.slowness_bits.load(SeqCst))
    }

    pub(super) async fn until_thawed(&self) {
        while self.frozen.load(SeqCst) {
            let thawed = self.thawed.notified();
            if self.frozen.load(SeqCst) {
                thawed.await;
            }
        }
    }

    /// Waits out a freeze, and then fails if requests of this kind are to fail.
    pub(crate) async fn pass(&self, direction: Direction) -> io::Result<()> {
        self.until_thawed().await;
        match direction {
            Direction::Read if self.failing_reads.load(SeqCst) => {
                Err(io::Error::other("injected read error"))
            }
            Direction::Write if self.failing_writes.load(SeqCst) => {
                Err(io::Error::other("injected write error"))
            }
            _ => Ok(()),
        }
    }
}
