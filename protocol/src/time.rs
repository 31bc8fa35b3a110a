//! Cluster time and its division into cycles.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::Duration;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use crate::{Error, TimeSpan};

/// A moment on the clock that all nodes and clients share, in nanoseconds. It never follows the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ClusterTime(pub u64);

impl ClusterTime {
    /// The time from `earlier` to this moment, or zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for ClusterTime {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(nanos(span)))
    }
}

impl Sub<Duration> for ClusterTime {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(span)))
    }
}

fn nanos(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}

/// A wall-clock moment in seconds since 1970. It is shown to people and never schedules anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct UnixTime(pub u64);

/// The number of a cycle, the same on every node.
#[derive(
    Clone, Copy, Debug, Default, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Cycle(pub u64);

impl Cycle {
    /// The number of cycles from `earlier` to this one, or zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<u64> for Cycle {
    type Output = Self;

    fn add(self, cycles: u64) -> Self {
        Self(self.0.saturating_add(cycles))
    }
}

impl Sub<u64> for Cycle {
    type Output = Self;

    fn sub(self, cycles: u64) -> Self {
        Self(self.0.saturating_sub(cycles))
    }
}

/// The length of a cycle: from 50 ms to 10 s, and the same throughout a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Duration", into = "Duration")]
pub struct CycleLength(Duration);

impl CycleLength {
    /// The length as a duration.
    pub fn get(self) -> Duration {
        self.0
    }

    /// The cycle that `time` falls in.
    pub fn cycle_at(self, time: ClusterTime) -> Cycle {
        Cycle(time.0 / nanos(self.0))
    }

    /// The moment at which `cycle` begins.
    pub fn start_of(self, cycle: Cycle) -> ClusterTime {
        ClusterTime(cycle.0.saturating_mul(nanos(self.0)))
    }

    /// The moment at which `cycle` ends and the next begins.
    pub fn end_of(self, cycle: Cycle) -> ClusterTime {
        self.start_of(cycle + 1)
    }

    /// The time that `count` cycles take.
    pub fn times(self, count: u64) -> Duration {
        Duration::from_nanos(nanos(self.0).saturating_mul(count))
    }

    /// The number of whole cycles in `span`.
    pub fn whole_in(self, span: Duration) -> u64 {
        nanos(span) / nanos(self.0)
    }

    /// The number of cycles needed to cover `span`.
    pub fn to_cover(self, span: Duration) -> u64 {
        nanos(span).div_ceil(nanos(self.0))
    }
}

impl Default for CycleLength {
    fn default() -> Self {
        Self(Duration::from_secs(1))
    }
}

impl TryFrom<Duration> for CycleLength {
    type Error = Error;

    fn try_from(length: Duration) -> Result<Self, Error> {
        if (Duration::from_millis(50)..=Duration::from_secs(10)).contains(&length) {
            Ok(Self(length))
        } else {
            Err(Error::Invalid(format!("a cycle lasts from 50ms to 10s, not {}", TimeSpan(length))))
        }
    }
}

impl From<CycleLength> for Duration {
    fn from(length: CycleLength) -> Self {
        length.0
    }
}

impl FromStr for CycleLength {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let span: TimeSpan = text.parse().map_err(Error::invalid)?;
        span.0.try_into()
    }
}

impl fmt::Display for CycleLength {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        TimeSpan(self.0).fmt(f)
    }
}
