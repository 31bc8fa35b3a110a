//! One read of the last stretch of a recording, for all of a gateway's viewers who are near its end.
//!
//! A block is read when the first of them wants it, by a task of its own. So a viewer who is slow or hangs up holds
//! up nobody.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use cadmus_media::Recipe;
use cadmus_protocol::{BlockNo, ByteSize, Result, StoredFile, StripedObject};
use cadmus_runtime::Place;
use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::{Semaphore, oneshot};

use super::live::{LiveRead, LiveSource, blocks_of};
use crate::Client;
use crate::client::closed;

/// A block that is on its way or has come. Its read is given up with the last clone.
type SharedBlock = Shared<BoxFuture<'static, Result<Bytes>>>;

/// The shared read and the blocks that it keeps. Dropping it frees both, once no response waits for a block.
pub struct LiveEdge {
    client: Client,
    source: LiveSource,
    reach: ByteSize,
    /// Holds the reads that run at one time to what is reserved for a cycle.
    reads: Arc<Semaphore>,
    kept: Mutex<BTreeMap<u32, KeptBlock>>,
}

struct KeptBlock {
    block: SharedBlock,
    /// The offset at which it ended when it was asked for. The last block of a recording grows.
    end: u64,
}

impl Client {
    /// Reserves one read of the recording `file`, and the memory for its last `reach`.
    #[doc(hidden)]
    pub async fn follow_edge(&self, file: &StoredFile, reach: ByteSize) -> Result<LiveEdge> {
        // A block may jut out at either end.
        let buffer = reach + ByteSize(2 * file.data.block_size.size().0);
        let source = LiveSource::reserve(self, file, buffer).await?;
        let reads = Arc::new(Semaphore::new(source.blocks_at_once()));
        Ok(LiveEdge { client: self.clone(), source, reach, reads, kept: Mutex::default() })
    }
}

impl LiveEdge {
    /// How far before the edge a recipe may start.
    pub fn reach(&self) -> ByteSize {
        self.reach
    }

    /// Makes `recipe` from `data`, whose last whole segment ends at `edge`. It must start within [reach](Self::reach).
    pub fn read(&self, data: &StripedObject, edge: u64, recipe: Recipe) -> LiveRead {
        let span = recipe.span();
        let oldest = data.block_size.block_at(edge.saturating_sub(self.reach.0));
        let mut kept = self.kept.lock().unwrap_or_else(PoisonError::into_inner);
        *kept = kept.split_off(&oldest.0);
        let mut blocks = Vec::new();
        for number in blocks_of(&span, data.block_size) {
            let end = data.span(BlockNo(number)).end;
            let is_usable = |held: &&KeptBlock| {
                held.end >= end.min(span.end) && !matches!(held.block.clone().now_or_never(), Some(Err(_)))
            };
            let block = match kept.get(&number).filter(is_usable) {
                Some(held) => held.block.clone(),
                None => {
                    let block = self.start_reading(data, BlockNo(number));
                    kept.insert(number, KeptBlock { block: block.clone(), end });
                    block
                }
            };
            blocks.push(block);
        }
        LiveRead::new(recipe, data.block_size, stream::iter(blocks).then(|block| block).boxed())
    }

    fn start_reading(&self, data: &StripedObject, number: BlockNo) -> SharedBlock {
        let source = self.source.clone();
        let reads = self.reads.clone();
        let data = data.clone();
        let (mut done, block) = oneshot::channel();
        self.client.runtime().spawn(Place::Data, move || async move {
            let read = async {
                let _turn = reads.acquire().await;
                source.read_block(&data, number).await.map(|block| block.data)
            };
            tokio::select! {
                biased;
                () = done.closed() => {}
                outcome = read => drop(done.send(outcome)),
            }
        });
        block.map(|outcome| outcome.unwrap_or_else(|_| Err(closed()))).boxed().shared()
    }
}
