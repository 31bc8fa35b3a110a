//! Starting a node's part of the catalog.

use std::path::PathBuf;

use cadmus_protocol::{CycleLength, Error, NodeId, Peer, Result};
use cadmus_runtime::Runtime;

use crate::link::Link;
use crate::names::{self, CurrentReplica};
use crate::{directory_server, file_server};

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

/// A node's catalog servers. They run until its runtime is shut down.
#[derive(Clone)]
pub struct Catalog {
    replica: Option<CurrentReplica>,
}

impl Catalog {
    /// Starts the servers, without waiting for a majority.
    ///
    /// A damaged copy of the catalog is set aside and fetched again, unless this is the only founder: then it fails.
    pub async fn start(runtime: &Runtime, config: CatalogConfig) -> Result<Self> {
        let Peer::Node(node) = runtime.peer() else {
            return Err(Error::invalid("the catalog's servers need a node's certificate"));
        };
        if config.voters.is_empty() {
            return Err(Error::invalid("the catalog needs at least one name server"));
        }
        let link = Link::new(runtime.clone(), config.names.then_some(node), &config.voters);
        let replica = if config.names { Some(names::start(runtime, node, &config).await?) } else { None };
        if config.files {
            directory_server::start(&link)?;
            file_server::start(&link)?;
        }
        Ok(Self { replica })
    }

    /// Whether this node's name server, if it has one, knows the node as a member and is with a majority.
    pub fn is_ready(&self) -> bool {
        self.replica.as_ref().is_none_or(|replica| replica.borrow().is_ready())
    }

    /// Stops standing for election and, if this node leads, has another take over. It takes at most two seconds.
    pub async fn hand_over(&self) {
        if let Some(replica) = self.replica.as_ref().map(|current| current.borrow().clone()) {
            replica.hand_over().await;
        }
    }
}

impl std::fmt::Debug for Catalog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Catalog").field("names", &self.replica.is_some()).finish()
    }
}
