//! Repair for a Cadmus cluster: refilling, re-striping, scrubbing, collecting, checkpoints and recovery.
//!
//! The [repair actor](start) has no durable state. The catalog records what is missing, so a new leader carries on
//! where the last one stopped. All its transfers use the slack that streams leave. [`check()`], [`write_checkpoint`]
//! and [`recover()`] also work from an administrator's client.

mod backlog;
mod bad_blocks;
mod check;
mod checkpoint;
mod config;
mod copy;
mod garbage;
mod policy;
mod progress_log;
mod recover;
mod repairer;
mod requests;
mod state;
mod worker;

pub use check::{Findings, Problem, check};
pub use checkpoint::write_checkpoint;
pub use config::RepairConfig;
pub use recover::{Recovery, recover};
pub use repairer::start;
