//! What a storage server and its physical objects are given to work with.

use std::sync::Arc;

use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::messages::stream::ClientPart;
use cadmus_protocol::{ActorRef, ClusterTime, Pacing, ReadTable, StreamId};
use cadmus_runtime::Runtime;

use super::buffers::{KBuffers, TransferBuffers};
use crate::Piece;
use crate::meters::Meters;
use crate::schedule::{DiskQueue, LinkQueue};

/// What a server is made of.
#[derive(Clone)]
pub(crate) struct ServerParts {
    pub(crate) runtime: Runtime,
    pub(crate) disk: DiskQueue,
    pub(crate) link: LinkQueue,
    pub(crate) meters: Meters,
}

/// What a server lends to its physical objects.
pub(super) struct ServerResources {
    pub(super) parts: ServerParts,
    pub(super) k_buffers: KBuffers,
    pub(super) transfer_buffers: TransferBuffers,
}

impl ServerResources {
    pub(super) fn new(parts: ServerParts) -> Self {
        let k_buffers = KBuffers::new(parts.meters.clone(), parts.disk.volume().server().disk);
        Self { parts, k_buffers, transfer_buffers: TransferBuffers::default() }
    }

    pub(super) fn now(&self) -> ClusterTime {
        self.parts.runtime.clock().now()
    }
}

/// What one server is to play for one stream.
#[derive(Clone)]
pub(crate) struct Assignment {
    pub(crate) stream: StreamId,
    pub(crate) attempt: Attempt,
    pub(crate) sink: ActorRef<ClientPart>,
    pub(crate) pacing: Pacing,
    pub(crate) piece: Arc<Piece>,
    pub(crate) table: Arc<ReadTable>,
}
