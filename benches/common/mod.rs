//! What the benchmarks of the real binary share: the process tests' harness, titles, viewers and meters.

#[path = "../../tests/process"]
mod process_tests {
    pub mod harness;
}

pub mod meter;
pub mod node;
pub mod quota;
pub mod table;
pub mod title;
pub mod viewers;

use std::time::Duration;

pub use process_tests::harness;

/// That many seconds.
pub const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Runs `work` on an event loop of the calling thread.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}
