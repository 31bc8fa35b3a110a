//! How long a disk takes: the estimate that admission uses, how it is measured, and emulated drives.

pub(crate) mod calibration;
mod faults;
mod mechanism;
mod model;
mod profile;
mod ranking;
mod timing;

pub use calibration::Effort;
pub use faults::Faults;
pub(crate) use mechanism::{Direction, DiskRequest};
pub use model::{DiskModel, UnknownDiskModel};
pub use profile::{DiskProfile, Zone};
pub(crate) use timing::EmulatedTiming;
