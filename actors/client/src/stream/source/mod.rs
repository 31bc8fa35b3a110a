//! The three sources of a title's blocks.
//!
//! | source | blocks | reservation |
//! |---|---|---|
//! | [`ScheduledSource`] | Pushed by the servers | A read table |
//! | [`LiveSource`] | Asked for as the title grows | Its peak rate |
//! | [`UnreservedSource`] | Asked for in the slack | None |

mod block;
mod live;
mod scheduled;
mod unreserved;

pub use live::{LiveRead, LiveSource};
pub(crate) use scheduled::{Passed, ScheduledSource};
pub(crate) use unreserved::UnreservedSource;
