//! The catalog's part of a node's config.

use std::path::PathBuf;

use cadmus_protocol::{CycleLength, NodeId};

/// Which of the catalog's servers a node runs.
#[derive(Clone, Debug)]
pub struct CatalogConfig {
    /// The folder of the name server's log and state.
    pub dir: PathBuf,
    /// The name servers that found the catalog, which they do once all of them are up. Any other asks to join.
    pub voters: Vec<NodeId>,
    /// The cycle length that the node runs with.
    pub cycle: CycleLength,
    /// Whether to run a name server.
    pub names: bool,
    /// Whether to run a file server and a directory server.
    pub files: bool,
}
