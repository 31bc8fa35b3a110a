//! The titles of a plan, placed on its disks.

use std::rc::Rc;

use cadmus_catalog::PlannedDisks;
use cadmus_protocol::{BlockNo, ByteSize, Error, ObjectId, Result, StripedObject};
use cadmus_storage::planning::Places;
use cadmus_stream::PlannedItinerary;
use rand::RngExt;
use rand::rngs::SmallRng;

use crate::content::Cut;
use crate::{Plan, Viewers};

pub(crate) struct Title {
    pub(crate) object: StripedObject,
    pub(crate) places: Places,
    cut: Rc<Cut>,
}

impl Title {
    /// The itinerary of one more viewer.
    pub(crate) fn itinerary(&self, plan: &Plan, random: &mut SmallRng) -> Result<PlannedItinerary> {
        let from = match plan.viewers {
            Viewers::AtTheStart => 0,
            Viewers::Scattered => random.random_range(0..=self.object.block_count() / 2),
        };
        PlannedItinerary::new(&self.object, &self.cut.timetable, BlockNo(from), plan.node.cycle, plan.relayed)
            .map_err(|error| match error {
                Error::NotPlayable(_) => Error::Invalid(format!("a title {error}")),
                other => other,
            })
    }
}

/// Imports the titles of `plan`, of which there is at least one, onto disks that they fill to a half.
pub(crate) fn import(plan: &Plan) -> Result<Vec<Title>> {
    let cuts =
        plan.contents.iter().map(|content| content.cut(plan.arrangement, plan.node.cycle).map(Rc::new));
    let cuts = cuts.collect::<Result<Vec<_>>>()?;
    let count = plan.title_count();
    let largest =
        cuts.iter().map(|cut| cut.size.0).max().ok_or_else(|| Error::invalid("there is no title"))?;
    let capacity = ByteSize(largest.saturating_mul(4 * u64::from(count)) / u64::from(plan.disks()));
    let mut disks = PlannedDisks::new(plan.nodes, plan.node.disks, capacity);
    let title = |(serial, cut): (u32, &Rc<Cut>)| {
        let layout = disks.place(cut.size, plan.copies)?.striped(plan.arrangement.striping);
        let (id, size, block_size) = (ObjectId(serial.into()), cut.size, cut.block_size);
        let object = StripedObject { id, size, block_size, layout, missing: Vec::new() };
        let places = plan.zoning.places(&object, &plan.node.disk, plan.depth);
        Ok(Title { object, places, cut: cut.clone() })
    };
    (0..count).zip(cuts.iter().cycle()).map(title).collect()
}
