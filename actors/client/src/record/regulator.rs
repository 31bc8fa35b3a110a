//! Holds a source to its declared rate (section 7.2.2).

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cadmus_protocol::{BitRate, ByteSize, Cycle, CycleLength};

use crate::stream::quota;

/// The least time at the declared rate that may wait for its cycle, which is the burst that slows no source.
const BURST: Duration = Duration::from_secs(2);
/// For how long at the declared rate storage may stand still before the source is held up.
const OUTAGE: Duration = Duration::from_secs(8);
const MOST_UNSTORED: ByteSize = ByteSize::mib(256);

/// Lets through one cycle's quota at the start of each cycle.
pub(super) struct Regulator {
    rate: BitRate,
    cycle: CycleLength,
    waiting: BytesMut,
    /// The last cycle that has had its release.
    released: Option<Cycle>,
    /// The first and the last cycle that released something.
    active: Option<(Cycle, Cycle)>,
    slowed_cycles: u64,
}

impl Regulator {
    pub(super) fn new(rate: BitRate, cycle: CycleLength) -> Self {
        Self { rate, cycle, waiting: BytesMut::new(), released: None, active: None, slowed_cycles: 0 }
    }

    fn quotas(&self, cycles: u64) -> u64 {
        quota(self.rate, self.cycle).saturating_mul(cycles)
    }

    /// How many bytes may wait. A source that has more must wait itself.
    pub(super) fn inlet(&self) -> usize {
        self.quotas(self.cycle.to_cover(BURST).max(3)).min(u32::MAX.into()) as usize
    }

    /// The most to offer at once. It is so small that a source which has to wait also counts as slowed.
    pub(super) fn piece(&self) -> usize {
        (self.inlet() / 4).max(1)
    }

    /// How much may have been released and not yet be durable.
    pub(super) fn most_unstored(&self) -> u64 {
        self.quotas(self.cycle.to_cover(OUTAGE)).min(MOST_UNSTORED.0).saturating_add(self.quotas(4))
    }

    /// The most that a recording holds in memory.
    pub(super) fn memory(&self) -> ByteSize {
        ByteSize(self.most_unstored().saturating_add(2 * self.inlet() as u64))
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.waiting.extend_from_slice(bytes);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// What may go in `present`. Cycles that had no call are made up for; a quota that was not needed is lost.
    pub(super) fn release(&mut self, present: Cycle) -> Bytes {
        let cycles = self.released.map_or(0, |last| present.since(last));
        self.released = Some(present);
        let bytes = self.waiting.split_to(self.quotas(cycles).min(self.waiting.len() as u64) as usize);
        if !bytes.is_empty() {
            self.active = Some((self.active.map_or(present, |(first, _)| first), present));
            self.slowed_cycles += u64::from(self.waiting.len() > self.inlet() / 3);
        }
        bytes.freeze()
    }

    /// For how long the source has been well ahead of its rate.
    pub(super) fn slowed(&self) -> Duration {
        self.cycle.times(self.slowed_cycles)
    }

    /// The time in which the released bytes came.
    pub(super) fn elapsed(&self) -> Duration {
        self.cycle.times(self.active.map_or(1, |(first, last)| last.since(first) + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A thousand bytes in a cycle of a second.
    fn regulator() -> Regulator {
        let mut regulator = Regulator::new(BitRate(7_999), CycleLength::default());
        regulator.release(Cycle(10));
        regulator
    }

    #[test]
    fn a_cycle_releases_one_quota_however_often_it_is_asked_and_saves_none() {
        let mut regulator = regulator();
        assert_eq!(regulator.release(Cycle(11)).len(), 0);
        regulator.push(&[0; 2_500]);
        assert_eq!(
            [11, 12, 12, 13, 14].map(|cycle| regulator.release(Cycle(cycle)).len()),
            [0, 1_000, 0, 1_000, 500]
        );
        assert_eq!(regulator.elapsed(), Duration::from_secs(3));
    }

    #[test]
    fn cycles_that_were_slept_through_are_made_up() {
        let mut regulator = regulator();
        regulator.push(&[0; 3_000]);
        assert_eq!(regulator.release(Cycle(13)).len(), 3_000);
    }

    #[test]
    fn a_burst_is_absorbed_and_a_source_that_has_to_wait_counts_as_slowed() {
        let mut regulator = regulator();
        regulator.push(&[0; 1_900]);
        regulator.release(Cycle(11));
        assert_eq!(regulator.slowed(), Duration::ZERO);
        // The least that leaves no room for another piece.
        regulator.push(&vec![0; regulator.inlet() - regulator.piece() + 1 - 900]);
        regulator.release(Cycle(12));
        assert_eq!(regulator.slowed(), Duration::from_secs(1));
    }
}
