//! The figures that a node's storage actors publish, so that none has to wait for another to read them.
//!
//! A counter is only added to. Every other figure has one writer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use cadmus_protocol::messages::admission::Counters;
use cadmus_protocol::{ByteSize, DiskNo, DiskState};
use tokio::sync::watch;

/// Clones share the figures.
pub(crate) type Meters = Arc<NodeMeters>;

#[derive(Default)]
pub(crate) struct NodeMeters {
    pub(crate) admitted: Meter,
    pub(crate) refused: Meter,
    pub(crate) late_blocks: Meter,
    pub(crate) overloaded_cycles: Meter,
    sent_blocks: Meter,
    sent_bytes: Meter,
    backup_blocks: Meter,
    pub(crate) disks: BTreeMap<DiskNo, DiskMeters>,
    /// From the link's scheduler: how long the link was given out for in a recent cycle.
    pub(crate) link_busy: watch::Sender<Recent>,
    /// From the link's scheduler.
    pub(crate) cpu_work: watch::Sender<CpuWork>,
    /// From the admission controller: the share of the processor's budget that is reserved for the next few cycles.
    pub(crate) cpu_reserved: watch::Sender<f64>,
    retiring: AtomicBool,
}

impl NodeMeters {
    pub(crate) fn new(disks: impl IntoIterator<Item = DiskNo>) -> Meters {
        let disks = disks.into_iter().map(|number| (number, DiskMeters::default())).collect();
        Arc::new(Self { disks, ..Self::default() })
    }

    pub(crate) fn count_sent(&self, size: ByteSize, is_backup: bool) {
        self.sent_blocks.add(1);
        self.sent_bytes.add(size.0);
        self.backup_blocks.add(is_backup.into());
    }

    pub(crate) fn counters(&self) -> Counters {
        Counters {
            admitted: self.admitted.get(),
            refused: self.refused.get(),
            sent_blocks: self.sent_blocks.get(),
            sent: ByteSize(self.sent_bytes.get()),
            backup_blocks: self.backup_blocks.get(),
            late_blocks: self.late_blocks.get(),
            overloaded_cycles: self.overloaded_cycles.get(),
        }
    }

    /// The latest reading of one of the node's disks.
    pub(crate) fn disk(&self, number: DiskNo) -> DiskReading {
        *self.disks[&number].reading.borrow()
    }

    /// Notes that the node is shutting down.
    pub(crate) fn retire(&self) {
        self.retiring.store(true, Ordering::SeqCst);
    }

    pub(crate) fn is_retiring(&self) -> bool {
        self.retiring.load(Ordering::SeqCst)
    }
}

#[derive(Default)]
pub(crate) struct Meter(AtomicU64);

impl Meter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Totals since the node started.
#[derive(Clone, Copy, Default)]
pub(crate) struct CpuWork {
    /// What the processor's profile gives for the blocks that have had a turn on the link.
    pub(crate) priced: Duration,
    /// By how much more than the grace cycles have begun late.
    pub(crate) late: Duration,
}

#[derive(Default)]
pub(crate) struct DiskMeters {
    /// From the disk's scheduler.
    pub(crate) reading: watch::Sender<DiskReading>,
    /// From its storage server: the bytes that the K-buffers hold now.
    pub(crate) buffered: Meter,
    /// From its storage server: the most bytes that one K-buffer held in the last cycle.
    pub(crate) buffer_peak: Meter,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct DiskReading {
    pub(crate) state: DiskState,
    /// How many times as long as expected its reads take.
    pub(crate) slowdown: f64,
    /// How long it worked in a recent cycle.
    pub(crate) busy: Recent,
}

impl Default for DiskReading {
    fn default() -> Self {
        Self { state: DiskState::Ok, slowdown: 1.0, busy: Recent::default() }
    }
}

/// A time for each cycle, averaged over the last few.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Recent(pub(crate) Duration);

impl Recent {
    pub(crate) fn record(&mut self, latest: Duration) {
        self.0 = (self.0 * 2 + latest) / 3;
    }
}
