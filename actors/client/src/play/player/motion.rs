//! The ways in which a player moves through a title.

use std::fmt;
use std::time::Duration;

use cadmus_media::scan::Velocity;
use cadmus_protocol::{Error, Result, Speed};

/// How a [`Player`](super::Player) moves through its title.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Motion {
    /// Every frame and the sound, forwards. They keep their own times, so the decoder must be told the speed.
    Play(Speed),
    /// Key frames only, in either direction, with new times that any decoder follows. It reads no more blocks
    /// than normal play.
    Scan(Velocity),
}

impl Motion {
    /// Play at `velocity`, or a scan if that is asked for or if it goes backwards.
    pub fn new(velocity: Velocity, scan: bool) -> Result<Self> {
        if scan || velocity.is_backward() {
            return Ok(Self::Scan(velocity));
        }
        velocity.speed().map(Self::Play).ok_or_else(|| Error::invalid("only a scan goes faster than 16"))
    }

    /// How fast a decoder must play the output. That of a scan has the speed in its times.
    pub fn decoder_speed(self) -> Speed {
        match self {
            Self::Play(speed) => speed,
            Self::Scan(_) => Speed::NORMAL,
        }
    }

    /// The end of a title of `duration` from which this motion crosses all of it.
    pub fn outset(self, duration: Duration) -> Duration {
        match self {
            Self::Scan(velocity) if velocity.is_backward() => duration,
            Self::Play(_) | Self::Scan(_) => Duration::ZERO,
        }
    }
}

impl Default for Motion {
    fn default() -> Self {
        Self::Play(Speed::NORMAL)
    }
}

impl fmt::Display for Motion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Play(speed) => write!(f, "play {}x", f64::from(u32::from(*speed)) / 1000.0),
            Self::Scan(velocity) => write!(f, "scan {velocity}"),
        }
    }
}
