//! What a viewer of a recording reserves for itself at a gateway: the link and the processor time to be sent it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use cadmus_protocol::{BitRate, ByteSize, Result, StoredFile};

use super::live::peak_rate;
use crate::Client;
use crate::stream::reservation::{RateReservation, quota};

/// A cycle's sends are taken from the link in this many equal turns, so that parts of any size fill the cycle.
const TURNS: u64 = 2;
/// Packaging adds less than one part in this many.
const PACKAGING: u64 = 16;
/// What is allowed for reloads of a short playlist.
const RELOADS: BitRate = BitRate(16_000);

/// One viewer's reservation of sends at a recording's peak rate. Dropping it frees that.
pub struct LiveSends {
    reservation: RateReservation,
    turn: ByteSize,
    /// What is left of the turns that it has had.
    credit: AtomicU64,
}

impl Client {
    /// Admits a viewer of the recording `file` at this client's gateway. It reserves no reads.
    #[doc(hidden)]
    pub async fn reserve_sends(&self, file: &StoredFile) -> Result<LiveSends> {
        let peak = peak_rate(file)?.0;
        let rate = BitRate(peak.saturating_add(peak / PACKAGING + RELOADS.0));
        let each_cycle = ByteSize(quota(rate, self.map().cycle));
        let reservation = RateReservation::for_sends(self, &file.data, each_cycle).await?;
        Ok(LiveSends { reservation, turn: ByteSize(each_cycle.0 / TURNS), credit: AtomicU64::new(0) })
    }
}

impl LiveSends {
    /// Waits until some of `size` bytes may be sent, and tells how many.
    pub async fn await_turn(&self, size: usize) -> Result<usize> {
        let size = size as u64;
        let credit = self.credit.update(Relaxed, Relaxed, |credit| credit.saturating_sub(size));
        if credit > 0 {
            return Ok(size.min(credit) as usize);
        }
        self.reservation.channel.await_link(self.turn).await?;
        self.credit.fetch_add(self.turn.0.saturating_sub(size), Relaxed);
        Ok(size.min(self.turn.0) as usize)
    }
}
