use cadmus_protocol::ClientId;

use super::*;
use crate::DiskOrder;
use crate::schedule::slots::SlotOrder;

const BULK: Claim = Claim::Slack(Urgency::Bulk);
const PROMPT: Claim = Claim::Slack(Urgency::Prompt);

fn reserved(cycle: u64) -> Claim {
    Claim::Reserved(Cycle(cycle))
}

/// A device with 1 s cycles that takes exactly as long as expected. Times are in milliseconds.
struct Device {
    timeline: Timeline<&'static str>,
    now: u64,
    closed: u64,
    overloaded: Vec<u64>,
    /// Each job's name and the time at which it ended.
    done: Vec<(&'static str, u64)>,
}

impl Device {
    fn new() -> Self {
        Self::with(DiskOrder::Scan.rules())
    }

    fn with(order: Box<dyn OrderPolicy>) -> Self {
        let millis = Duration::from_millis;
        let limits = Limits {
            cycle: CycleLength::default(),
            boundary: millis(20),
            floor: millis(50),
            detour: Duration::ZERO,
        };
        Self {
            timeline: Timeline::new(limits, order),
            now: 0,
            closed: 0,
            overloaded: Vec::new(),
            done: Vec::new(),
        }
    }

    fn submit(&mut self, name: &'static str, claim: Claim, millis: u64, position: u64, user: u64) {
        let cost = Duration::from_millis(millis);
        let user = Peer::Client(ClientId(user));
        self.timeline.submit(DeviceJob { claim, cost, position, user, work: name });
    }

    fn submit_many(&mut self, name: &'static str, claim: Claim, count: usize, millis: u64) {
        (0..count).for_each(|_| self.submit(name, claim, millis, 0, 0));
    }

    fn run_until(&mut self, end: u64) {
        while self.now < end {
            for cycle in self.closed..self.now / 1000 {
                self.overloaded.extend(self.timeline.close(Cycle(cycle), |_| true).then_some(cycle));
            }
            self.closed = self.now / 1000;
            let now = ClusterTime(self.now * 1_000_000);
            match self.timeline.poll(now, now, 1.0) {
                Some(job) => {
                    self.now += job.cost.as_millis() as u64;
                    self.done.push((job.work, self.now));
                }
                None => {
                    let held = self.timeline.held_until(now, now).map(|until| until.0.div_ceil(1_000_000));
                    self.now = end.min(held.unwrap_or((self.now / 1000 + 1) * 1000));
                }
            }
        }
    }

    fn order(&self) -> Vec<&'static str> {
        self.done.iter().map(|(name, _)| *name).collect()
    }

    fn ends(&self, wanted: &str) -> Vec<u64> {
        self.done.iter().filter(|(name, _)| *name == wanted).map(|(_, end)| *end).collect()
    }
}

#[test]
fn each_cycle_is_one_sweep_and_the_next_sweeps_back() {
    let mut device = Device::new();
    for cycle in [0, 1] {
        for (name, track) in [("347", 347), ("113", 113), ("851", 851)] {
            device.submit(name, reserved(cycle), 10, track, 0);
        }
    }
    device.run_until(2000);
    assert_eq!(device.order(), ["113", "347", "851", "851", "347", "113"]);
    assert_eq!(device.ends("851"), [30, 1010], "reserved work waits for its cycle");
}

#[test]
fn bulk_work_starts_at_once_on_an_idle_device_and_takes_all_of_it() {
    let mut device = Device::new();
    device.submit_many("bulk", BULK, 100, 30);
    device.run_until(3000);
    assert_eq!(device.ends("bulk"), (1..=100).map(|job| job * 30).collect::<Vec<_>>());
}

#[test]
fn bulk_work_runs_into_the_next_cycle_only_as_far_as_that_has_room() {
    for (next_jobs, bulk_end) in [(7, 1100), (9, 2100)] {
        let mut device = Device::new();
        device.submit_many("first", reserved(0), 9, 100);
        device.submit_many("second", reserved(1), next_jobs, 100);
        device.submit("bulk", BULK, 200, 0, 0);
        device.run_until(3000);
        assert_eq!(device.ends("bulk"), [bulk_end]);
        assert_eq!(device.overloaded, []);
    }
}

