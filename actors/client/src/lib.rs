//! The client library of Cadmus: [`Client`], and the actors that move data for it.
//!
//! A *client part* gathers or scatters the blocks of one object. A *unit* joins a client part to a *point*, such as
//! a file or a pipe, through a bounded buffer. Programs see only their handles, which work in any Tokio runtime.

mod catalog;
mod client;
mod hedge;
mod members;
mod owned;
mod playback;
mod read;
mod record;
pub mod report;
mod status;
mod storage;
mod unit;
mod window;
mod write;

pub use cadmus_media::scan::Velocity;
pub use client::{Client, ClientConfig};
pub use playback::{
    BufferLevel, Motion, Output, PlayCommand, PlayOptions, PlayReport, Playback, Player, PlayerOptions,
    PlayerState,
};
pub use read::{CopyError, Download, File};
pub use record::{
    Excerpt, Following, Interrupted, LivePlayback, LiveStart, LiveTitle, Observer, RecordEvent,
    RecordOptions, Recorded, Recording, SourceRate,
};
pub use status::ClusterStatus;
pub use unit::Progress;
pub use write::{DraftLease, FileWriter, Imported, ObjectWriter, PutOptions, SpoolError, piece_label};
