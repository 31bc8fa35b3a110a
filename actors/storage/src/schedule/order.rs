//! The orders in which a device can do a cycle's reserved work, and what admission must allow for each.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use cadmus_protocol::{ByteSize, Cycle, Error};

use crate::DiskProfile;

/// The rules of one scheduling order. The defaults are those of SCAN.
pub(super) trait OrderPolicy: fmt::Debug + Send {
    /// Where a job at `position` comes in `cycle`. Low ranks go first, and equal ones in order of arrival.
    fn rank(&self, cycle: Cycle, position: u64) -> u64 {
        if cycle.0.is_multiple_of(2) { position } else { u64::MAX - position }
    }

    /// Whether a sweep whose ends are at `first` and `last` is done backwards, by an arm that is at `head`.
    fn reverses(&self, _head: u64, _first: u64, _last: u64) -> bool {
        false
    }

    /// Whether a prompt request at `request` may come between the jobs at `last` and `next`, if there is time.
    fn lets_prompt_in(&self, _last: u64, _request: u64, _next: u64) -> bool {
        true
    }

    /// How many of the next cycle's jobs may be done once this cycle's are.
    fn works_ahead(&self) -> usize {
        0
    }

    /// The share of its cycle for which a job at `position` is held back, if there is time.
    fn delay(&self, _position: u64) -> f64 {
        0.0
    }

    /// What the work costs on `disk` in this order, as a profile whose stroke is paid once in a cycle.
    fn price(&self, disk: DiskProfile) -> DiskProfile {
        disk
    }
}

#[derive(Debug)]
struct Scan;

impl OrderPolicy for Scan {}

#[derive(Debug)]
struct CircularScan;

impl OrderPolicy for CircularScan {
    fn rank(&self, _: Cycle, position: u64) -> u64 {
        position
    }

    fn lets_prompt_in(&self, last: u64, request: u64, next: u64) -> bool {
        (last..=next).contains(&request)
    }

    fn price(&self, disk: DiskProfile) -> DiskProfile {
        DiskProfile { stroke: disk.stroke.saturating_mul(2), ..disk }
    }
}

/// A cycle's reads share one deadline, so they keep their order of arrival, and any of them may cross the disk.
#[derive(Debug)]
struct EarliestDeadline;

impl OrderPolicy for EarliestDeadline {
    fn rank(&self, _: Cycle, _: u64) -> u64 {
        0
    }

    fn price(&self, disk: DiskProfile) -> DiskProfile {
        DiskProfile { access: disk.access.saturating_add(disk.stroke), stroke: Duration::ZERO, ..disk }
    }
}

/// A read is released a cycle before the one that it is reserved in, which puts its deadline two cycles away.
#[derive(Debug)]
struct DeferredScan;

impl OrderPolicy for DeferredScan {
    fn works_ahead(&self) -> usize {
        usize::MAX
    }
}

/// Each sweep starts at its nearer end, and the arm goes there as soon as the sweep before has ended.
///
/// A file offers no seek without a read, so the arm is moved by doing the first read early, which takes one more block
/// of memory.
#[derive(Debug)]
struct PreSeekingScan;

impl OrderPolicy for PreSeekingScan {
    fn reverses(&self, head: u64, first: u64, last: u64) -> bool {
        head.abs_diff(last) < head.abs_diff(first)
    }

    fn works_ahead(&self) -> usize {
        1
    }
}

/// The order in which a node's disks do their reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DiskOrder {
    /// One sweep in each cycle, outwards and inwards in turn.
    #[default]
    Scan,
    /// Every sweep goes the same way, and other requests wait until it passes them.
    Cscan,
    /// Earliest deadline first, whatever the position.
    Edf,
    /// SCAN among equal deadlines, which are deferred by a cycle so that other requests can go first.
    ScanEdf,
    /// SCAN with pre-seeking, for the short cycles that sorting sets have.
    SortingSets,
}

impl DiskOrder {
    /// Every order.
    pub const ALL: [Self; 5] = [Self::Scan, Self::Cscan, Self::Edf, Self::ScanEdf, Self::SortingSets];

    pub(super) fn rules(self) -> Box<dyn OrderPolicy> {
        match self {
            Self::Scan => Box::new(Scan),
            Self::Cscan => Box::new(CircularScan),
            Self::Edf => Box::new(EarliestDeadline),
            Self::ScanEdf => Box::new(DeferredScan),
            Self::SortingSets => Box::new(PreSeekingScan),
        }
    }

