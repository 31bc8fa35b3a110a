//! Version 2 of a snapshot, which adds the cluster version.

use cadmus_protocol::ClusterVersion;
use cadmus_protocol::stored::Versioned;
use serde::{Deserialize, Serialize};

use super::v1;

#[derive(Serialize, Deserialize)]
pub(crate) enum Row {
    Unchanged(v1::Row),
    ClusterVersion(ClusterVersion),
}

impl Versioned for Row {
    const NAME: &'static str = v1::Row::NAME;
    const VERSION: u32 = 2;
    type Previous = v1::Row;
}

impl From<v1::Row> for Row {
    fn from(row: v1::Row) -> Self {
        Self::Unchanged(row)
    }
}
