//! Guards that release their claim on the space map when dropped, so that no failed or abandoned request leaks space.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cadmus_protocol::ObjectId;

use super::extent::Extent;
use super::space_map::SpaceMap;
use super::unsynced::SequenceNo;

/// A space map that several threads use. Its lock is never held across I/O, nor while a guard is dropped.
#[derive(Clone, Debug)]
pub(super) struct SharedSpaceMap(Arc<Mutex<SpaceMap>>);

impl SharedSpaceMap {
    pub(super) fn new(space_map: SpaceMap) -> Self {
        Self(Arc::new(Mutex::new(space_map)))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, SpaceMap> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Guards `extents`, which the caller has allocated.
    pub(super) fn guard(&self, extents: Vec<Extent>) -> ExtentGuard {
        ExtentGuard { space_map: self.clone(), extents }
    }

    pub(super) fn hold(&self, object: ObjectId) -> ReadHold {
        ReadHold { space_map: self.clone(), object, sequence: self.lock().hold(object) }
    }
}

/// Allocated extents that are in no table. They are freed on drop, unless they are taken out first.
pub(super) struct ExtentGuard {
    space_map: SharedSpaceMap,
    extents: Vec<Extent>,
}

impl ExtentGuard {
    pub(super) fn extents(&self) -> &[Extent] {
        &self.extents
    }

    pub(super) fn into_extents(mut self) -> Vec<Extent> {
        mem::take(&mut self.extents)
    }
}

impl Drop for ExtentGuard {
    fn drop(&mut self) {
        if !self.extents.is_empty() {
            self.space_map.lock().release(self.extents.drain(..));
        }
    }
}

/// Keeps the extents of one object from reuse.
pub(super) struct ReadHold {
    space_map: SharedSpaceMap,
    pub(super) object: ObjectId,
    pub(super) sequence: SequenceNo,
}

impl ReadHold {
    pub(super) fn is_on(&self, space_map: &SharedSpaceMap) -> bool {
        Arc::ptr_eq(&self.space_map.0, &space_map.0)
    }
}

impl Drop for ReadHold {
    fn drop(&mut self) {
        self.space_map.lock().release_hold(self.object, self.sequence);
    }
}
