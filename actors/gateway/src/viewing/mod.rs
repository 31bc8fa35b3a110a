//! Viewings: admission for players that pull, pause, reconnect and seek.
//!
//! A viewing holds one reservation, and any number of requests come and go on it. One table decides which viewing a
//! request belongs to, whether it plays a stored title, follows a recording or takes play controls. Nothing here
//! knows of HTTP.

mod actor;
mod controlled;
mod live;
mod package;
mod recording;
mod registry;
mod stored;
mod table;
mod window;

pub(crate) use actor::StoredTitle;
pub(crate) use controlled::ControlError;
pub(crate) use live::LiveError;
pub(crate) use package::Packaged;
pub(crate) use recording::LiveSegments;
pub(crate) use registry::Viewings;
pub(crate) use stored::StoredRequest;
pub(crate) use table::{RequestEnd, SILENCE, Viewer};
pub(crate) use window::Role;
