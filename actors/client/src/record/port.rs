//! Sends a recording's blocks to one storage server.

use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::messages::recording::{OpenRecording, RecordBlock, SyncRecording};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Block, BlockNo, Peer, Result, StripedObject};
use futures_util::future::try_join_all;

use super::spool::Job;
use crate::stream::RateChannel;

/// How long a server has for each step, beyond the cycles that the step may wait for.
const DEADLINE: Duration = Duration::from_secs(20);

/// Does `job` for `object`, which is given as far as it is safe. Returns the number of blocks that the server has.
pub(super) async fn carry_out(
    channel: &RateChannel,
    object: &StripedObject,
    job: Job,
    label: Vec<u8>,
) -> Result<u32> {
    let client = &channel.client;
    let stream = channel.stream;
    let server = job.server;
    let deadline = DEADLINE + client.map().cycle.times(4);
    if job.opens {
        let open = OpenRecording { stream, object: object.id, block_size: object.block_size };
        client.ask_storage(server, open, deadline).await?;
    }
    let write = |(number, bytes): (BlockNo, Option<Bytes>)| async move {
        let block = match bytes {
            Some(bytes) => Block::new(number, bytes),
            None => client.read_block(object, number, Urgency::Bulk).await?,
        };
        if client.runtime().peer() != Peer::Node(server.node) {
            channel.await_link(block.size()).await?;
        }
        client.ask_storage(server, RecordBlock { stream, object: object.id, block }, deadline).await
    };
    try_join_all(job.blocks.into_iter().map(write)).await?;
    client.ask_storage(server, SyncRecording { stream, object: object.id, label }, deadline).await
}
