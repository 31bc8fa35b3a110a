//! The client library of Cadmus: [`Client`], and the actors that move data for it.
//!
//! A *client part* gathers or scatters the blocks of one object. A *unit* joins a client part to a *point*, such as
//! a file or a pipe, through a bounded buffer. Programs see only their handles, which work in any Tokio runtime.

mod client;
mod play;
mod read;
mod record;
pub mod report;
mod stream;
mod unit;
mod write;

pub use cadmus_media::scan::Velocity;
pub use client::{Client, ClientConfig, ClusterStatus};
pub use play::{
    LivePlayback, LiveStart, Motion, Output, PlayCommand, PlayOptions, Playback, Player, PlayerOptions,
    PlayerState,
};
pub use read::{CopyError, Download, File};
pub use record::{Interrupted, Observer, RecordEvent, RecordOptions, Recorded, Recording, SourceRate};
pub use stream::{
    BufferLevel, LiveEdge, LivePresentation, LiveRead, LiveSends, LiveSource, LiveTitle, PlayReport,
    RecipeReader, SharedPlan,
};
pub use unit::Progress;
pub use write::{DraftLease, FileWriter, Imported, ObjectWriter, PutOptions, SpoolError, piece_label};
