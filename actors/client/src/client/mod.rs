//! The connection to a cluster, and the requests that all the other folders make through it.

mod cache;
mod catalog;
mod connect;
mod handle;
mod hedge;
mod leases;
mod map;
mod members;
mod queue;
mod status;
mod storage;

pub(crate) use cache::Indexed;
pub use connect::ClientConfig;
pub use handle::Client;
pub(crate) use handle::{ShutdownGuard, closed};
pub(crate) use hedge::first_success;
pub(crate) use leases::{Lapse, LeaseHolder, LeaseTerms};
pub use status::ClusterStatus;
pub(crate) use storage::STORAGE_DEADLINE;
