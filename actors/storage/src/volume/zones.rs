//! Logical zones: equal parts of a volume. A title's blocks rotate through them, so that no title lies wholly in a slow
//! one.

use std::num::NonZeroU8;
use std::ops::Range;

use cadmus_protocol::{BlockNo, ObjectId};

use super::extent::aligned_down;

/// The number of logical zones of a volume. With one, a piece is kept together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogicalZones(pub NonZeroU8);

impl LogicalZones {
    /// Whether blocks go round the zones.
    pub fn are_several(self) -> bool {
        self.0.get() > 1
    }

    /// The offsets of each zone of a volume that ends at `end`.
    pub fn all(self, end: u64) -> impl Iterator<Item = Range<u64>> {
        (0..self.0.get().into()).map(move |zone| self.span(zone, end))
    }

    /// The offsets of the zone in which `block` belongs. Objects start in different zones.
    pub fn of(self, object: ObjectId, block: BlockNo, end: u64) -> Range<u64> {
        // Ids rise in even steps, which a multiplication by the golden ratio scatters.
        let first = object.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        self.span((first + u64::from(block.0)) % u64::from(self.0.get()), end)
    }

    fn span(self, zone: u64, end: u64) -> Range<u64> {
        let length = aligned_down(end / u64::from(self.0.get()));
        zone * length..(zone + 1) * length
    }
}

impl Default for LogicalZones {
    fn default() -> Self {
        Self(NonZeroU8::MIN)
    }
}
