//! Schedules: the order in which a disk or a link does its work.

mod disk;
mod fair_queue;
mod link;
mod link_turns;
mod order;
mod pace;
mod rehearsal;
mod slots;
mod timeline;

pub(crate) use disk::{DiskQueue, DiskScheduler};
pub(crate) use link::{LinkQueue, LinkScheduler};
pub use order::DiskOrder;
pub use rehearsal::response_time;
