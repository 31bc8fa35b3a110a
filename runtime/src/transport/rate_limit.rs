//! Spaces out the requests of clients, so that a flood takes a bounded share of a node's processor.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use cadmus_protocol::BitRate;
use tokio::time::{Instant, sleep_until};

use crate::lock;

/// Requests a second on one connection.
pub(super) const CONNECTION_RATE: u32 = 6_000;
/// Requests a second on all connections of one certificate.
pub(super) const CERTIFICATE_RATE: u32 = 15_000;
/// Requests a second from all clients.
pub(super) const TOTAL_RATE: u32 = 20_000;
/// How much unused time may be made up in a burst.
const BURST: Duration = Duration::from_millis(100);

/// How many bytes of a reply count as a request, so that one connection's replies take about 2% of `link`.
///
/// On a slow link they may take more, since a client's own control messages must not wait for long.
pub(super) fn reply_bytes_a_turn(link: BitRate) -> u64 {
    (link.0 / 8 / 50 / u64::from(CONNECTION_RATE)).max(40)
}

/// Hands out evenly spaced turns in the order of asking.
///
/// A connection asks for one turn at a time, so those that share a limiter are served in rotation.
#[derive(Clone, Debug)]
pub(super) struct RateLimiter {
    interval: Duration,
    /// When the turns given so far are used up.
    spent: Arc<Mutex<Instant>>,
}

impl RateLimiter {
    pub(super) fn new(per_second: u32) -> Self {
        Self { interval: Duration::from_secs(1) / per_second, spent: Arc::new(Mutex::new(Instant::now())) }
    }

    /// Takes `turns` turns, and tells how long to wait for them.
    pub(super) fn take(&self, turns: u32, now: Instant) -> Duration {
        let mut spent = lock(&self.spent);
        *spent = now.max(*spent) + self.interval * turns;
        spent.saturating_duration_since(now + BURST)
    }

    pub(super) async fn turn(&self) {
        let now = Instant::now();
        let wait = self.take(1, now);
        if !wait.is_zero() {
            sleep_until(now + wait).await;
        }
    }
}
