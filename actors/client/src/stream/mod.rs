//! The read path: where a title's blocks come from, and how they become the bytes that a reader asked for.

mod actor;
mod agent;
mod reader;
mod report;
mod reservation;
mod source;
mod state;
mod title;

pub use reader::RecipeReader;
pub(crate) use reader::cut_short;
pub use report::{BufferLevel, PlayReport};
pub(crate) use reservation::{RateChannel, RateReservation, quota};
pub use source::{LiveEdge, LiveRead, LiveSends, LiveSource};
pub(crate) use source::{Passed, ScheduledSource, UnreservedSource};
pub(crate) use state::{BlockOrder, Command};
pub use title::{LivePresentation, LiveTitle, SharedPlan};
pub(crate) use title::{Lookup, SNIFF_SIZE, Title, UNKNOWN_TYPE, companion_mark};
