//! The titles of a plan, placed on its disks.

use std::rc::Rc;

use cadmus_catalog::PlannedDisks;
use cadmus_protocol::{BlockNo, ByteSize, Error, ObjectId, Result, StripedObject};
use cadmus_storage::planning::BlockLocations;
use cadmus_stream::PlannedItinerary;
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::content::StoredContent;
use crate::{Plan, Viewers};

pub(crate) struct PlacedTitle {
    pub(crate) object: StripedObject,
    pub(crate) places: BlockLocations,
    stored: Rc<StoredContent>,
}

impl PlacedTitle {
    /// The itinerary of one more viewer.
    pub(crate) fn itinerary(&self, plan: &Plan, random: &mut SmallRng) -> Result<PlannedItinerary> {
        let from = match plan.viewers {
            Viewers::AtTheStart => 0,
            Viewers::Scattered => random.random_range(0..=self.object.block_count() / 2),
        };
        PlannedItinerary::new(
            &self.object,
            &self.stored.timetable,
            BlockNo(from),
            plan.node.resources.cycle,
            plan.relayed,
        )
        .map_err(|error| match error {
            Error::NotPlayable(_) => Error::Invalid(format!("a title {error}")),
            other => other,
        })
    }
}

/// Imports the titles of `plan`, of which there is at least one, onto disks that they fill to a half.
pub(crate) fn import(plan: &Plan) -> Result<Vec<PlacedTitle>> {
    let contents = plan
        .contents
        .iter()
        .map(|content| content.stored(plan.arrangement, plan.node.resources.cycle).map(Rc::new));
    let contents = contents.collect::<Result<Vec<_>>>()?;
    let count = plan.title_count();
    let largest = contents
        .iter()
        .map(|stored| stored.size.0)
        .max()
        .ok_or_else(|| Error::invalid("there is no title"))?;
    let capacity = ByteSize(largest.saturating_mul(4 * u64::from(count)) / u64::from(plan.disks()));
    let mut disks = PlannedDisks::new(plan.nodes, plan.node.disks, capacity);
    let title = |(serial, stored): (u32, &Rc<StoredContent>)| {
        let layout = disks.place(stored.size, plan.copies)?.striped(plan.arrangement.striping);
        let id = ObjectId(serial.into());
        let size = stored.size;
        let block_size = stored.block_size;
        let object = StripedObject { id, size, block_size, layout, missing: Vec::new() };
        let places = plan.zoning.places(&object, &plan.node.disk, plan.depth);
        Ok(PlacedTitle { object, places, stored: stored.clone() })
    };
    (0..count).zip(contents.iter().cycle()).map(title).collect()
}
