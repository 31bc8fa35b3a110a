//! How many streams a cluster will carry, worked out before there is one.
//!
//! A [`Plan`] describes the nodes and the library. [`Plan::capacity`] places the titles as a file server would,
//! smooths them as an agent would, and asks each node's own ledger for streams until every title is refused.
//! There is no I/O, no actor and no clock, and the same plan always gives the same answer.

mod bounds;
mod capacity;
mod cluster;
mod comparison;
mod content;
mod data_sheet;
mod library;
mod limits;
mod plan;
#[cfg(test)]
mod tests;
mod zoning;

pub use bounds::{SortingSets, allocation_table, paste_reads};
pub use cadmus_storage::planning::NodeModel;
pub use capacity::{Capacity, Utilization};
pub use comparison::{Choice, Variant, recommend};
pub use content::Content;
pub use data_sheet::DataSheet;
pub use plan::{Plan, Viewers};
pub use zoning::Zoning;
