//! The data file: its blocks, and how it grows and shrinks. Every call that returns `io::Result` blocks.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::allocator::Allocator;
use super::buffers::BufferPool;
use super::config::VolumeConfig;
use super::extent::{Extent, PAGE, aligned, aligned_down};
use super::guards::SharedSpaceMap;
use super::location::Location;
use super::medium::Medium;
use super::space_map::SpaceMap;

/// Where blocks begin, after the header.
pub(super) const DATA_START: u64 = PAGE;

const SMALLEST_REGION: u64 = 256 << 10;
const LARGEST_REGION: u64 = 256 << 20;

/// The medium that holds the blocks, and the map of its space.
#[derive(Debug)]
pub(super) struct DataFile {
    pub(super) medium: Arc<dyn Medium>,
    pub(super) space_map: SharedSpaceMap,
    pub(super) buffers: BufferPool,
    /// Whether it is a device, whose length never changes.
    pub(super) is_fixed: bool,
    /// The end that the configured capacity and the emulated drive allow.
    ceiling: u64,
    /// The zones of an emulated drive span all of it, which must not take that much of the real one.
    is_sparse: bool,
}

impl DataFile {
    pub(super) fn new(
        medium: Arc<dyn Medium>,
        allocator: Allocator,
        config: &VolumeConfig,
    ) -> io::Result<Self> {
        let length = aligned_down(medium.length()?);
        let top = allocator.top();
        if length < top {
            tracing::warn!(server = %config.server, length, top, "the data file is cut short, so blocks are lost");
        }
        let configured = config.capacity.map_or(u64::MAX, |capacity| capacity.0.saturating_add(DATA_START));
        let file = Self {
            is_fixed: medium.room()?.is_none(),
            medium,
            space_map: SharedSpaceMap::new(SpaceMap::new(config.server, allocator, config.zones, length)),
            buffers: BufferPool::default(),
            ceiling: configured.min(config.emulate.map_or(u64::MAX, |model| model.capacity().0)),
            is_sparse: config.emulate.is_some() && config.zones.are_several(),
        };
        file.shrink()?;
        file.update_limit()?;
        Ok(file)
    }

    pub(super) fn read(&self, location: Location) -> io::Result<Bytes> {
        let mut buffer = self.buffers.take(location.extent().length as usize);
        self.medium.read(location.offset, &mut buffer)?;
        buffer.truncate(location.size.0 as usize);
        Ok(Bytes::from_owner(buffer))
    }

    pub(super) fn write(&self, extent: Extent, data: &[u8]) -> io::Result<()> {
        if data.len() as u64 == extent.length && data.as_ptr().addr().is_multiple_of(PAGE as usize) {
            return self.medium.write(extent.offset, data);
        }
        let mut buffer = self.buffers.take(extent.length as usize);
        let (front, padding) = buffer.split_at_mut(data.len());
        front.copy_from_slice(data);
        padding.fill(0);
        self.medium.write(extent.offset, &buffer)
    }

    /// Makes all finished writes durable. Calls must not overlap, or one could miss the other's error.
    pub(super) fn flush(&self) -> io::Result<()> {
        self.medium.sync().inspect_err(|_| self.space_map.lock().note_failed_flush())
    }

    /// Asks the file system how far the file could grow, which changes as others use it.
    pub(super) fn update_limit(&self) -> io::Result<()> {
        let reach = self.medium.length()?.saturating_add(self.medium.room()?.unwrap_or(0));
        self.space_map.lock().allocator.set_limit(reach.min(self.ceiling));
        Ok(())
    }

    pub(super) fn reaches(&self, end: u64) -> bool {
        end <= self.space_map.lock().file_end
    }

    /// Grows the file to `end`, and by a region more if there is room. Must not overlap another resizing.
    pub(super) fn grow(&self, end: u64) -> io::Result<()> {
        if self.reaches(end) {
            return Ok(());
        }
        self.update_limit()?;
        let (length, limit) = {
            let space_map = self.space_map.lock();
            (space_map.file_end, space_map.allocator.limit())
        };
        if end > limit {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let lengthen = |new_length| match self.is_sparse {
            true => self.medium.set_length(new_length),
            false => self.medium.preallocate(length, new_length),
        };
        let extend = |new_length| match lengthen(new_length) {
            Ok(()) => Ok(new_length),
            // A file system that runs out keeps what it had allocated until then.
            Err(error) => self.medium.set_length(length).and(Err(error)),
        };
        let new_length = extend((length + region(length)).clamp(end, limit)).or_else(|_| extend(end))?;
        self.space_map.lock().file_end = new_length;
        Ok(())
    }

    /// The length to cut the file to, if more than two regions at its end are free.
    fn shorter_length(&self, space_map: &SpaceMap) -> Option<u64> {
        let top = space_map.allocator.top();
        (!self.is_fixed && space_map.file_end > top + 2 * region(top)).then(|| top + region(top))
    }

    pub(super) fn can_shrink(&self) -> bool {
        self.shorter_length(&self.space_map.lock()).is_some()
    }

    /// Gives a free end back to the file system. Must not overlap another resizing.
    pub(super) fn shrink(&self) -> io::Result<()> {
        let mut space_map = self.space_map.lock();
        let Some(length) = self.shorter_length(&space_map) else { return Ok(()) };
        // Lower the end first, so that a write placed beyond it from now on waits to grow the file again.
        space_map.file_end = length;
        drop(space_map);
        self.medium.set_length(length)
    }
}

/// What a file of `length` grows by at least: in proportion, so that a small library takes little room.
fn region(length: u64) -> u64 {
    aligned(length / 32).clamp(SMALLEST_REGION, LARGEST_REGION)
}
