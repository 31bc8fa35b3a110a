use super::*;
use crate::DiskModel;
use crate::disk::mechanism::Mechanism;
use crate::disk::{Direction, DiskRequest};

const MIB: u64 = 1 << 20;

/// A disk on a clock of its own, which refuses to write outside the scratch space or to read a hole.
struct Simulated<F> {
    now: Duration,
    /// When a request that is made at a time ends.
    serve: F,
    /// How many reads it serves at once.
    channels: usize,
    flush: Duration,
    scratch: Vec<Range<u64>>,
    written: Vec<Range<u64>>,
}

impl<F: FnMut(Duration, DiskRequest) -> Duration> Simulated<F> {
    fn transfer(&mut self, direction: Direction, range: Range<u64>) {
        self.now = (self.serve)(
            self.now,
            DiskRequest { direction, offset: range.start, length: range.end - range.start },
        );
    }
}

impl<F: FnMut(Duration, DiskRequest) -> Duration> DiskProbe for Simulated<F> {
    fn now(&self) -> Duration {
        self.now
    }

    fn read(&mut self, range: Range<u64>) -> io::Result<()> {
        assert!(
            [range.start, range.end - 1].iter().all(|byte| self.written.iter().any(|at| at.contains(byte)))
        );
        self.transfer(Direction::Read, range);
        Ok(())
    }

    fn read_together(&mut self, ranges: &[Range<u64>], depth: usize) -> io::Result<()> {
        ranges.iter().step_by(depth.min(self.channels)).try_for_each(|range| self.read(range.clone()))
    }

    fn write(&mut self, range: Range<u64>) -> io::Result<()> {
        assert!(self.scratch.iter().any(|scratch| scratch.start <= range.start && range.end <= scratch.end));
        self.written.push(range.clone());
        self.transfer(Direction::Write, range);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.now += self.flush;
        Ok(())
    }
}

fn small_file() -> MeasurementArea {
    let scratch = std::iter::once(MIB..33 * MIB).collect();
    MeasurementArea { scratch, stored: Vec::new(), spans_device: false, said_to_rotate: false }
}

/// The profile, and how long measuring took.
fn run(
    area: MeasurementArea,
    effort: Effort,
    (channels, flush): (usize, Duration),
    serve: impl FnMut(Duration, DiskRequest) -> Duration,
) -> (DiskProfile, Duration) {
    let scratch = area.scratch.clone();
    let written = area.stored.clone();
    let mut disk = Simulated { now: Duration::ZERO, serve, channels, flush, scratch, written };
    (measure(&mut disk, area, effort).unwrap(), disk.now)
}

fn on_drive(model: DiskModel, area: MeasurementArea, effort: Effort) -> (DiskProfile, Duration) {
    let mut drive = Mechanism::new(model);
    run(area, effort, (1, Duration::ZERO), |now, request| drive.serve(now, request, 1.0))
}

/// 100 µs for each request, then 1 GB/s for reads and half of that for writes.
fn flash(now: Duration, request: DiskRequest) -> Duration {
    let per_byte = if request.direction == Direction::Read { 1 } else { 2 };
    now + Duration::from_nanos(100_000 + request.length * per_byte)
}

/// The time of a sweep of evenly spread reads over what `profile` allows for it.
fn share_of_bound(model: DiskModel, profile: &DiskProfile, length: u64) -> f64 {
    let mut drive = Mechanism::new(model);
    let mut taken = Duration::ZERO;
    let mut bound = profile.stroke;
    for offset in (1..20).map(|step| model.capacity().0 / 20 * step) {
        taken = drive.serve(Duration::ZERO, DiskRequest { direction: Direction::Read, offset, length }, 1.0);
        bound += profile.read_time(offset, ByteSize(length));
    }
    taken.div_duration_f64(bound)
}

#[test]
fn a_quick_look_at_a_small_file_is_safe_for_the_whole_drive_and_soon_over() {
    for (model, longest) in [(DiskModel::Hdd, 1_100), (DiskModel::St12550n, 1_500)] {
        let (profile, taken) = on_drive(model, small_file(), Effort::Quick);
        assert!(taken < Duration::from_millis(longest), "{model}: {taken:?}");
        assert_eq!((profile.queue_depth, profile.zones.len()), (2, 1));
        for length in [16 << 10, 2 << 20] {
            let share = share_of_bound(model, &profile, length);
            assert!((0.45..=1.0).contains(&share), "{model}, {length} bytes: {share}");
        }
    }
}

