//! Measures a disk and turns the measurements into a [`DiskProfile`].

use std::io;
use std::ops::Range;
use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{DiskProfile, Zone};

/// The length of a read that measures access.
const SMALL: u64 = 4096;
/// The length of a transfer that measures a rate.
const LARGE: u64 = 1 << 20;
/// Rates do not differ within less than this.
const NARROWEST_ZONE: u64 = 128 << 20;
/// The share of a measured rate that is promised.
const RATE_MARGIN: f64 = 0.8;
/// Measured times are lengthened by this.
const TIME_MARGIN: f64 = 1.2;
/// A typical access that takes longer than this has waited for moving parts.
const MECHANICAL: Duration = Duration::from_millis(2);
/// What the innermost zone of a platter gives, as a share of the outermost.
const INNERMOST_SHARE: f64 = 0.5;
/// The access and stroke time assumed for a hard disk when caches or a small file hide the real ones.
const TYPICAL_MOVE: Duration = Duration::from_millis(14);
/// The write factor assumed for a disk with no room for a test write.
const UNMEASURED_WRITE_FACTOR: f64 = 2.0;

/// The rate assumed for a disk behind a cache: that of a common drive's innermost zone, less the margin.
const TYPICAL_RATE: BitRate = BitRate::mbit(800);

/// How much time calibration may spend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// At most about a second, writing up to 32 MiB.
    Quick,
    /// At most about fifteen seconds, writing up to 512 MiB.
    Thorough,
}

impl Effort {
    /// The most scratch space that is used.
    pub(crate) fn scratch(self) -> u64 {
        self.pick(32 << 20, 512 << 20)
    }

    /// The most zones that are told apart.
    pub(crate) fn zones(self) -> u64 {
        self.pick(3, 16)
    }

    fn pick<T>(self, quick: T, thorough: T) -> T {
        match self {
            Self::Quick => quick,
            Self::Thorough => thorough,
        }
    }
}

/// A disk under measurement. Each transfer blocks until it is done.
pub(crate) trait DiskProbe {
    /// The time since any fixed moment.
    fn now(&self) -> Duration;
    fn read(&mut self, range: Range<u64>) -> io::Result<()>;
    /// Reads all of `ranges`, `depth` at a time.
    fn read_together(&mut self, ranges: &[Range<u64>], depth: usize) -> io::Result<()>;
    /// Writes bytes that do not compress.
    fn write(&mut self, range: Range<u64>) -> io::Result<()>;
    fn flush(&mut self) -> io::Result<()>;
}

/// Where a disk may be measured. All ranges are aligned and none is empty.
#[derive(Debug)]
pub(crate) struct MeasurementArea {
    /// What may be overwritten.
    pub(crate) scratch: Vec<Range<u64>>,
    /// What has been written and may only be read.
    pub(crate) stored: Vec<Range<u64>>,
    /// Whether the ranges reach across the whole device, so that its slowest zone is among them.
    pub(crate) spans_device: bool,
    /// Whether the system says that the device has platters.
    pub(crate) said_to_rotate: bool,
}

/// Measures the disk. It reads only what has been written, since a hole is read without touching the disk.
pub(crate) fn measure(
    probe: &mut impl DiskProbe,
    area: MeasurementArea,
    effort: Effort,
) -> io::Result<DiskProfile> {
    let budget = effort.pick(Duration::from_secs(1), Duration::from_secs(15));
    let mut calibrator =
        Calibrator { probe, effort, budget, random: SmallRng::seed_from_u64(0), written: area.stored };
    let write_rate = calibrator.write_rate(&area.scratch)?;
    calibrator.written.sort_by_key(|range| range.start);
    let (Some(first), Some(last)) = (calibrator.written.first(), calibrator.written.last()) else {
        return Err(io::ErrorKind::StorageFull.into());
    };
    let span = first.start..last.end;
    // Reads that keep returning to a short range would be answered from the drive's cache.
    let edge = (span.end - span.start) / 32;
    let outermost =
        longest(first, calibrator.written.iter().filter(|range| range.start <= span.start + edge));
    let innermost = longest(last, calibrator.written.iter().filter(|range| range.end >= span.end - edge));

    let near = calibrator.access_times(&[&outermost])?;
    let far = calibrator.access_times(&[&innermost, &outermost])?;
    let mut access = near.pessimistic().mul_f64(TIME_MARGIN);
    let mut stroke = far.typical().saturating_sub(near.typical()).mul_f64(TIME_MARGIN);
    let mut zones = calibrator.zones(span, near.typical())?;

    // A drive answers reads of what was just written from its cache, but cannot do so for a flush.
    // A busy machine only adds time, so the quicker samples tell a platter from solid state.
    let seeks = far.percentile(25) > MECHANICAL
        || (area.said_to_rotate && calibrator.flush_time(&area.scratch)? > MECHANICAL);
    if !seeks {
        // Solid state has no zones, so what differences there are come from noise.
        zones.sort_by_key(|zone| zone.rate);
        zones.truncate(1);
    }
    let read_rate = zones.iter().map(|zone| zone.rate.0 as f64).sum::<f64>() / zones.len() as f64;
    let write_factor =
        write_rate.map_or(UNMEASURED_WRITE_FACTOR, |rate| (read_rate / rate.0 as f64).max(1.0));

    if seeks && (!area.spans_device || near.typical() <= MECHANICAL) {
        // The file may lie anywhere on the platters, and may grow to anywhere else.
        (access, stroke) = (access.max(TYPICAL_MOVE), stroke.max(TYPICAL_MOVE));
        let fastest = zones.iter().map(|zone| zone.rate).max().unwrap_or_default();
        let slowest = scaled(fastest, INNERMOST_SHARE);
        zones.iter_mut().for_each(|zone| zone.rate = zone.rate.min(slowest));
    }
    let queue_depth = if seeks { 2 } else { calibrator.useful_depth(&outermost)? };
    Ok(DiskProfile { access, stroke, zones, write_factor, queue_depth })
}

