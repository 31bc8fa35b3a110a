//! A striped video server whose admitted streams do not stall.
//!
//! A program reaches a cluster through a [`Client`], made from a [`config::ClientFile`]:
//!
//! ```no_run
//! use cadmus::{Client, config::ClientFile};
//!
//! # async fn list() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect(ClientFile::find(None)?.client).await?;
//! for entry in client.list(&"/".parse()?).await? {
//!     println!("{}", entry.path);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A [`Node`] runs a member of a cluster inside the program. With [`runtime`] and the messages in
//! [`protocol`], a program can also speak to any actor itself.

pub mod config;
pub mod node;

pub use cadmus_client::{
    BufferLevel, Client, ClientConfig, ClusterStatus, CopyError, Download, File, FileWriter, Imported,
    Interrupted, LivePlayback, LiveStart, Motion, Observer, Output, PlayCommand, PlayOptions, PlayReport,
    Playback, Player, PlayerOptions, PlayerState, Progress, PutOptions, RecordEvent, RecordOptions, Recorded,
    Recording, SourceRate, Velocity, report,
};
pub use cadmus_protocol as protocol;
pub use cadmus_protocol::{Entry, Error, ObjectPath, Result};
pub use cadmus_runtime as runtime;
pub use node::Node;

/// What an administrator's client can do for the stored files: check them, and save or recover their names.
pub mod repair {
    pub use cadmus_repair::{Findings, Problem, Recovery, check, recover, write_checkpoint};
}
