//! The timeline of an admitted stream, which agents, nodes and client parts all work out alike.
//!
//! Entry `slot` of the read set is read in cycle `start + slot` and sent in the cycle after. Its backup, if asked
//! for, follows [`Pacing::backup_delay`] cycles later. A stream starts fast by taking a start cycle in the past:
//! the entries whose cycle has gone by are its *opening*, which is reserved in the first cycle still to come and
//! done sooner if the current cycle has room.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{ClusterTime, Copies, Cycle, CycleLength, ServerId, Step};

/// How far ahead of playout a stream runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pacing {
    /// The cluster's cycle length.
    pub cycle: CycleLength,
    /// With two copies the stream runs far enough ahead to miss a block and fetch its backup.
    pub copies: Copies,
    /// Whether a gateway passes the blocks on, which takes a cycle of its link.
    pub relayed: bool,
    /// Whether play starts within a block, so that the next may be needed up to a cycle sooner than its slot says.
    pub mid_block: bool,
}

impl Pacing {
    /// How long before it is due the latest block is scheduled to arrive. It absorbs lost packets, clock error
    /// and a cycle that overruns.
    pub const MARGIN: Duration = Duration::from_millis(500);
    /// How long after the end of its cycle a block counts as missing.
    pub const GRACE: Duration = Duration::from_millis(100);

    /// What waits for a start are counted in: a second, or a cycle if that is longer, since a stream's lead then is.
    pub fn wait_unit(self) -> Duration {
        self.cycle.get().max(Duration::from_secs(1))
    }

    /// A wait for the start that a viewer hardly minds.
    pub fn short_wait(self) -> Duration {
        3 * self.wait_unit()
    }

    /// The cycles between the read of a block and the read of its backup: one to read, one to send, and the grace.
    pub fn backup_delay(self) -> u64 {
        match self.copies {
            Copies::One => 0,
            Copies::Two => 2 + self.cycle.whole_in(Self::GRACE),
        }
    }

    /// The cycles between the read of a block and the cycle in which a gateway passes it on.
    pub fn relay_delay(self) -> u64 {
        2 + self.backup_delay()
    }

    /// The cycles from the start of a block's read cycle until it has surely reached the viewer.
    fn transit(self) -> u64 {
        self.relay_delay() + u64::from(self.relayed) + u64::from(self.mid_block)
    }

    /// The earliest moment at which a stream with start cycle `start` may begin to play.
    pub fn earliest_origin(self, start: Cycle) -> ClusterTime {
        self.cycle.start_of(start + self.transit()) + Self::MARGIN
    }

    /// The latest start cycle that lets a stream begin to play at `origin`.
    pub fn start_for(self, origin: ClusterTime) -> Cycle {
        self.cycle.cycle_at(origin - Self::MARGIN) - self.transit()
    }

    /// The most blocks that a reader who keeps pace with `displayed` holds at once under `read`.
    pub fn buffer_blocks(self, displayed: &[u32], read: &[u32]) -> u32 {
        // A reader may also lag by the margin, or by two cycles, before the stream pauses for it.
        let ahead = (self.transit() + 2 * self.cycle.to_cover(Self::MARGIN) + 2) as usize;
        let mut arrivals = read.iter().copied();
        let mut held: u32 = arrivals.by_ref().take(ahead).sum();
        let mut most = held;
        for shown in displayed {
            held = held.saturating_sub(*shown) + arrivals.next().unwrap_or(0);
            most = most.max(held);
        }
        most + 2
    }
}

/// What a client part needs to know in order to expect a stream's blocks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StreamPlan {
    /// How far ahead the stream runs.
    pub pacing: Pacing,
    /// The cycle of the read set's first entry.
    pub start: Cycle,
    /// The cycle in which the opening is reserved.
    pub opening: Cycle,
    /// The first step of the route.
    pub from: Step,
    /// How many blocks fall due in each cycle of play.
    pub displayed: Vec<u32>,
    /// How many blocks are read in each cycle from `start`.
    pub read: Vec<u32>,
    /// Servers of the striping group that took no part in the admission. Their blocks come from the backups.
    pub absent: Vec<ServerId>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_asked_for_after_the_grace_arrives_a_margin_before_playout() {
        for millis in [50, 100, 250, 1000, 10_000] {
            let cycle = CycleLength::try_from(Duration::from_millis(millis)).unwrap();
            let pacing = Pacing { cycle, copies: Copies::Two, relayed: false, mid_block: false };
            let origin = ClusterTime(1_234_567_890_123);
            let start = pacing.start_for(origin);
            let noticed = cycle.end_of(start + 1) + Pacing::GRACE;
            let backup_read = start + pacing.backup_delay();
            assert!(noticed < cycle.end_of(backup_read), "{millis}");
            assert!(cycle.end_of(backup_read + 1) + Pacing::MARGIN <= origin, "{millis}");
            assert!(pacing.earliest_origin(start + 1) > origin, "{millis}");
        }
    }
}
