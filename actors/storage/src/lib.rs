//! A node's storage side: volumes, admission control, and the schedules of its disks and its link.
//!
//! [`StorageNode`] starts the actors. The admission controller decides which streams to carry. For each of them a
//! storage server opens a physical object, which asks the disk's scheduler and then the link's for a turn for each
//! block, and pushes it to the stream's client part. Work with no deadline asks the same schedulers for slack.

mod admission;
mod disk;
mod meters;
mod node;
mod schedule;
mod server;
mod volume;

pub use disk::{DiskModel, DiskProfile, Effort, Faults, UnknownDiskModel, Zone};
pub use node::{DiskConfig, StorageConfig, StorageNode};
pub use schedule::{CpuProfile, DiskOrder, NodeResources, Reserves};
pub use volume::{
    FileSystem, Location, LogicalZones, Piece, Salvage, Space, Volume, VolumeConfig, VolumeError, salvage,
};

/// The decisions of a node with no I/O, for a planner.
pub mod planning {
    pub use crate::admission::{BlockLocations, PlannedNode, PlannedStream};
    pub use crate::schedule::{NodeModel, response_time};
}
