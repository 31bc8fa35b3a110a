//! The moving parts of an emulated drive.
//!
//! Nothing here uses [`DiskProfile`](super::DiskProfile), so that the emulator can prove an estimate wrong.

use std::time::Duration;

use super::DiskModel;
use super::model::DriveSpec;

/// How long, in rotations, the drive's buffer bridges a pause between sequential requests.
const STREAMING_GRACE: f64 = 0.5;

/// Which way data moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// One contiguous transfer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DiskRequest {
    pub(crate) direction: Direction,
    pub(crate) offset: u64,
    pub(crate) length: u64,
}

/// An arm and a spindle that serve one request at a time. Times inside are in rotations since spin-up.
#[derive(Debug)]
pub(super) struct Mechanism {
    sheet: &'static DriveSpec,
    cylinder: u64,
    /// The direction and offset of a request that would be sequential to the last one.
    next_sequential: Option<(Direction, u64)>,
    busy_until: f64,
    busy_total: f64,
}

/// Where a sector is.
struct Position {
    cylinder: u64,
    /// When it would reach the head if the drive were read from its first sector without a pause. Skews make
    /// such a read lose no rotation, so the fraction is the sector's angle and a difference is a transfer time.
    spiral: f64,
}

impl Mechanism {
    pub(super) fn new(model: DiskModel) -> Self {
        Self { sheet: model.sheet(), cylinder: 0, next_sequential: None, busy_until: 0.0, busy_total: 0.0 }
    }

    /// Queues a request that arrives at `now` and says when it ends. `slowness` stretches its service time.
    pub(super) fn serve(&mut self, now: Duration, request: DiskRequest, slowness: f64) -> Duration {
        let now = now.as_secs_f64() * self.sheet.rotations_per_second as f64;
        let end = request.offset + request.length;
        let first = self.position(request.offset / self.sheet.sector_size);
        let last = self.position(end.saturating_sub(1).max(request.offset) / self.sheet.sector_size);
        let after = self.position(end.div_ceil(self.sheet.sector_size));
        let transfer = after.spiral - first.spiral;

        let streams = self.next_sequential == Some((request.direction, request.offset))
            && now <= self.busy_until + STREAMING_GRACE;
        let (start, service) = if streams {
            (self.busy_until, transfer)
        } else {
            let start = now.max(self.busy_until);
            let seek = self.seek(request.direction, self.cylinder.abs_diff(first.cylinder));
            let latency = (first.spiral - (start + seek)).rem_euclid(1.0);
            (start, seek + latency + transfer)
        };
        self.cylinder = last.cylinder;
        self.next_sequential = Some((request.direction, end));
        self.busy_total += service * slowness;
        self.busy_until = now.max(start + service * slowness);
        self.duration(self.busy_until)
    }

    /// The service time of all requests so far.
    pub(super) fn busy_time(&self) -> Duration {
        self.duration(self.busy_total)
    }

    fn duration(&self, rotations: f64) -> Duration {
        Duration::from_secs_f64(rotations / self.sheet.rotations_per_second as f64)
    }

    /// The arm accelerates for half of the way and brakes for the rest, so time grows with the root of distance.
    fn seek(&self, direction: Direction, cylinders: u64) -> f64 {
        if cylinders == 0 {
            return 0.0;
        }
        let range = match direction {
            Direction::Read => self.sheet.read_seek,
            Direction::Write => self.sheet.write_seek,
        };
        let widest = self.sheet.zones.last().map_or(1, |zone| zone.last_cylinder);
        let travel = (range.full_stroke - range.settle).mul_f64((cylinders as f64 / widest as f64).sqrt());
        (range.settle + travel).as_secs_f64() * self.sheet.rotations_per_second as f64
    }

    /// Past the drive's capacity the innermost zone goes on.
    fn position(&self, mut sector: u64) -> Position {
        let DriveSpec { heads, spare_sectors, zones, .. } = *self.sheet;
        let mut position = Position { cylinder: 0, spiral: 0.0 };
        for (index, zone) in zones.iter().enumerate() {
            let cylinder_sectors = heads * zone.track_sectors - spare_sectors;
            let cylinder_slots =
                heads * zone.track_sectors + (heads - 1) * zone.track_skew + zone.cylinder_skew;
            let zone_cylinders = zone.last_cylinder + 1 - position.cylinder;
            let is_here = sector < zone_cylinders * cylinder_sectors || index + 1 == zones.len();

            let cylinders = if is_here { sector / cylinder_sectors } else { zone_cylinders };
            sector -= cylinders * cylinder_sectors;
            position.cylinder += cylinders;
            position.spiral += (cylinders * cylinder_slots) as f64 / zone.track_sectors as f64;
            if is_here {
                let slots = sector + sector / zone.track_sectors * zone.track_skew;
                position.spiral += slots as f64 / zone.track_sectors as f64;
                break;
            }
        }
        position
    }
}

#[cfg(test)]
mod tests;