#[test]
fn a_thorough_look_at_a_device_finds_its_zones_and_its_stroke() {
    for model in [DiskModel::Hdd, DiskModel::St12550n] {
        let stride = (model.capacity().0 - 30 * MIB) / 16 / MIB * MIB;
        let scratch = (0..=16).map(|edge| edge * stride..edge * stride + 30 * MIB).collect();
        let (profile, taken) = on_drive(
            model,
            MeasurementArea { scratch, spans_device: true, ..small_file() },
            Effort::Thorough,
        );
        assert!(taken < Duration::from_secs(17), "{model}: {taken:?}");
        let [outer, inner] = [0, u64::MAX].map(|offset| profile.transfer_time(offset, ByteSize::mib(1)));
        assert!((1.5..2.2).contains(&inner.div_duration_f64(outer)), "{model}: {outer:?} and {inner:?}");
        assert!((10..25).contains(&profile.stroke.as_millis()), "{model}: {:?}", profile.stroke);
        for length in [16 << 10, 2 << 20] {
            let share = share_of_bound(model, &profile, length);
            assert!((0.65..=1.0).contains(&share), "{model}, {length} bytes: {share}");
        }
    }
}

#[test]
fn solid_state_gets_most_of_its_speed_and_as_deep_a_queue_as_helps() {
    for (channels, depth) in [(1, 4), (4, 4), (32, 8)] {
        let (profile, _) = run(small_file(), Effort::Quick, (channels, Duration::ZERO), flash);
        assert_eq!((profile.queue_depth, profile.stroke), (depth, Duration::ZERO));
        let truth = Duration::from_nanos(100_000 + MIB);
        assert!((1.1..1.5).contains(&profile.read_time(0, ByteSize::mib(1)).div_duration_f64(truth)));
        assert!((1.8..2.1).contains(&profile.write_factor), "{}", profile.write_factor);
    }
}

#[test]
fn rare_hiccups_lower_the_promise_without_making_flash_a_platter() {
    let (calm, _) = run(small_file(), Effort::Quick, (8, Duration::ZERO), flash);
    let mut requests = 0;
    let (noisy, _) = run(small_file(), Effort::Quick, (8, Duration::ZERO), |now, request| {
        requests += 1;
        flash(now, request) + Duration::from_millis(if requests % 20 == 0 { 5 } else { 0 })
    });
    assert!(noisy.access > calm.access * 2 && noisy.access < MECHANICAL, "{:?}", noisy.access);
    assert!(noisy.zones[0].rate < calm.zones[0].rate && noisy.queue_depth > 2);
}

#[test]
fn a_drive_that_answers_from_its_cache_is_given_away_by_its_flushes() {
    let access = |said_to_rotate, flush_millis| {
        let area = MeasurementArea { said_to_rotate, ..small_file() };
        run(area, Effort::Quick, (1, Duration::from_millis(flush_millis)), flash).0.access
    };
    assert!(access(true, 9) > DiskModel::Hdd.profile().access);
    assert!(access(true, 0).max(access(false, 9)) < Duration::from_millis(1));
}

#[test]
fn a_disk_that_takes_a_second_for_anything_is_asked_only_a_few_times() {
    let (profile, taken) =
        run(small_file(), Effort::Quick, (1, Duration::ZERO), |now, _| now + Duration::from_secs(1));
    assert!(taken <= Duration::from_secs(4) && profile.access >= Duration::from_secs(1), "{taken:?}");
}

#[test]
fn a_slow_stretch_of_solid_state_sets_the_rate_of_all_of_it() {
    let area = MeasurementArea { scratch: std::iter::once(0..512 * MIB).collect(), ..small_file() };
    let (profile, _) = run(area, Effort::Thorough, (8, Duration::ZERO), |now, request| {
        let is_slow = (256 * MIB..384 * MIB).contains(&request.offset);
        flash(now, request) + Duration::from_nanos(if is_slow { request.length } else { 0 })
    });
    assert!(profile.transfer_time(0, ByteSize::mib(1)) > Duration::from_nanos(2 * MIB), "{profile:?}");
}

#[test]
fn neither_one_stall_nor_a_tiny_stored_piece_sets_the_rate() {
    let (calm, _) = run(small_file(), Effort::Thorough, (8, Duration::ZERO), flash);
    let stored = std::iter::once(1 << 30..(1 << 30) + 4096).collect();
    let (profile, _) = run(
        MeasurementArea { stored, ..small_file() },
        Effort::Thorough,
        (8, Duration::ZERO),
        |now, request| {
            let stalls =
                request.direction == Direction::Read && (request.offset, request.length) == (9 * MIB, MIB);
            flash(now, request) + Duration::from_secs(stalls.into())
        },
    );
    let share = profile.zones[0].rate.0 as f64 / calm.zones[0].rate.0 as f64;
    assert!((0.95..1.05).contains(&share), "{share}");
}

#[test]
fn what_is_promised_behind_a_cache_is_safe_for_a_hard_disk() {
    let (cache, _) = run(small_file(), Effort::Quick, (8, Duration::ZERO), flash);
    let promised = behind_cache(&cache);
    for length in [16 << 10, 2 << 20] {
        assert!(share_of_bound(DiskModel::Hdd, &cache, length) > 1.0);
        let share = share_of_bound(DiskModel::Hdd, &promised, length);
        assert!((0.45..=1.0).contains(&share), "{length} bytes: {share}");
    }
    assert_eq!(behind_cache(&promised), promised);
}
