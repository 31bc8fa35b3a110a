//! Calibration of a real volume: where it may be measured, and how the result is kept.

mod v1;

use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cadmus_protocol::stored::Versioned;
use cadmus_protocol::{Result, codec};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use self::v1::StoredProfile;
use super::Volume;
use super::allocator::Allocator;
use super::buffers::Buffer;
use super::data::{DATA_START, DataFile};
use super::extent::{Extent, PAGE, aligned_down, coalesce};
use super::guards::ExtentGuard;
use super::store::Store;
use crate::disk::calibration::{DiskProbe, MeasurementArea, behind_cache, measure};
use crate::disk::{Direction, DiskProfile, Effort};

/// The least scratch space that is worth measuring, and the unit in which it is taken.
const SCRATCH_UNIT: u64 = 64 << 10;

impl Volume {
    /// The [known profile](Self::known_profile). A volume that has none is calibrated quickly.
    pub async fn profile(&self) -> Result<DiskProfile> {
        match self.known_profile().await? {
            Some(profile) => Ok(profile),
            None => self.calibrate(Effort::Quick).await,
        }
    }

    /// The data sheet's profile if the disk is emulated, and otherwise any stored calibration.
    pub async fn known_profile(&self) -> Result<Option<DiskProfile>> {
        if let Some(model) = self.0.model {
            return Ok(Some(model.profile()));
        }
        let stored =
            self.look_up(|store| store.tables.calibration().map_err(|error| store.failure(error))).await?;
        let Some((version, profile)) = stored.as_ref().and_then(|bytes| bytes.split_first_chunk()) else {
            return Ok(None);
        };
        let StoredProfile(profile) = StoredProfile::migrate(u32::from_le_bytes(*version), profile)?;
        Ok(Some(self.trusted(profile)))
    }

    /// Measures the disk and stores the result. An emulated disk gives its data sheet's profile.
    ///
    /// It writes only to free space, which it gives back. Syncs and erases wait meanwhile, and other transfers
    /// make the disk seem slower. It takes real time, even when Tokio's clock is paused. If it is dropped, the
    /// measuring ends with its present transfer, and [`wind_down`](Self::wind_down) waits for that.
    pub async fn calibrate(&self, effort: Effort) -> Result<DiskProfile> {
        if let Some(model) = self.0.model {
            return Ok(model.profile());
        }
        self.pass(Direction::Write).await?;
        let data = &self.store().data;
        let scratch = take_scratch(&mut data.space_map.lock().allocator, effort, data.is_fixed, 2);
        let scratch = data.space_map.guard(scratch);
        self.reach(scratch.extents().iter().map(|extent| extent.end()).max().unwrap_or(0)).await?;
        let waiting = Arc::new(());
        let caller = Arc::downgrade(&waiting);
        self.change(move |store| {
            let profile = survey(store, scratch, effort, caller).map_err(|error| store.failure(error))?;
            keep(store, &profile).map(|()| profile)
        })
        .await
        .map(|profile| self.trusted(profile))
    }

    /// Stores `profile` as its calibration.
    pub async fn store_profile(&self, profile: DiskProfile) -> Result<()> {
        self.change(move |store| keep(store, &profile)).await
    }

    /// What may be promised of a disk that was `measured` so.
    pub(super) fn trusted(&self, measured: DiskProfile) -> DiskProfile {
        if self.file_system().hides_disk { behind_cache(&measured) } else { measured }
    }

    /// Waits for the work of a calibration that was dropped, and shortens the data file again.
    pub async fn wind_down(&self) -> Result<()> {
        self.run_in(&self.0.resizing, |_| Ok(())).await?;
        self.change(|_| Ok(())).await
    }
}

fn keep(store: &Store, profile: &DiskProfile) -> Result<()> {
    let stored = codec::encode(&StoredProfile(profile.clone()))?;
    let bytes = [&StoredProfile::VERSION.to_le_bytes()[..], &stored].concat();
    store.tables.set_calibration(&bytes).map_err(|error| store.failure(error))
}

