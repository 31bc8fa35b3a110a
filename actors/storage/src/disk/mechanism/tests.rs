use cadmus_protocol::{BitRate, ByteSize};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::DiskProfile;

const ROTATION: Duration = Duration::from_nanos(8_333_333);

fn read(offset: u64, length: u64) -> DiskRequest {
    DiskRequest { direction: Direction::Read, offset, length }
}

fn assert_close(found: Duration, expected: Duration) {
    assert!(found.abs_diff(expected) < Duration::from_micros(1), "{found:?} against {expected:?}");
}

/// For each of many sweeps of random requests, in and out in turn: the time taken over what `profile` allows.
fn sweeps(model: DiskModel, profile: &DiskProfile, largest: u64) -> Vec<f64> {
    let mut drive = Mechanism::new(model);
    let mut now = Duration::ZERO;
    let mut random = SmallRng::seed_from_u64(6);
    let pages = (model.capacity().0 - largest) / 4096;
    let sweep = |index| {
        let count = random.random_range(2..40);
        let request = |_| DiskRequest {
            direction: if random.random() { Direction::Read } else { Direction::Write },
            offset: random.random_range(0..pages) * 4096,
            length: random.random_range(1..=largest / 4096) * 4096,
        };
        let mut requests: Vec<_> = (0..count).map(request).collect();
        requests.sort_by_key(|request| if index % 2 == 0 { request.offset } else { !request.offset });
        // Equation 6.11 counts one pass over the disk, so the head starts from the edge.
        let edge = if index % 2 == 0 { 0 } else { pages * 4096 };
        let began = drive.serve(now, read(edge, 4096), 1.0);

        let mut bound = profile.stroke;
        for request in requests {
            now = drive.serve(began, request, 1.0);
            bound += match request.direction {
                Direction::Read => profile.read_time(request.offset, ByteSize(request.length)),
                Direction::Write => profile.write_time(request.offset, ByteSize(request.length)),
            };
        }
        (now - began).div_duration_f64(bound)
    };
    (0..300).map(sweep).collect()
}

fn worst(shares: Vec<f64>) -> f64 {
    shares.into_iter().fold(0.0, f64::max)
}

#[test]
fn a_scan_sweep_keeps_within_the_bound_of_equation_6_11_and_comes_close() {
    for model in [DiskModel::St12550n, DiskModel::Hdd] {
        for largest in [16 << 10, 256 << 10, 2 << 20] {
            let share = worst(sweeps(model, &model.profile(), largest));
            assert!((0.75..=1.0).contains(&share), "{model}, up to {largest} bytes: {share}");
        }
    }
}

#[test]
fn each_kind_of_optimism_in_a_profile_is_caught() {
    let model = DiskModel::St12550n;
    let is_caught = |largest, spoil: fn(&mut DiskProfile)| {
        let mut profile = model.profile();
        spoil(&mut profile);
        worst(sweeps(model, &profile, largest)) > 1.0
    };
    assert!(is_caught(16 << 10, |profile| profile.access -= ROTATION), "no rotation");
    assert!(is_caught(16 << 10, |profile| profile.access = ROTATION), "no fixed seek");
    assert!(is_caught(2 << 20, |profile| profile.zones.truncate(1)), "the outer zone throughout");
    assert!(is_caught(2 << 20, |profile| profile.zones.iter_mut().for_each(|zone| zone.switches.clear())));
}

#[test]
fn write_seeks_of_the_st12550n_fit_the_line_of_figure_8_13() {
    let drive = Mechanism::new(DiskModel::St12550n);
    let millis = |direction, cylinders| drive.seek(direction, cylinders) * 1_000.0 / 120.0;
    let points: Vec<_> = (1..=2_706).map(|x| (x as f64, millis(Direction::Write, x))).collect();
    let mean = |of: &dyn Fn(f64, f64) -> f64| points.iter().map(|&(x, y)| of(x, y)).sum::<f64>() / 2_706.0;
    let x_mean = mean(&|x, _| x);
    let y_mean = mean(&|_, y| y);
    let slope = mean(&|x, y| (x - x_mean) * (y - y_mean)) / mean(&|x, _| (x - x_mean).powi(2));
    assert!((slope / 0.005_140_65 - 1.0).abs() < 0.03, "{slope}");
    assert!(((y_mean - slope * x_mean) / 6.587_34 - 1.0).abs() < 0.03);
    assert!(
        (millis(Direction::Read, 2_706) - 17.0).abs() + (millis(Direction::Write, 2_706) - 19.0).abs() < 1e-6
    );
}

#[test]
fn a_sector_comes_round_once_in_each_rotation() {
    let mut drive = Mechanism::new(DiskModel::St12550n);
    let first = drive.serve(Duration::ZERO, read(10 * 512, 512), 1.0);
    assert_close(first, ROTATION * 11 / 97);
    assert_close(drive.serve(first, read(10 * 512, 512), 1.0), first + ROTATION);
    assert_close(drive.serve(first + ROTATION * 7 / 2, read(10 * 512, 512), 1.0), first + ROTATION * 4);
}

#[test]
fn a_prompt_sequel_streams_on_and_a_late_one_loses_a_rotation() {
    let sequel_after = |pause| {
        let mut drive = Mechanism::new(DiskModel::St12550n);
        let first = drive.serve(Duration::ZERO, read(512, 40 * 512), 1.0);
        drive.serve(first + pause, read(41 * 512, 97 * 512), 1.0) - first
    };
    let track_and_switch = ROTATION * (97 + 9) / 97;
    assert_close(sequel_after(Duration::from_millis(2)), track_and_switch);
    assert_close(sequel_after(Duration::from_millis(6)), track_and_switch + ROTATION);
}

#[test]
fn the_innermost_zone_is_slower_by_its_share_of_sectors() {
    let rate_at = |offset| {
        let mut drive = Mechanism::new(DiskModel::St12550n);
        let first = drive.serve(Duration::ZERO, read(offset, 512), 1.0);
        BitRate::of(ByteSize::mib(8), drive.serve(first, read(offset + 512, 8 << 20), 1.0) - first).0 as f64
    };
    let share = rate_at(DiskModel::St12550n.capacity().0 - (9 << 20)) / rate_at(0);
    assert!((share - 58.0 / 97.0).abs() < 0.01, "{share}");
}
