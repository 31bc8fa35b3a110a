//! Starting a node's part of the catalog.

use cadmus_protocol::{Error, Peer, Result};
use cadmus_runtime::Runtime;

use crate::link::Link;
use crate::names::{self, NameService};
use crate::{CatalogConfig, directory_server, file_server};

/// A node's catalog servers. They run until its runtime is shut down.
#[derive(Clone)]
pub struct Catalog {
    names: Option<NameService>,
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
        let names = if config.names { Some(names::start(runtime, node, &config).await?) } else { None };
        if config.files {
            directory_server::start(&link)?;
            file_server::start(&link)?;
        }
        Ok(Self { names })
    }

    /// Whether this node's name server, if it has one, knows the node as a member and is with a majority.
    pub fn is_ready(&self) -> bool {
        self.names.as_ref().is_none_or(NameService::is_ready)
    }

    /// Stops standing for election and, if this node leads, has another take over. It takes at most two seconds.
    pub async fn hand_over(&self) {
        if let Some(names) = &self.names {
            names.hand_over().await;
        }
    }
}

impl std::fmt::Debug for Catalog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Catalog").field("names", &self.names.is_some()).finish()
    }
}
