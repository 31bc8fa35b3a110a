//! The three sources of a title's blocks.
//!
//! | source | blocks | reservation |
//! |---|---|---|
//! | [`ScheduledSource`] | Pushed by the servers | A read table |
//! | [`LiveSource`] | Asked for as the title grows | Its peak rate |
//! | [`UnreservedSource`] | Asked for in the slack | None |
//!
//! A gateway's viewers share one live source through a [`LiveEdge`], and each has only its [`LiveSends`].

mod block;
mod live;
mod live_edge;
mod live_sends;
mod scheduled;
mod unreserved;

pub use live::{LiveRead, LiveSource};
pub use live_edge::LiveEdge;
pub use live_sends::LiveSends;
pub(crate) use scheduled::{Passed, ScheduledSource};
pub(crate) use unreserved::UnreservedSource;