#[test]
fn a_prompt_request_goes_first_only_if_the_cycle_still_ends_in_time() {
    for (jobs, prompt_end) in [(5, 60), (9, 960)] {
        let mut device = Device::new();
        device.submit_many("stream", reserved(0), jobs, 100);
        device.submit("prompt", PROMPT, 60, 0, 0);
        device.run_until(1000);
        assert_eq!(device.ends("prompt"), [prompt_end]);
    }
}

#[test]
fn a_flood_of_prompt_requests_makes_no_cycle_overrun_and_leaves_bulk_its_floor() {
    let mut device = Device::new();
    device.submit_many("flood", PROMPT, 2000, 10);
    device.submit_many("bulk", BULK, 100, 25);
    (0..10).for_each(|cycle| device.submit_many("stream", reserved(cycle), 8, 100));
    device.run_until(10_001);
    assert_eq!((device.ends("stream").len(), device.overloaded.len()), (80, 0));
    assert!(device.ends("bulk").len() >= 16, "{:?}", device.ends("bulk"));
}

#[test]
fn a_job_longer_than_any_gap_is_not_starved_and_stays_within_the_margin() {
    let mut device = Device::new();
    device.submit("long", BULK, 250, 0, 0);
    (0..12).for_each(|cycle| device.submit_many("stream", reserved(cycle), 31, 30));
    device.run_until(13_000);
    assert_eq!(device.ends("long").len(), 1);
    let ends = device.ends("stream");
    assert_eq!(ends.len(), 12 * 31);
    assert!(ends.chunks(31).zip(1..).all(|(cycle, next)| cycle[30] < next * 1000 + 300), "{ends:?}");
}

#[test]
fn openings_go_at_once_and_lowest_slot_first() {
    let mut device = Device::new();
    device.submit_many("stream", reserved(0), 2, 200);
    for (name, slot) in [("third", 2), ("first", 0), ("second", 1)] {
        device.submit(name, Claim::Opening { cycle: Cycle(1), slot }, 20, 0, 0);
    }
    device.run_until(1000);
    assert_eq!(device.order(), ["first", "second", "third", "stream", "stream"]);
}

#[test]
fn after_an_overloaded_cycle_the_next_is_on_time() {
    let mut device = Device::new();
    device.submit_many("too much", reserved(0), 40, 100);
    device.submit_many("next", reserved(1), 6, 100);
    device.submit_many("after", reserved(2), 6, 100);
    device.run_until(5000);
    assert_eq!(device.overloaded[0], 0);
    let margin = Pacing::MARGIN.as_millis() as u64;
    assert!(
        device.ends("next")[5] < 2000 + margin && device.ends("after")[5] < 3000 + margin,
        "{:?}",
        device.done
    );
    assert!(device.ends("too much").len() < 40, "work that is too old to be of use is dropped");
}

#[test]
fn backups_follow_the_primaries_and_beyond_the_reserve_only_get_slack() {
    let mut device = Device::new();
    device.submit_many("primary", reserved(0), 6, 100);
    device.submit_many("backup", Claim::Backup(Cycle(0)), 9, 100);
    device.submit_many("next", reserved(1), 9, 100);
    device.run_until(4000);
    assert_eq!(device.ends("primary"), [100, 200, 300, 400, 500, 600]);
    assert_eq!(device.ends("backup")[..3], [700, 800, 900]);
    assert!(device.ends("next")[8] <= 2000);
    assert_eq!(device.ends("backup").len(), 9);
}

#[test]
fn slack_is_shared_evenly_between_a_greedy_user_and_a_modest_one() {
    let mut device = Device::new();
    device.submit_many("greedy", BULK, 50, 10);
    (0..2).for_each(|_| device.submit("modest", BULK, 10, 0, 1));
    device.run_until(1000);
    assert_eq!(device.ends("modest"), [20, 40]);
}

