//! The other gateways: where they are, whether they have room, and which viewings they hold.
//!
//! Each gateway announces its viewings to all the others. One that gets a request for a viewing that another has listed
//! adopts it. An id that nobody has listed is a newcomer's, so ids need no signature, and one that has ended is worthless.

mod actor;
mod directory;
mod gateways;
mod handle;
mod outbox;

pub(crate) use actor::Moved;
pub(crate) use directory::Holder;
pub(crate) use gateways::Gateways;
pub use gateways::is_origin;
pub(crate) use handle::Peers;
