//! A token bucket that tells when the next bytes may go.

use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize};
use tokio::time::Instant;

/// Bytes go in pieces of this much time, and every bucket makes up for a timer that is this late.
pub(super) const PIECE: Duration = Duration::from_millis(20);
const SMALLEST_PIECE: u64 = 8 << 10;

#[derive(Debug)]
pub(super) struct Bucket {
    pub(super) rate: BitRate,
    /// For how long unused time is saved up.
    depth: Duration,
    /// When it will be full again.
    full_at: Instant,
}

impl Bucket {
    /// One that starts full.
    pub(super) fn new(rate: BitRate, depth: Duration, now: Instant) -> Self {
        Self { rate, depth, full_at: now }
    }

    /// How long after `now` the next piece may go.
    pub(super) fn delay(&self, now: Instant) -> Duration {
        self.full_at.saturating_duration_since(now + self.depth)
    }

    /// The most bytes in one piece.
    pub(super) fn piece(&self) -> ByteSize {
        ByteSize(self.rate.size_in(PIECE).0.max(SMALLEST_PIECE))
    }

    /// Pays for `size` bytes, after all that it has been asked for before.
    pub(super) fn spend(&mut self, size: ByteSize, now: Instant) {
        self.full_at = self.full_at.max(now) + self.rate.time_for(size);
    }
}
