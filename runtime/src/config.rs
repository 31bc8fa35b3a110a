//! What a runtime is started with, and why it may not start.

use std::net::SocketAddr;
use std::{fmt, io};

use cadmus_protocol::{Capabilities, NodeId};

use crate::Credentials;

/// Who a process is, and where it finds the others.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RuntimeConfig {
    /// Its certificate, which makes it a node or a client.
    pub credentials: Credentials,
    /// Where a node accepts connections. A client needs none.
    pub listen: Option<SocketAddr>,
    /// The nodes known at the start. A node that knows no other founds the cluster time at once.
    pub nodes: Vec<(NodeId, SocketAddr)>,
    /// What it tells others that it understands. Tests give fewer, to stand in for an older release.
    #[doc(hidden)]
    pub capabilities: Capabilities,
}

impl RuntimeConfig {
    /// Sets these three fields, and any others to their defaults.
    pub fn new(
        credentials: Credentials,
        listen: Option<SocketAddr>,
        nodes: Vec<(NodeId, SocketAddr)>,
    ) -> Self {
        Self { credentials, listen, nodes, capabilities: Capabilities::OWN }
    }
}

/// Why a runtime could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// Something else has the port.
    #[error("cannot listen on {0}: the UDP port is already in use")]
    PortInUse(SocketAddr),
    /// The socket could not be made for another reason.
    #[error("cannot listen on {address}: {cause}")]
    Listen {
        /// The address.
        address: SocketAddr,
        /// What the system reported.
        cause: io::Error,
    },
    /// Threads, TLS or QUIC could not be set up.
    #[error("cannot start the runtime: {0}")]
    Setup(String),
}

impl StartError {
    pub(crate) fn setup(cause: impl fmt::Display) -> Self {
        Self::Setup(cause.to_string())
    }
}
