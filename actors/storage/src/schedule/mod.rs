//! Schedules: the order in which a disk or a link does its work.

mod disk;
mod fair_queue;
mod link;
mod pace;
mod timeline;

pub(crate) use disk::{DiskQueue, DiskScheduler};
pub(crate) use link::{LinkQueue, LinkScheduler};
