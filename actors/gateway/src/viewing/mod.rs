//! Viewings: admission for players that pull, pause, reconnect and seek.
//!
//! A viewing holds one reservation, and any number of requests come and go on it. One table decides which viewing a
//! request belongs to, whether it plays a stored title, follows a recording or takes play controls. Nothing here
//! knows of HTTP. A viewing that another gateway holds is adopted from it, and one that another adopts ends here.

mod actor;
mod controlled;
mod hand_over;
mod holder;
mod kinds;
mod listing;
mod live;
mod live_viewer;
mod package;
mod recording;
mod registry;
mod stored;
mod table;
mod viewer;
mod window;

pub(crate) use actor::StoredTitle;
pub(crate) use controlled::ControlError;
pub(crate) use live::LiveError;
pub(crate) use package::Packaged;
pub(crate) use recording::LiveSegments;
pub(crate) use registry::Viewings;
pub(crate) use stored::StoredRequest;
pub(crate) use table::{RequestEnd, SILENCE};
pub(crate) use viewer::{Viewer, digest};
pub(crate) use window::Role;
