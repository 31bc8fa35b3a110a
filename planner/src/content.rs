//! What a planned title holds.

use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::{
    Arrangement, BitRate, BlockSize, ByteSize, CycleLength, RateProfile, Result, TimedBytes, Timetable,
};

/// The bytes of a title and when they are due.
#[derive(Clone, Debug)]
pub struct Content {
    size: ByteSize,
    duration: Duration,
    rates: RateProfile,
    /// Nothing for a constant rate.
    runs: Option<Arc<[TimedBytes]>>,
}

/// Content as an import would store it.
pub(crate) struct StoredContent {
    pub(crate) size: ByteSize,
    pub(crate) block_size: BlockSize,
    pub(crate) timetable: Timetable,
}

impl Content {
    /// The fewest cycles that a title lasts. A shorter one is repeated, or some of its streams would have ended
    /// before others began, and would be counted though they never play together.
    const FEWEST_CYCLES: u64 = 32;

    /// A stream at a declared rate.
    pub fn constant(rate: BitRate, duration: Duration) -> Self {
        Self {
            size: rate.size_in(duration),
            duration,
            rates: RateProfile { mean: rate, peak: rate },
            runs: None,
        }
    }

    /// A file of `size` that plays `runs` in `duration`.
    pub fn recorded(runs: Vec<TimedBytes>, size: ByteSize, duration: Duration) -> Self {
        let rates = RateProfile::measure(runs.iter().copied(), size, duration);
        Self { size, duration, rates, runs: Some(runs.into()) }
    }

    /// Its mean rate, and that of its busiest second.
    pub fn rates(&self) -> RateProfile {
        self.rates
    }

    pub(crate) fn stored(&self, arrangement: Arrangement, cycle: CycleLength) -> Result<StoredContent> {
        let shortest = cycle.times(Self::FEWEST_CYCLES * u64::from(arrangement.sets));
        let duration = self.duration.max(Duration::from_millis(1));
        let repeats = shortest.div_duration_f64(duration).ceil().max(1.0) as u32;
        let size = ByteSize(self.size.0.max(1).saturating_mul(repeats.into()));
        let Some(runs) = &self.runs else {
            let block_size = arrangement.unit_for_rate(self.rates.mean, cycle);
            return Ok(StoredContent {
                size,
                block_size,
                timetable: Timetable::constant(self.rates.mean, size, block_size)?,
            });
        };
        let repeated = (0..repeats).flat_map(|repeat| {
            let before = self.size.0.saturating_mul(repeat.into());
            let earlier = duration * repeat;
            runs.iter().map(move |run| TimedBytes {
                offset: run.offset.saturating_add(before),
                due: run.due + earlier,
                ..*run
            })
        });
        let block_size = arrangement.unit_for_profile(self.rates, cycle);
        Ok(StoredContent { size, block_size, timetable: Timetable::from_runs(repeated, size, block_size)? })
    }
}
