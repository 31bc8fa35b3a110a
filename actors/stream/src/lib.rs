//! Stream control: a factory that makes an agent for each stream, and the smoothing and two-phase admission that
//! the agents do. No block passes through them. Name servers also keep the budgets of shared links, and the queue.

mod agent;
mod cluster;
mod factory;
mod limiter;
mod negotiation;
mod planning;
mod read_plan;
mod slots;
mod smoothing;
mod start_limit;

pub use cluster::start_cluster_admission;
pub use factory::start_factory;
pub use planning::PlannedItinerary;
pub use smoothing::{BufferTooSmall, Smoothing};
pub use start_limit::StartLimit;
