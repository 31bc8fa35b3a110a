//! The same plan with each value of one option.

use std::num::NonZeroU8;
use std::time::Duration;

use cadmus_protocol::{Arrangement, CycleLength, Result, Striping};
use cadmus_storage::{DiskOrder, LogicalZones};

use crate::limits::Scale;
use crate::{Capacity, Plan, Zoning};

/// A cycle length is as good as the best if it carries this share of the best's streams.
const NEARLY_ALL: f64 = 0.95;

/// An option whose values can be compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    /// The disk order.
    Order,
    /// The layout of the titles.
    Layout,
    /// One zone against FIXB and VARB, on full disks.
    Zones,
    /// The cycle length and the number of sorting sets.
    Cycle,
    /// The number of nodes, doubling from four up to the plan's.
    Nodes,
}

/// One value of an option, and what the cluster carries with it.
#[derive(Clone, Debug)]
pub struct Variant {
    /// The value, in words.
    pub name: String,
    /// The plan that has it.
    pub plan: Plan,
    /// What that carries.
    pub capacity: Capacity,
}

impl Plan {
    /// What the cluster carries with each value of `choice`.
    pub fn compare(&self, choice: Choice) -> Result<Vec<Variant>> {
        let variants = self.variants(choice);
        variants.iter().try_for_each(|(_, plan)| plan.check_size())?;
        let outcome =
            |(name, plan): (String, Self)| Ok(Variant { name, capacity: plan.work_out(Scale::WHOLE)?, plan });
        variants.into_iter().map(outcome).collect()
    }

    fn variants(&self, choice: Choice) -> Vec<(String, Self)> {
        let mut variants = Vec::new();
        let mut add = |name: &dyn ToString, change: &dyn Fn(&mut Self)| {
            let mut plan = self.clone();
            change(&mut plan);
            variants.push((name.to_string(), plan));
        };
        match choice {
            Choice::Order => {
                DiskOrder::ALL.iter().for_each(|order| add(order, &|plan| plan.node.resources.order = *order))
            }
            Choice::Layout => {
                let widths = [2, 4, 8].into_iter().filter(|width| u32::from(*width) <= self.disks());
                let strided = widths.map(|width| Striping::Strided { width, stride: 1 });
                for striping in [Striping::Cyclic, Striping::Staggered].into_iter().chain(strided) {
                    add(&striping, &|plan| plan.arrangement.striping = striping);
                }
            }
            Choice::Zones => {
                let counts = [3, 7, 11].into_iter().filter_map(NonZeroU8::new).map(LogicalZones);
                let several = counts.flat_map(|zones| [Zoning::Fixed(zones), Zoning::Variable(zones)]);
                for zoning in [Zoning::default()].into_iter().chain(several) {
                    add(&zoning, &|plan| (plan.zoning, plan.depth) = (zoning, 1.0));
                }
            }
            Choice::Cycle => {
                let cycles =
                    [250, 500, 1000, 2000, 4000].map(Duration::from_millis).map(CycleLength::try_from);
                for cycle in cycles.into_iter().flatten() {
                    let counts = [1, 2, 4, Arrangement::MAX_SETS].into_iter();
                    for sets in counts.filter(|sets| cycle.times((*sets).into()).as_secs() <= 4) {
                        let name = format!("cycle {cycle}, sets {sets}");
                        add(&name, &|plan| {
                            (plan.node.resources.cycle, plan.arrangement.sets) = (cycle, sets)
                        });
                    }
                }
            }
            Choice::Nodes => {
                let fewer = (2..u32::BITS).map(|power| 1 << power).take_while(|nodes| *nodes < self.nodes);
                for nodes in fewer.chain([self.nodes]) {
                    add(&format!("{nodes} node{}", if nodes == 1 { "" } else { "s" }), &|plan| {
                        plan.nodes = nodes
                    });
                }
            }
        }
        variants
    }
}

/// Of the variants in which every stream starts within `longest_wait`, the one that carries the most, or one that
/// carries nearly as many in less memory.
pub fn recommend(outcomes: &[Variant], longest_wait: Duration) -> Option<&Variant> {
    let prompt = || outcomes.iter().filter(|outcome| outcome.capacity.wait(1.0) <= longest_wait);
    let most = prompt().map(|outcome| outcome.capacity.streams).max().filter(|most| *most > 0)?;
    let good = prompt().filter(|outcome| f64::from(outcome.capacity.streams) >= NEARLY_ALL * f64::from(most));
    good.min_by_key(|outcome| outcome.capacity.node_memory)
}
