//! Reading a recording under a reservation of its peak rate.
//!
//! Nobody knows when its blocks will appear, so they are asked for one by one and not pushed by a read table.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use cadmus_media::Recipe;
use cadmus_protocol::messages::recording::{Flow, FollowBlock};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{
    Block, BlockNo, BlockSize, ByteSize, Error, Pacing, Result, ServerId, StoredFile, StripedObject,
};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::Instant;

use crate::Client;
use crate::client::first_success;
use crate::stream::reader::{RecipeReader, cut_short};
use crate::stream::report::PlayReport;
use crate::stream::reservation::RateReservation;

/// For how long at the peak rate a gateway reserves memory: a segment that is being put together.
const HELD: Duration = Duration::from_secs(10);
const DEADLINE: Duration = Duration::from_secs(30);

/// A viewer's reservation on a recording. Clones share it, and dropping the last one frees it.
#[derive(Clone)]
pub struct LiveSource(Arc<Shared>);

struct Shared {
    reservation: RateReservation,
    counts: Counts,
}

#[derive(Default)]
struct Counts {
    blocks: AtomicU64,
    late_blocks: AtomicU64,
    backup_blocks: AtomicU64,
    corrupt_blocks: AtomicU64,
}

impl Client {
    /// Reserves the peak rate of a recording. If the cluster cannot carry it, the error is [`Error::Refused`].
    #[doc(hidden)]
    pub async fn follow(&self, file: &StoredFile) -> Result<LiveSource> {
        let plain = || Error::NotPlayable("it is a plain file".to_owned());
        let peak = file.media.as_ref().ok_or_else(plain)?.rates.peak;
        let buffer = peak.size_in(HELD.max(self.map().cycle.times(2)));
        let reservation = RateReservation::make(self, Flow::Follow, &file.data, peak, buffer).await?;
        Ok(LiveSource(Arc::new(Shared { reservation, counts: Counts::default() })))
    }
}

impl LiveSource {
    /// Makes `recipe` from `data`, the recording's object as it now stands: at the peak rate, or faster in the slack.
    pub fn read(&self, data: &StripedObject, recipe: Recipe) -> LiveRead {
        let span = recipe.span();
        let block_size = data.block_size;
        let first = block_size.block_at(span.start);
        let end = if span.is_empty() { first } else { block_size.block_at(span.end - 1).next() };
        let shared = Arc::new((self.clone(), data.clone()));
        let read = move |number| {
            let shared = shared.clone();
            async move { shared.0.read_block(&shared.1, BlockNo(number)).await }
        };
        let at_once = self.0.reservation.channel.blocks as usize;
        LiveRead {
            source: self.clone(),
            reader: RecipeReader::new(recipe.parts),
            coming: stream::iter(first.0..end.0).map(read).buffered(at_once).boxed(),
            held: Vec::new(),
            first,
            block_size,
        }
    }

    async fn read_block(&self, object: &StripedObject, number: BlockNo) -> Result<Block> {
        let Shared { reservation, counts } = &*self.0;
        let client = &reservation.channel.client;
        let asked = Instant::now();
        let ask = |server: ServerId| async move {
            let request = FollowBlock { stream: reservation.channel.stream, block: number };
            let copy = client.check_copy(
                object,
                server,
                number,
                client.ask_storage(server, request, DEADLINE).await,
            );
            counts.corrupt_blocks.fetch_add(matches!(copy, Err(Error::CorruptBlock { .. })).into(), Relaxed);
            Ok((server, copy?))
        };
        // A reserved read is done at the head of the next cycle at the latest.
        let patience = client.map().cycle.get() + Pacing::MARGIN;
        let holders = client.holders(object, number);
        let block = match first_success(holders, patience, ask, |server| client.suspect(server.node)).await {
            Ok((server, block)) => {
                counts.backup_blocks.fetch_add((server != object.layout.primary(number)).into(), Relaxed);
                block
            }
            // A node that has restarted knows nothing of the reservation until it is renewed.
            Err(_) => client.read_block(object, number, Urgency::Prompt).await?,
        };
        let late = u64::from(asked.elapsed() > 2 * patience);
        client.report_late(late);
        counts.late_blocks.fetch_add(late, Relaxed);
        counts.blocks.fetch_add(1, Relaxed);
        Ok(block)
    }

    /// The counts of blocks. One is late if it took longer than a read of each of its copies may.
    pub(crate) fn report(&self) -> PlayReport {
        let counts = &self.0.counts;
        PlayReport {
            blocks: counts.blocks.load(Relaxed),
            late_blocks: counts.late_blocks.load(Relaxed),
            backup_blocks: counts.backup_blocks.load(Relaxed),
            corrupt_blocks: counts.corrupt_blocks.load(Relaxed),
            ..PlayReport::default()
        }
    }
}

/// A recipe that is being filled from a recording.
pub struct LiveRead {
    source: LiveSource,
    reader: RecipeReader,
    coming: BoxStream<'static, Result<Block>>,
    /// The blocks that have come, from `first` on. They are kept because a segment goes over them once for each track.
    held: Vec<Bytes>,
    first: BlockNo,
    block_size: BlockSize,
}

impl LiveRead {
    /// The next bytes, a block's worth at most, or nothing at the end. In a gateway they have had their turn on the link.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let mut output = Vec::new();
        loop {
            self.reader.copy_ready(&mut output, self.block_size.get() as usize);
            let Some(offset) = self.reader.needs() else { break };
            let block = self.block_size.block_at(offset);
            match self.held.get((block.0 - self.first.0) as usize) {
                Some(bytes) => {
                    self.reader.feed(u64::from(block.0) * self.block_size.size().0, bytes.clone());
                    self.reader.holds(offset).then_some(()).ok_or_else(cut_short)?;
                }
                None if output.is_empty() => {
                    self.held.push(self.coming.try_next().await?.ok_or_else(cut_short)?.data)
                }
                None => break,
            }
        }
        if output.is_empty() {
            return Ok(None);
        }
        self.source.0.reservation.channel.await_link(ByteSize(output.len() as u64)).await?;
        Ok(Some(output.into()))
    }
}
