//! Volumes, admission control and disk and link schedules for Cadmus.

mod disk;
mod volume;

pub use disk::{DiskModel, DiskProfile, Effort, Faults, UnknownDiskModel, Zone};
pub use volume::{Location, Piece, Space, Volume, VolumeConfig, VolumeError};
