//! How fast a scan goes, and which way.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use cadmus_protocol::{Error, Result, Speed};

/// A multiple of the normal playing speed, in thousandths, from 1/16 to 256. A negative one goes backwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Velocity(i32);

impl Velocity {
    /// Whether it goes towards the start of the title.
    pub fn is_backward(self) -> bool {
        self.0 < 0
    }

    /// The same as a speed at which every frame can be played, if it is one.
    pub fn speed(self) -> Option<Speed> {
        u32::try_from(self.0).ok()?.try_into().ok()
    }

    /// How long it takes to cross `span` of a title.
    pub fn stretch(self, span: Duration) -> Duration {
        span.saturating_mul(1000) / self.0.unsigned_abs()
    }
}

impl TryFrom<i32> for Velocity {
    type Error = Error;

    fn try_from(thousandths: i32) -> Result<Self> {
        let valid = (62..=256_000).contains(&thousandths.unsigned_abs());
        let fault =
            || Error::invalid("a speed lies between 0.0625 and 256, or backwards between -0.0625 and -256");
        valid.then_some(Self(thousandths)).ok_or_else(fault)
    }
}

impl From<Velocity> for i32 {
    fn from(velocity: Velocity) -> Self {
        velocity.0
    }
}

impl FromStr for Velocity {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let fault = |_| Error::Invalid(format!("`{text}` is not a speed: write it like 2, 0.5 or -8"));
        let factor: f64 = text.trim().trim_end_matches(['x', 'X']).parse().map_err(fault)?;
        ((factor * 1000.0).round() as i32).try_into()
    }
}

impl fmt::Display for Velocity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}x", f64::from(self.0) / 1000.0)
    }
}
