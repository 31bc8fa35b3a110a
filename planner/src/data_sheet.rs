//! A drive that is known only by the figures that its maker publishes.

use std::str::FromStr;
use std::time::Duration;

use cadmus_protocol::{BitRate, Error, Result, TimeSpan};
use cadmus_storage::DiskProfile;

/// A drive with one transfer rate, whose seek time is a straight line between its shortest seek and its longest.
///
/// It is written `track-seek=5ms,full-seek=28ms,rotation=17ms,rate=16Mbit`, with `tracks` and `margin` if need be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataSheet {
    track_seek: Duration,
    full_seek: Duration,
    /// The tracks that a full seek crosses.
    tracks: u32,
    rotation: Duration,
    /// Added to each seek, since real seeks of middling length take longer than the line says.
    margin: Duration,
    rate: BitRate,
}

impl DataSheet {
    /// Gemmell's seek margin, for a drive that has an arm.
    const MARGIN: Duration = Duration::from_millis(5);
    const LONGEST_TIME: Duration = Duration::from_secs(1);

    /// The drive's profile for admission control.
    pub fn profile(&self) -> DiskProfile {
        let for_each_track = (self.full_seek - self.track_seek) / (self.tracks - 1);
        let fixed_seek = self.track_seek.saturating_sub(for_each_track);
        DiskProfile::uniform(fixed_seek + self.rotation + self.margin, self.full_seek - fixed_seek, self.rate)
    }

    /// The sustained transfer rate.
    pub fn rate(&self) -> BitRate {
        self.rate
    }

    /// Gemmell's rule of thumb for the number of sorting sets, if the drive has an arm.
    pub fn sets_for(&self, streams: u32) -> Option<f64> {
        let sweep = self.full_seek + self.track_seek * streams.saturating_sub(1);
        (!self.full_seek.is_zero()).then(|| sweep.div_duration_f64(self.full_seek))
    }
}

impl FromStr for DataSheet {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let [mut track_seek, mut full_seek, mut rotation, mut margin] = [None; 4];
        let mut tracks = u32::MAX;
        let mut rate = None;
        for figure in text.split(',') {
            let (name, value) = figure.split_once('=').unwrap_or((figure, ""));
            match name.trim().to_ascii_lowercase().as_str() {
                "track-seek" => track_seek = Some(time(value)?),
                "full-seek" => full_seek = Some(time(value)?),
                "rotation" => rotation = Some(time(value)?),
                "margin" => margin = Some(time(value)?),
                "rate" => rate = Some(value.parse::<BitRate>().map_err(Error::invalid)?),
                "tracks" => {
                    let count = value.trim().parse().ok().filter(|count| *count >= 2);
                    tracks = count.ok_or_else(|| Error::invalid("tracks is a whole number, at least 2"))?;
                }
                _ => {
                    return Err(Error::Invalid(format!(
                        "`{name}` is not in a data sheet: give track-seek, full-seek, rotation, rate, tracks or margin"
                    )));
                }
            }
        }
        let (Some(track_seek), Some(full_seek), Some(rotation), Some(rate)) =
            (track_seek, full_seek, rotation, rate)
        else {
            return Err(Error::invalid("a data sheet needs track-seek, full-seek, rotation and rate"));
        };
        if track_seek > full_seek {
            return Err(Error::invalid("track-seek is longer than full-seek"));
        }
        let margin = margin.unwrap_or(if full_seek.is_zero() { Duration::ZERO } else { Self::MARGIN });
        Ok(Self { track_seek, full_seek, tracks, rotation, margin, rate })
    }
}

fn time(text: &str) -> Result<Duration> {
    match text.parse().map_err(Error::invalid)? {
        TimeSpan(time) if time <= DataSheet::LONGEST_TIME => Ok(time),
        _ => Err(Error::Invalid(format!("`{text}` is more than a second; write a disk's times like 8.5ms"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_drive_with_an_arm_gets_a_margin() {
        let times = |text: &str| {
            let DiskProfile { access, stroke, .. } = text.parse::<DataSheet>().unwrap().profile();
            [access, stroke].map(|time| time.as_micros())
        };
        assert_eq!(times("track-seek=1ms,full-seek=16ms,rotation=8.3ms,rate=1Gbit"), [14_300, 15_000]);
        assert_eq!(times("Rate=20Gbit, rotation=0.1ms, track-seek=0, full-seek=0"), [100, 0]);
    }

    #[test]
    fn a_bad_figure_is_named() {
        for (more, cause) in [
            ("", "needs track-seek"),
            (",rotation=8.3", "`8.3` is more than a second"),
            (",rotation=soon", "`soon`"),
            (",rpm=7200", "`rpm` is not in a data sheet"),
            (",rotation=8ms,tracks=1", "at least 2"),
            (",rotation=8ms,track-seek=20ms", "longer than full-seek"),
            (",rotation=8ms,rate=0bit", "`0bit`"),
        ] {
            let text = format!("track-seek=1ms,full-seek=16ms,rate=1Gbit{more}");
            let error = text.parse::<DataSheet>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
