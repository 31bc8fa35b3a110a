//! Real-time recording.

mod closing;
mod options;
mod part;
mod port;
mod recording;
mod regulator;
mod spool;

pub use options::{Interrupted, Observer, RecordEvent, RecordOptions, Recorded, SourceRate};
pub use recording::Recording;
