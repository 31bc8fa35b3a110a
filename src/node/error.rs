//! Why a node does not start.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use cadmus_gateway::GatewayError;
use cadmus_protocol::{Error, NodeId};
use cadmus_runtime::StartError;
use cadmus_storage::VolumeError;

/// Why a node could not be started or calibrated. It prints as one line.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// The gateway's port could not be bound.
    #[error("cannot listen for HTTP on {address}: {cause}")]
    Listen {
        /// The address.
        address: SocketAddr,
        /// What the system reported.
        cause: io::Error,
    },
    /// The node would tell other machines to reach it on loopback.
    #[error("this node advertises {address}, which {other} on another machine cannot reach; set `advertise`")]
    Unreachable {
        /// The advertised address.
        address: SocketAddr,
        /// A node elsewhere.
        other: NodeId,
    },
    /// Another process holds the state folder.
    #[error("a node is already running with the state folder {}; stop it first", .0.display())]
    Running(PathBuf),
    /// Something in the state folder cannot be read or written, or is not this node's.
    #[error("{}: {cause}", path.display())]
    State {
        /// The folder or the file in it.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A disk is missing, is the wrong one, or cannot be opened.
    #[error("{}{}", .0, remedy(.0))]
    Volume(#[from] VolumeError),
    /// The QUIC port could not be bound, or the runtime's threads could not be made.
    #[error(transparent)]
    Runtime(#[from] StartError),
    /// The gateway could not be started.
    #[error(transparent)]
    Gateway(#[from] GatewayError),
    /// Another component could not be started.
    #[error(transparent)]
    Component(#[from] Error),
}

fn remedy(error: &VolumeError) -> &'static str {
    match error {
        VolumeError::WrongDisk { .. } | VolumeError::OtherServer { .. } | VolumeError::OtherCluster(_) => {
            "; mount the right disk, or to reuse this one, empty it and pass --adopt-empty-disks"
        }
        _ => "",
    }
}
