//! Repair for a Cadmus cluster: refilling, re-striping, scrubbing, collecting, checkpoints and recovery.
//!
//! The [repair actor](start) keeps nothing that matters. The catalog says what is missing, so whichever node
//! leads it carries on where the last one stopped. All its transfers use the slack that streams leave.
//! [`check()`], [`write_checkpoint`] and [`recover()`] also work from an administrator's client.

mod announcer;
mod backlog;
mod check;
mod checkpoint;
mod config;
mod copy;
mod lane;
mod mend;
mod outlook;
mod recover;
mod repairer;
mod requests;
mod sweep;

pub use check::{Findings, Problem, check};
pub use checkpoint::write_checkpoint;
pub use config::RepairConfig;
pub use recover::{Recovery, recover};
pub use repairer::start;
