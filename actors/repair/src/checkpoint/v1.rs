//! Version 1 of a checkpoint, as release 0.1.0 writes it.

use cadmus_protocol::stored::Versioned;
use cadmus_protocol::{ObjectPath, StoredFile, UnixTime};
use serde::{Deserialize, Serialize};

/// One record of a checkpoint.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Row {
    /// When the checkpoint was begun.
    Taken(UnixTime),
    Revoked(u64),
    Directory(ObjectPath),
    File {
        path: ObjectPath,
        modified: UnixTime,
        file: Box<StoredFile>,
        torn: bool,
    },
}

impl Versioned for Row {
    const NAME: &'static str = "checkpoint of the catalog";
    const VERSION: u32 = 1;
    type Previous = Self;
}
