//! Typed actor addresses over QUIC, identity and the cycle clock for Cadmus.
//!
//! Each process starts one [`Runtime`]. It runs actors in a [`Place`], [exposes](Runtime::expose) them to
//! the cluster, and gives an [`Address`] for any actor, near or far. It knows nothing of video.

mod address;
mod call;
mod clock;
mod config;
mod cpu;
mod executor;
mod host;
mod identity;
mod measure;
mod quota;
mod registry;
mod route;
mod runtime;
#[cfg(any(test, feature = "sim"))]
pub mod sim;
mod supervisor;
#[cfg(test)]
mod tests;
mod transport;
mod workers;

pub use address::Address;
pub use call::{Call, Caller, Ticket};
pub use clock::{Clock, CycleClock, Phase, Tick};
pub use config::{RuntimeConfig, StartError};
pub use cpu::{CpuTimes, allowed_cores, thread_time};
pub use executor::Place;
pub use host::Host;
pub use identity::{Authority, Credentials, Identity, IdentityError};
pub use measure::{TransportCost, measure_transport};
pub use registry::{Exposure, Registration};
pub use runtime::Runtime;
pub use workers::Workers;

/// Locks `mutex`. No update in this crate can be left half done, so a poisoned lock is still good.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
