//! The order in which a stream goes through the blocks of an object.

use std::collections::BTreeMap;
use std::sync::Arc;

use cadmus_protocol::{BlockList, BlockNo, Result, Route, Speed, Step, StoredFile, StripedObject};

/// Maps a route's steps to blocks.
///
/// A reader's position is an *offset* in the order, as if the blocks of all steps were laid end to end. On an
/// onward route that is the offset in the title.
#[derive(Clone, Debug)]
pub(crate) struct BlockOrder {
    pub(crate) object: StripedObject,
    kind: Kind,
}

#[derive(Clone, Debug)]
enum Kind {
    Onward(Speed),
    Listed { list: Arc<BlockList>, steps: Arc<BTreeMap<BlockNo, Step>> },
}

impl BlockOrder {
    pub(crate) fn onward(object: StripedObject, speed: Speed) -> Self {
        Self { object, kind: Kind::Onward(speed) }
    }

    /// The order of `route` through `title`, and the offset at which the route starts.
    pub(crate) fn of(route: Route, title: &StoredFile) -> Result<(Self, u64)> {
        let object = route.object(title)?.clone();
        Ok(match route {
            Route::Onward { offset, speed } => (Self::onward(object, speed), offset),
            Route::Listed { list, from } => {
                let steps = list.stops.iter().map(|stop| stop.block).zip((0..).map(Step)).collect();
                let order = Self { object, kind: Kind::Listed { list, steps: Arc::new(steps) } };
                let offset = order.start_of(from);
                (order, offset)
            }
        })
    }

    /// The route that follows this order from `offset`.
    pub(crate) fn route_from(&self, offset: u64) -> Route {
        match &self.kind {
            Kind::Onward(speed) => Route::Onward { offset, speed: *speed },
            Kind::Listed { list, .. } => Route::Listed { list: list.clone(), from: self.step_at(offset) },
        }
    }

    /// Takes its blocks from the objects of `title`, to which the same bytes have moved.
    pub(crate) fn relocate(&mut self, title: &StoredFile) {
        if let Ok(object) = self.route_from(0).object(title) {
            self.object.clone_from(object);
        }
    }

    /// The speed of an onward route.
    pub(crate) fn speed(&self) -> Option<Speed> {
        match self.kind {
            Kind::Onward(speed) => Some(speed),
            Kind::Listed { .. } => None,
        }
    }

    /// Whether each step is the same block in both orders.
    pub(crate) fn has_steps_of(&self, other: &Self) -> bool {
        match (&self.kind, &other.kind) {
            (Kind::Onward(_), Kind::Onward(_)) => true,
            (Kind::Listed { list, .. }, Kind::Listed { list: other, .. }) => Arc::ptr_eq(list, other),
            _ => false,
        }
    }

    pub(crate) fn step_count(&self) -> u32 {
        match &self.kind {
            Kind::Onward(_) => self.object.block_count(),
            Kind::Listed { list, .. } => list.stops.len() as u32,
        }
    }

    /// The block of `step`. Past the end it is one that the object does not have.
    pub(crate) fn block(&self, step: Step) -> BlockNo {
        match &self.kind {
            Kind::Onward(_) => BlockNo(step.0),
            Kind::Listed { list, .. } => {
                list.stops_from(step).first().map_or(BlockNo(u32::MAX), |stop| stop.block)
            }
        }
    }

    pub(crate) fn step_of(&self, block: BlockNo) -> Option<Step> {
        match &self.kind {
            Kind::Onward(_) => Some(Step(block.0)),
            Kind::Listed { steps, .. } => steps.get(&block).copied(),
        }
    }

    /// The block below which servers need send nothing to a client that has all before `step`.
    pub(crate) fn lowest_needed(&self, step: Step) -> BlockNo {
        BlockNo(if self.speed().is_some() { step.0 } else { 0 })
    }

    pub(crate) fn step_at(&self, offset: u64) -> Step {
        Step(self.object.block_size.block_at(offset).0)
    }

    pub(crate) fn start_of(&self, step: Step) -> u64 {
        u64::from(step.0) * self.object.block_size.size().0
    }

    /// The offset of the end.
    pub(crate) fn end(&self) -> u64 {
        match self.kind {
            Kind::Onward(_) => self.object.size.0,
            Kind::Listed { .. } => self.start_of(Step(self.step_count())),
        }
    }
}