    /// The profile by which admission prices reads from `disk` in this order.
    pub fn price(self, disk: &DiskProfile) -> DiskProfile {
        self.rules().price(disk.clone())
    }

    /// How many cycles' blocks a server holds at once.
    pub(crate) fn cycles_held(self) -> u64 {
        if self == Self::ScanEdf { 3 } else { 2 }
    }

    /// What one cycle may read into the memory of two K-buffers.
    pub(crate) fn cycle_buffer(self, k_buffer: ByteSize) -> ByteSize {
        ByteSize(k_buffer.0.saturating_mul(2) / self.cycles_held())
    }
}

impl FromStr for DiskOrder {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
            "scan" => Ok(Self::Scan),
            "cscan" => Ok(Self::Cscan),
            "edf" => Ok(Self::Edf),
            "scanedf" => Ok(Self::ScanEdf),
            "sortingsets" | "gss" => Ok(Self::SortingSets),
            _ => Err(Error::Invalid(format!(
                "`{text}` is not a disk order: choose scan, cscan, edf, scan-edf or sorting-sets"
            ))),
        }
    }
}

impl fmt::Display for DiskOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Scan => "scan",
            Self::Cscan => "cscan",
            Self::Edf => "edf",
            Self::ScanEdf => "scan-edf",
            Self::SortingSets => "sorting-sets",
        })
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::messages::link::Claim;
    use cadmus_protocol::{ClientId, ClusterTime, CycleLength, Peer};
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::schedule::timeline::{DeviceJob, Limits, Timeline};

    const TRACKS: u64 = 1000;
    const ACCESS: Duration = Duration::from_millis(100);

    /// Reads one set of tracks in each cycle. The arm takes `stroke` to cross the disk.
    /// Returns the tracks in the order in which they were read, and the most by which a read outlasted its cycle.
    fn sweep(order: DiskOrder, sets: &[Vec<u64>], stroke: Duration) -> (Vec<u64>, Duration) {
        let cycle = CycleLength::default();
        let mut timeline = Timeline::new(Limits::new(cycle, 0.0, 0.0, stroke), order.rules());
        for (due, set) in (0..).map(Cycle).zip(sets) {
            for position in set.iter().copied() {
                let claim = Claim::Reserved(due);
                let user = Peer::Client(ClientId(0));
                timeline.submit(DeviceJob { claim, cost: ACCESS, position, user, work: due });
            }
        }
        let mut now = ClusterTime(0);
        let mut tracks = Vec::new();
        let mut overrun = Duration::ZERO;
        while now < cycle.end_of(Cycle(sets.len() as u64)) {
            let Some(job) = timeline.poll(now, now, 1.0) else {
                now = cycle.end_of(cycle.cycle_at(now));
                continue;
            };
            let travel = job.position.abs_diff(tracks.last().copied().unwrap_or(0));
            now = now + ACCESS + stroke / TRACKS as u32 * travel as u32;
            overrun = overrun.max(now.since(cycle.end_of(job.work)));
            tracks.push(job.position);
        }
        (tracks, overrun)
    }

    /// Table 3 of Gemmell's thesis.
    #[test]
    fn pre_seeking_sweeps_each_set_from_whichever_end_is_nearer() {
        let sets = [vec![200, 100], vec![900, 300, 500], vec![400, 950, 600], vec![350, 50]];
        let (tracks, _) = sweep(DiskOrder::SortingSets, &sets, Duration::ZERO);
        assert_eq!(tracks, [100, 200, 300, 500, 900, 950, 600, 400, 350, 50]);
    }

    /// The claim of its section 3.2.3. Three reads and one stroke fill a cycle exactly.
    #[test]
    fn with_pre_seeking_no_set_needs_more_than_one_stroke_and_without_it_some_do() {
        let mut random = SmallRng::seed_from_u64(1);
        let set = |_| (0..3).map(|_| random.random_range(0..=TRACKS)).collect();
        let sets: Vec<Vec<u64>> = (0..2000).map(set).collect();
        let overrun = |order| sweep(order, &sets, CycleLength::default().get() - 3 * ACCESS).1;
        assert_eq!(overrun(DiskOrder::SortingSets), Duration::ZERO);
        assert!(overrun(DiskOrder::Scan) > ACCESS);
    }
}
