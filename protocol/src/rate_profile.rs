//! A title's mean and peak bitrates.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{BitRate, ByteSize};

/// A run of a file's bytes that a decoder needs at a certain time: usually one sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimedBytes {
    /// Where the run starts in the file.
    pub offset: u64,
    /// Its length.
    pub size: ByteSize,
    /// When it is needed, from the start of the title.
    pub due: Duration,
}

/// How fast a title plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RateProfile {
    /// The file's size over its duration.
    pub mean: BitRate,
    /// The rate of its busiest second, and never less than the mean.
    pub peak: BitRate,
}

impl RateProfile {
    /// The profile of a file of `size` that plays `runs` in `duration`.
    pub fn measure(runs: impl IntoIterator<Item = TimedBytes>, size: ByteSize, duration: Duration) -> Self {
        let mut seconds = BTreeMap::<u64, u64>::new();
        for run in runs {
            let bytes = seconds.entry(run.due.as_secs()).or_default();
            *bytes = bytes.saturating_add(run.size.0);
        }
        let mean = BitRate::of(size, duration.max(Duration::from_millis(1)));
        let busiest = seconds.into_values().max().unwrap_or(0);
        Self { mean, peak: mean.max(BitRate(busiest.saturating_mul(8))) }
    }
}