/// What to promise if `measured` may be the speed of a cache: no more than one hard disk gives.
pub(crate) fn behind_cache(measured: &DiskProfile) -> DiskProfile {
    let measured_rate = measured.zones.iter().map(|zone| zone.rate).min().unwrap_or(TYPICAL_RATE);
    let rate = measured_rate.min(TYPICAL_RATE);
    // Writes were flushed, so their rate stands. Only the reads that they were compared with are slower.
    let write_factor = (measured.write_factor * rate.0 as f64 / measured_rate.0 as f64).max(1.0);
    let platter =
        DiskProfile::uniform(measured.access.max(TYPICAL_MOVE), measured.stroke.max(TYPICAL_MOVE), rate);
    DiskProfile { write_factor, ..platter }
}

struct Calibrator<'a, P> {
    probe: &'a mut P,
    effort: Effort,
    budget: Duration,
    random: SmallRng,
    written: Vec<Range<u64>>,
}

impl<P: DiskProbe> Calibrator<'_, P> {
    /// Times `step` on each item until `share` of the budget is gone. The first item is always done.
    fn sample<T>(
        &mut self,
        share: f64,
        items: impl IntoIterator<Item = T>,
        mut step: impl FnMut(&mut P, T) -> io::Result<()>,
    ) -> io::Result<Times> {
        let deadline = self.probe.now() + self.budget.mul_f64(share);
        let mut times = Vec::new();
        for item in items {
            let began = self.probe.now();
            step(self.probe, item)?;
            times.push(self.probe.now() - began);
            if self.probe.now() >= deadline {
                break;
            }
        }
        times.sort();
        // Discard the longest sample. A single stall is more likely the machine's than the disk's, and would dominate
        // the rest. A second stall does count.
        if let [_, _, .., second, longest] = &mut times[..] {
            *longest = *second;
        }
        Ok(Times(times))
    }

    /// Fills as much of each scratch range as time allows, which makes it fit to be read.
    fn write_rate(&mut self, scratch: &[Range<u64>]) -> io::Result<Option<BitRate>> {
        let began = self.probe.now();
        let mut total = 0;
        for range in scratch {
            let mut end = range.start;
            self.sample(0.25 / scratch.len() as f64, chunks(range.clone()), |probe, chunk| {
                end = chunk.end;
                probe.write(chunk)
            })?;
            total += end - range.start;
            self.written.push(range.start..end);
        }
        self.probe.flush()?;
        Ok((total > 0).then(|| scaled(BitRate::of(ByteSize(total), self.probe.now() - began), RATE_MARGIN)))
    }

    fn spots(&mut self, areas: &[&Range<u64>], count: usize) -> Vec<Range<u64>> {
        let spot = |area: &&Range<u64>| {
            let start = self.random.random_range(area.start / SMALL..area.end / SMALL) * SMALL;
            start..start + SMALL
        };
        areas.iter().cycle().take(count).map(spot).collect()
    }

    /// Times small reads at random places, taking the areas in turn.
    fn access_times(&mut self, areas: &[&Range<u64>]) -> io::Result<Times> {
        let spots = self.spots(areas, self.effort.pick(200, 4_000));
        self.sample(0.18, spots, P::read)
    }

    fn flush_time(&mut self, scratch: &[Range<u64>]) -> io::Result<Duration> {
        let spots = self.spots(&scratch.iter().collect::<Vec<_>>(), 9);
        let times = self.sample(0.1, spots, |probe, spot| probe.write(spot).and_then(|()| probe.flush()))?;
        // A full disk cannot be tested, so the kernel's rotational flag is trusted.
        Ok(if times.0.is_empty() { Duration::MAX } else { times.typical() })
    }

    /// Measures the rate at the start of each band of `span` that holds data, and at the end of the last.
    ///
    /// A platter slows down inwards, so a zone gets the lower of the rates at its two ends.
    fn zones(&mut self, span: Range<u64>, access: Duration) -> io::Result<Vec<Zone>> {
        let bands = ((span.end - span.start) / NARROWEST_ZONE).clamp(1, self.effort.zones());
        let band_of =
            |range: &Range<u64>| (range.start - span.start) / (span.end - span.start).div_ceil(bands);
        let mut all: Vec<_> =
            self.written.iter().flat_map(|range| split(range.clone(), NARROWEST_ZONE / 2)).collect();
        // The time of a short read is mostly access, and says little about the rate.
        let enough = all.iter().map(|range| range.end - range.start).max().unwrap_or(0).min(LARGE);
        all.retain(|range| range.end - range.start >= enough);
        let mut sites: Vec<_> = all.chunk_by(|a, b| band_of(a) == band_of(b)).collect();
        if bands > 1 && sites.last().is_some_and(|site| site.len() > 1) {
            sites.push(&all[all.len() - 1..]);
        }

        let mut rates = Vec::new();
        for site in &sites {
            let limit = (self.effort.scratch() / LARGE) as usize;
            let reads = site.iter().cloned().flat_map(chunks).take(limit);
            let mut size = 0;
            let mut jumps = 0;
            let mut head = None;
            let times = self.sample(0.3 / sites.len() as f64, reads, |probe, chunk| {
                size += chunk.end - chunk.start;
                jumps += u32::from(head.replace(chunk.end) != Some(chunk.start));
                probe.read(chunk)
            })?;
            // Access is charged separately, but noise in its measurement must not inflate the rate.
            let transfer = times.total().saturating_sub(access * jumps).max(times.total() / 2);
            rates.push((site[0].start, scaled(BitRate::of(ByteSize(size), transfer), RATE_MARGIN)));
        }
        rates.extend(rates.last().map(|&(_, rate)| (u64::MAX, rate)));
        let zone = |&[(_, outer), (end, inner)]: &[(u64, BitRate); 2]| Zone {
            end,
            rate: outer.min(inner),
            switches: Vec::new(),
        };
        Ok(rates.array_windows().map(zone).collect())
    }

    /// Solid state gets a deeper queue only if that makes it clearly faster.
    fn useful_depth(&mut self, area: &Range<u64>) -> io::Result<usize> {
        let mut batch_time = |depth| {
            let batches: Vec<_> = (0..self.effort.pick(3, 30)).map(|_| self.spots(&[area], 128)).collect();
            let times = self.sample(0.05, batches, |probe, batch| probe.read_together(&batch, depth))?;
            io::Result::Ok(times.typical())
        };
        Ok(if batch_time(8)?.mul_f64(1.3) < batch_time(4)? { 8 } else { 4 })
    }
}

/// Samples, shortest first.
struct Times(Vec<Duration>);

impl Times {
    fn total(&self) -> Duration {
        self.0.iter().sum()
    }

    fn percentile(&self, percent: usize) -> Duration {
        self.0.get(self.0.len() * percent / 100).copied().unwrap_or_default()
    }

    fn typical(&self) -> Duration {
        self.percentile(50)
    }

    /// The 90th percentile, or the mean if the slowest samples push that higher.
    fn pessimistic(&self) -> Duration {
        self.percentile(90).max(self.total() / self.0.len().max(1) as u32)
    }
}

fn longest<'a>(first: &'a Range<u64>, others: impl Iterator<Item = &'a Range<u64>>) -> Range<u64> {
    others.max_by_key(|range| range.end - range.start).unwrap_or(first).clone()
}

fn chunks(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    split(range, LARGE)
}

fn split(range: Range<u64>, length: u64) -> impl Iterator<Item = Range<u64>> {
    range.clone().step_by(length as usize).map(move |start| start..range.end.min(start + length))
}

fn scaled(rate: BitRate, share: f64) -> BitRate {
    BitRate(((rate.0 as f64 * share) as u64).max(1))
}

#[cfg(test)]
mod tests;
