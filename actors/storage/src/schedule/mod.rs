//! Schedules: the order in which a disk or a link does its work.

mod cost_model;
mod cpu_slowdown;
mod disk;
mod fair_queue;
mod link;
mod link_turns;
mod order;
mod response;
mod slots;
mod slowdown;
mod timeline;

pub(crate) use cost_model::{CostModel, CurrentModel, DiskCosts, for_size};
pub use cost_model::{CpuProfile, NodeModel, NodeResources, Reserves};
pub(crate) use cpu_slowdown::{CpuSample, CpuSlowdown};
pub(crate) use disk::{DiskQueue, DiskScheduler};
pub(crate) use link::{LinkQueue, LinkScheduler};
pub use order::DiskOrder;
pub use response::response_time;