#[test]
fn early_work_uses_slack_and_otherwise_keeps_its_cycle() {
    let mut device = Device::new();
    device.submit("ahead", Claim::Early(Cycle(9)), 10, 0, 0);
    device.run_until(100);
    device.submit_many("bulk", BULK, 1000, 10);
    device.submit("behind bulk", Claim::Early(Cycle(2)), 10, 0, 0);
    device.run_until(3000);
    assert_eq!(device.ends("ahead"), [10]);
    assert!(matches!(device.ends("behind bulk")[..], [2000..2100]));
}

#[test]
fn each_order_serves_reddys_three_tracks_in_its_own_way_and_before_any_later_deadline() {
    for (order, expected, done_in_first_cycle) in [
        (DiskOrder::ScanEdf, ["113", "347", "851", "851", "347", "113"], 6),
        (DiskOrder::SortingSets, ["113", "347", "851", "851", "347", "113"], 4),
        (DiskOrder::Cscan, ["113", "347", "851", "113", "347", "851"], 3),
        (DiskOrder::Edf, ["347", "113", "851", "347", "113", "851"], 3),
    ] {
        let mut device = Device::with(order.rules());
        for cycle in [1, 0] {
            ["347", "113", "851"]
                .iter()
                .for_each(|at| device.submit(at, reserved(cycle), 10, at.parse().unwrap(), 0));
        }
        device.run_until(1000);
        assert_eq!(device.done.len(), done_in_first_cycle, "{order}");
        device.run_until(2000);
        assert_eq!(device.order(), expected, "{order}");
    }
}

#[test]
fn under_cscan_a_prompt_request_waits_until_the_sweep_reaches_it() {
    let mut device = Device::with(DiskOrder::Cscan.rules());
    (1..=4).for_each(|track| device.submit("stream", reserved(0), 100, track * 100, 0));
    device.submit("prompt", PROMPT, 10, 250, 0);
    device.run_until(1000);
    assert_eq!(device.ends("prompt"), [210]);
}

#[test]
fn sends_wait_for_their_slots_but_never_so_long_that_the_cycle_overruns() {
    let ends = |slots: [u64; 4], millis, bulk| {
        let mut device = Device::with(Box::new(SlotOrder(4.try_into().unwrap())));
        slots.iter().for_each(|slot| device.submit("send", reserved(0), millis, *slot, 0));
        device.submit_many("bulk", BULK, bulk, 70);
        device.run_until(2000);
        device.ends("send")
    };
    assert_eq!(ends([3, 1, 0, 2], 10, 0), [10, 260, 510, 760]);
    assert_eq!(ends([3; 4], 200, 0), [330, 530, 730, 930]);
    assert_eq!(ends([3; 4], 200, 50), [340, 540, 740, 940]);
}

#[test]
fn a_job_longer_than_two_cycles_runs_at_once_on_an_idle_device() {
    let mut device = Device::new();
    device.submit_many("long", BULK, 2, 2500);
    device.run_until(6000);
    assert_eq!(device.ends("long"), [2500, 5000]);
}

#[test]
fn a_job_that_would_make_streams_late_waits_until_there_is_room() {
    let mut device = Device::new();
    device.submit("long", BULK, 700, 0, 0);
    (0..30).for_each(|cycle| device.submit_many("stream", reserved(cycle), 9, 100));
    device.run_until(32_000);
    assert_eq!((device.overloaded.len(), device.ends("long")), (0, vec![30_600]));
}

#[test]
fn prompt_requests_leave_room_for_reserved_work_that_comes_one_job_at_a_time() {
    let mut device = Device::new();
    device.submit_many("stream", reserved(0), 9, 100);
    device.run_until(1000);
    device.submit_many("flood", PROMPT, 100, 10);
    device.submit("first of nine", reserved(1), 100, 0, 0);
    device.run_until(2000);
    assert!(device.ends("first of nine")[0] <= 1130, "{:?}", device.ends("first of nine"));
}
