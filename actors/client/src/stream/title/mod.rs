//! What a reader knows of a title: where it lies, its index and its timetable, and how it has grown.

mod index;
mod journal;
mod live;
mod lookup;

pub(crate) use index::companion_mark;
pub use live::{LivePresentation, LiveTitle, SharedPlan};
pub(crate) use live::{SNIFF_SIZE, UNKNOWN_TYPE};
pub(crate) use lookup::{Lookup, Title};
