//! Maps a transport stream's 33-bit timestamps, which wrap and jump, onto one continuous timeline.

use std::collections::BTreeMap;

/// The ticks in a second.
pub(super) const TIMESCALE: u32 = 90_000;

/// A longer step forwards is a jump, unless the program's other streams went the same way.
const MAX_STEP: i64 = 10 * TIMESCALE as i64;
/// A longer step backwards is a jump.
const MAX_BACKSTEP: i64 = TIMESCALE as i64 / 2;

/// The signed difference between two timestamps, modulo 2^33.
pub(super) fn distance(from: i64, to: i64) -> i64 {
    (to - from) << 31 >> 31
}

/// A timestamp and its time on the timeline.
#[derive(Clone, Copy)]
struct ClockPoint {
    stamp: i64,
    time: i64,
    /// The number of jumps before it.
    jumps_before: usize,
    /// How far it was from the stamp before it.
    step: i64,
}

/// The clock of one program.
#[derive(Default)]
pub(super) struct ProgramClock {
    streams: BTreeMap<u32, ClockPoint>,
    /// The last stamp of any stream that has seen every jump.
    latest: Option<ClockPoint>,
    jumps: Vec<u64>,
}

impl ProgramClock {
    /// The offsets of the packets at which the clock jumped.
    pub(super) fn jumps(&self) -> &[u64] {
        &self.jumps
    }

    /// The timeline's time for the DTS `stamp` of `stream`, in the packet at `offset`.
    ///
    /// The first stream to jump continues from the program's latest time. The others are then shifted by the same
    /// amount, so that audio and video stay in sync.
    pub(super) fn time(&mut self, stream: u32, stamp: i64, offset: u64) -> i64 {
        let own = self.streams.get(&stream).copied();
        let from =
            |mark: ClockPoint| ClockPoint { stamp, time: mark.time + distance(mark.stamp, stamp), ..mark };
        let steady =
            own.filter(|own| (-MAX_BACKSTEP..=MAX_STEP).contains(&distance(own.stamp, stamp))).map(from);
        let joined = self.latest.filter(|latest| distance(latest.stamp, stamp).abs() <= MAX_STEP).map(from);
        let joined = joined.filter(|mark| {
            own.is_none_or(|own| own.jumps_before < mark.jumps_before || own.time <= mark.time)
        });
        let mut mark = steady.or(joined).unwrap_or_else(|| {
            let reached = self.streams.values().map(|mark| mark.time + mark.step).max();
            // A header that is split over packets can be complete after one that starts later.
            let offset = self.jumps.last().map_or(offset, |last| offset.max(*last));
            self.jumps.extend(reached.map(|_| offset));
            ClockPoint { stamp, time: reached.unwrap_or(stamp), jumps_before: self.jumps.len(), step: 0 }
        });
        mark.step =
            own.map_or(0, |own| if steady.is_some() { (mark.time - own.time).max(0) } else { own.step });
        self.streams.insert(stream, mark);
        if mark.jumps_before == self.jumps.len() {
            self.latest = Some(mark);
        }
        mark.time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3600 * TIMESCALE as i64;

    #[test]
    fn a_wrap_is_no_jump() {
        let mut clock = ProgramClock::default();
        let times = [(1 << 33) - 3000, 0, 3000].map(|stamp| clock.time(1, stamp, 0) - (1 << 33));
        assert_eq!((times, clock.jumps()), ([-3000, 0, 3000], &[][..]));
    }

    #[test]
    fn streams_cross_a_jump_one_by_one_and_keep_their_offset() {
        let mut clock = ProgramClock::default();
        let stamps = [(1, 0), (2, 100), (1, 3000), (1, HOUR), (2, 3100), (2, HOUR + 100), (1, HOUR + 3000)];
        let times: Vec<_> =
            (0..).zip(stamps).map(|(at, (stream, stamp))| clock.time(stream, stamp, at)).collect();
        assert_eq!(times, [0, 100, 3000, 6000, 3100, 6100, 9000]);
        assert_eq!(clock.jumps(), [3]);
    }
}
