//! The entries of a journal, as they are stored.

mod v1;

use serde::{Deserialize, Serialize};

pub(super) use self::v1::{JournalEntry, SampleDelta, TrackUpdate};

/// The number of the variant is the version.
#[derive(Serialize, Deserialize)]
pub(super) enum VersionedEntry {
    V1(v1::JournalEntry),
}
