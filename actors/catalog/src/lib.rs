//! The catalog of a Cadmus cluster: name, file and directory servers.
//!
//! The name servers form a Raft group that agrees on names, files and members. File and directory servers hold
//! nothing: each turns a request into a transaction or a query, and takes it to the leader.
//!
//! A node starts its servers with [`Catalog::start`], and reports itself with [`Membership::start`].

mod catalog;
mod config;
mod directory_server;
mod events;
mod file_server;
mod link;
mod liveness;
mod membership;
mod names;
mod placement;
mod raft;
mod rotation;
mod state;
mod stored;
#[cfg(test)]
mod tests;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use catalog::Catalog;
pub use config::CatalogConfig;
pub use membership::Membership;
pub use placement::PlannedDisks;

/// Takes a lock even if a task has panicked while holding it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
