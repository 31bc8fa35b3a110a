//! What the schedules measure, kept where the admission controller can read it without waiting for them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use cadmus_protocol::messages::admission::Counters;
use cadmus_protocol::{ByteSize, DiskNo, DiskState};

/// A node's measurements. Clones share them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Meters(Arc<Mutex<Readings>>);

impl Meters {
    /// The readings. Each update is a few stores, so a poisoned lock is still good.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Readings> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Readings {
    pub(crate) counters: Counters,
    pub(crate) disks: BTreeMap<DiskNo, DiskReading>,
    /// How long the link was given out for in a recent cycle.
    pub(crate) link_busy: Recent,
    /// The processor time of the whole process in a recent cycle.
    pub(crate) cpu_busy: Recent,
    /// The share of the processor's budget that streams have reserved for the next few cycles.
    pub(crate) cpu_reserved: f64,
    /// Set when the node is shutting down.
    pub(crate) retiring: bool,
}

impl Readings {
    pub(crate) fn disk(&mut self, number: DiskNo) -> &mut DiskReading {
        self.disks.entry(number).or_default()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct DiskReading {
    pub(crate) state: DiskState,
    /// How many times as long as expected its reads take.
    pub(crate) slowdown: f64,
    /// How long it worked in a recent cycle.
    pub(crate) busy: Recent,
    /// What its K-buffers hold now.
    pub(crate) buffered: ByteSize,
    /// The most that one of them held in the last cycle.
    pub(crate) buffer_peak: ByteSize,
}

impl Default for DiskReading {
    fn default() -> Self {
        Self {
            state: DiskState::Ok,
            slowdown: 1.0,
            busy: Recent::default(),
            buffered: ByteSize(0),
            buffer_peak: ByteSize(0),
        }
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
