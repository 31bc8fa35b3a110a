//! Stream control: a factory that makes an agent for each stream, and the smoothing and two-phase admission that
//! the agents do. No block passes through them.

mod agent;
mod desk;
mod factory;
mod itinerary;
mod negotiation;
mod planning;
mod smoothing;

pub use factory::start_factory;
pub use planning::PlannedItinerary;
pub use smoothing::{BufferTooSmall, Smoothing};
