//! A storage server's memory: two K-buffers for streams, and a bounded amount for reads with no deadline.
//!
//! These are accounts. The memory itself comes from the volume's pool, block by block, so that a block that is
//! held up pins only itself.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{BlockSize, ByteSize, Cycle, DiskNo, Peer};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::meters::Meters;

/// The disk fills one buffer in each cycle while the link empties the other. Admission keeps each within K.
pub(super) struct KBuffers {
    meters: Meters,
    disk: DiskNo,
    halves: [Cell<u64>; 2],
    peak: Cell<u64>,
}

/// A block's place in a K-buffer, until it is dropped.
pub(super) struct Occupied<'a> {
    buffers: &'a KBuffers,
    half: usize,
    size: u64,
}

impl KBuffers {
    pub(super) fn new(meters: Meters, disk: DiskNo) -> Self {
        Self { meters, disk, halves: Default::default(), peak: Cell::new(0) }
    }

    /// Takes room for a block that is read in `cycle`.
    pub(super) fn occupy(&self, cycle: Cycle, size: ByteSize) -> Occupied<'_> {
        let half = (cycle.0 % 2) as usize;
        self.set(half, self.halves[half].get() + size.0);
        Occupied { buffers: self, half, size: size.0 }
    }

    pub(super) fn close_cycle(&self) {
        self.meters.disks[&self.disk].buffer_peak.set(self.peak.take());
    }

    fn set(&self, half: usize, held: u64) {
        self.halves[half].set(held);
        self.peak.set(self.peak.get().max(held));
        self.meters.disks[&self.disk].buffered.set(self.halves.iter().map(Cell::get).sum());
    }
}

impl Drop for Occupied<'_> {
    fn drop(&mut self) {
        self.buffers.set(self.half, self.buffers.halves[self.half].get() - self.size);
    }
}

/// Bounds what has been read in the slack and still waits for the link, in all and for each reader.
#[derive(Default)]
pub(super) struct TransferBuffers {
    allowances: RefCell<BTreeMap<AllowanceKey, Weak<Semaphore>>>,
}

/// One reader, or all of them. Prompt reads are counted apart, so that they never wait behind bulk ones.
type AllowanceKey = (Urgency, Option<Peer>);

/// A block's place in the transfer buffers, until it is dropped.
pub(super) struct TransferPermit {
    own: Option<OwnedSemaphorePermit>,
    _shared: Option<OwnedSemaphorePermit>,
}

impl TransferPermit {
    /// Holds the reader's own permit until `data` has been sent, so that a stalled reader blocks only itself.
    pub(super) fn until_sent(self, data: Bytes) -> Bytes {
        struct Charged {
            data: Bytes,
            _permit: Option<OwnedSemaphorePermit>,
        }

        impl AsRef<[u8]> for Charged {
            fn as_ref(&self) -> &[u8] {
                &self.data
            }
        }

        Bytes::from_owner(Charged { data, _permit: self.own })
    }
}

impl TransferBuffers {
    const EACH: usize = 2 * BlockSize::MAX.get() as usize;
    const TOTAL: usize = 4 * Self::EACH;

    /// Waits for room for a block.
    pub(super) async fn occupy(&self, reader: Peer, urgency: Urgency, size: BlockSize) -> TransferPermit {
        let own = self.allowance((urgency, Some(reader)), Self::EACH).acquire_many_owned(size.get()).await;
        let shared = self.allowance((urgency, None), Self::TOTAL).acquire_many_owned(size.get()).await;
        TransferPermit { own: own.ok(), _shared: shared.ok() }
    }

    fn allowance(&self, key: AllowanceKey, size: usize) -> Arc<Semaphore> {
        let mut allowances = self.allowances.borrow_mut();
        allowances.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let allowance = Arc::new(Semaphore::new(size));
            allowances.retain(|_, other| other.strong_count() > 0);
            allowances.insert(key, Arc::downgrade(&allowance));
            allowance
        })
    }
}