/// On a device, a patch at the edge of each zone. In a file, or on a device that has no such room, one patch.
///
/// At most one in `parts` of the free space is taken.
pub(super) fn take_scratch(
    allocator: &mut Allocator,
    effort: Effort,
    is_device: bool,
    parts: u64,
) -> Vec<Extent> {
    let whole_units = |length: u64| length - length % SCRATCH_UNIT;
    let total = whole_units(effort.scratch().min(allocator.free() / parts));
    let length = whole_units(total / (effort.zones() + 1));
    if is_device && length > 0 {
        let stride = aligned_down(allocator.limit().saturating_sub(DATA_START + length) / effort.zones());
        let patches = (0..=effort.zones()).map(|edge| Extent { offset: DATA_START + edge * stride, length });
        let patches: Vec<_> = patches.filter(|patch| allocator.claim(*patch)).collect();
        if !patches.is_empty() {
            return patches;
        }
    }
    allocator.take(total, SCRATCH_UNIT).unwrap_or_default()
}

fn survey(store: &Store, scratch: ExtentGuard, effort: Effort, caller: Weak<()>) -> io::Result<DiskProfile> {
    let area = measurement_area(store, scratch.extents(), &coalesce(store.tables.extents()?))?;
    measure(&mut RealProbe::new(&store.data, caller), area, effort)
}

pub(super) fn measurement_area(
    store: &Store,
    scratch: &[Extent],
    stored: &[Extent],
) -> io::Result<MeasurementArea> {
    let ranges = |extents: &[Extent]| extents.iter().map(|extent| extent.range()).collect::<Vec<_>>();
    let mut area = MeasurementArea {
        scratch: ranges(scratch),
        stored: ranges(stored),
        spans_device: false,
        said_to_rotate: store.hardware.said_to_rotate,
    };
    let reach = area.scratch.iter().chain(&area.stored).map(|range| range.end).max().unwrap_or(0);
    area.spans_device = store.data.is_fixed && reach >= store.data.medium.length()? / 10 * 9;
    Ok(area)
}

pub(super) struct RealProbe<'a> {
    data: &'a DataFile,
    began: Instant,
    noise: Option<Buffer>,
    /// Alive while someone waits for the result.
    caller: Weak<()>,
}

impl<'a> RealProbe<'a> {
    pub(super) fn new(data: &'a DataFile, caller: Weak<()>) -> Self {
        Self { data, began: Instant::now(), noise: None, caller }
    }

    fn check_wanted(&self) -> io::Result<()> {
        self.caller.upgrade().map(drop).ok_or_else(|| io::ErrorKind::Interrupted.into())
    }

    fn read_range(data: &DataFile, range: &Range<u64>) -> io::Result<()> {
        data.medium.read(range.start, &mut data.buffers.take((range.end - range.start) as usize))
    }
}

impl DiskProbe for RealProbe<'_> {
    fn now(&self) -> Duration {
        self.began.elapsed()
    }

    fn read(&mut self, range: Range<u64>) -> io::Result<()> {
        self.check_wanted()?;
        Self::read_range(self.data, &range)
    }

    fn read_together(&mut self, ranges: &[Range<u64>], depth: usize) -> io::Result<()> {
        self.check_wanted()?;
        let data = self.data;
        std::thread::scope(|scope| {
            let shares = ranges.chunks(ranges.len().div_ceil(depth).max(1));
            let readers = shares.map(|share| {
                let work = move || share.iter().try_for_each(|range| Self::read_range(data, range));
                std::thread::Builder::new().spawn_scoped(scope, work)
            });
            let readers = readers.collect::<io::Result<Vec<_>>>()?;
            readers
                .into_iter()
                .try_for_each(|reader| reader.join().map_err(|_| io::Error::other("a probe panicked"))?)
        })
    }

    fn write(&mut self, range: Range<u64>) -> io::Result<()> {
        self.check_wanted()?;
        let length = (range.end - range.start) as usize;
        let mut noise = self.noise.take().filter(|noise| noise.len() >= length).unwrap_or_else(|| {
            let mut noise = self.data.buffers.take(length);
            SmallRng::seed_from_u64(range.start).fill(&mut noise[..]);
            noise
        });
        // No two pages are alike, or storage that removes duplicates would seem faster than it is.
        for (page, offset) in noise.chunks_mut(PAGE as usize).zip(range.clone().step_by(PAGE as usize)) {
            page[..8].copy_from_slice(&offset.to_le_bytes());
        }
        self.data.medium.write(range.start, &self.noise.insert(noise)[..length])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.data.flush()
    }
}
