//! Admission control: what each stream costs, what each cycle has left, and who holds what.

mod controller;
mod cost;
mod cpu_monitor;
mod cycle_table;
mod demand;
mod ledger;
mod planned;
mod recording;

pub(crate) use controller::{AdmissionController, ControllerParts, LocalDisk};
pub use planned::{BlockLocations, PlannedNode, PlannedStream};
