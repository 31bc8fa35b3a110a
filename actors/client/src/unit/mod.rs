//! What transfers are built from: a bounded buffer between two ends, a window, and an actor that a handle owns.

mod owned;
mod pipe;
mod window;

pub(crate) use owned::Owned;
pub use pipe::Progress;
pub(crate) use pipe::{Sink, Source, join};
pub(crate) use window::Window;
