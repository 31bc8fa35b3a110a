//! Reading a recording under a reservation of its peak rate.
//!
//! Nobody knows when its blocks will appear, so they are asked for one by one and not pushed by a read table.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use cadmus_media::Recipe;
use cadmus_protocol::messages::recording::{Flow, FollowBlock};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{
    BitRate, Block, BlockNo, BlockSize, ByteSize, Error, Pacing, Result, ServerId, StoredFile, StripedObject,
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
/// A shorter part of a recipe is joined to what follows it, since a send costs more than the copy.
const LEAST_UNCOPIED: usize = 4096;
const DEADLINE: Duration = Duration::from_secs(30);

/// A reservation to read a recording. Clones share it, and dropping the last one frees it.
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
    /// Reserves the reading of a recording at its peak rate. If the cluster cannot carry it, the error is
    /// [`Error::Refused`].
    #[doc(hidden)]
    pub async fn follow(&self, file: &StoredFile) -> Result<LiveSource> {
        let buffer = peak_rate(file)?.size_in(HELD.max(self.map().cycle.times(2)));
        LiveSource::reserve(self, file, buffer).await
    }
}

/// The rate that a recording declared.
pub(super) fn peak_rate(file: &StoredFile) -> Result<BitRate> {
    let plain = || Error::NotPlayable("it is a plain file".to_owned());
    Ok(file.media.as_ref().ok_or_else(plain)?.rates.peak)
}

/// The numbers of the blocks that `span` touches.
pub(super) fn blocks_of(span: &Range<u64>, block_size: BlockSize) -> Range<u32> {
    let first = block_size.block_at(span.start);
    let end = if span.is_empty() { first } else { block_size.block_at(span.end - 1).next() };
    first.0..end.0
}

impl LiveSource {
    /// In a gateway, `buffer` is the memory that is reserved for its blocks.
    pub(super) async fn reserve(client: &Client, file: &StoredFile, buffer: ByteSize) -> Result<Self> {
        let reservation =
            RateReservation::make(client, Flow::Follow, &file.data, peak_rate(file)?, buffer).await?;
        Ok(Self(Arc::new(Shared { reservation, counts: Counts::default() })))
    }

    /// Makes `recipe` from `data`, the recording's object as it now stands: at the peak rate, or faster in the slack.
    pub fn read(&self, data: &StripedObject, recipe: Recipe) -> LiveRead {
        let numbers = blocks_of(&recipe.span(), data.block_size);
        let shared = Arc::new((self.clone(), data.clone()));
        let read = move |number| {
            let shared = shared.clone();
            async move { Ok(shared.0.read_block(&shared.1, BlockNo(number)).await?.data) }
        };
        LiveRead::new(
            recipe,
            data.block_size,
            stream::iter(numbers).map(read).buffered(self.blocks_at_once()).boxed(),
        )
    }

    /// How many reads the reservation covers in a cycle.
    pub(super) fn blocks_at_once(&self) -> usize {
        self.0.reservation.channel.blocks as usize
    }

    pub(super) async fn read_block(&self, object: &StripedObject, number: BlockNo) -> Result<Block> {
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
    reader: RecipeReader,
    coming: BoxStream<'static, Result<Bytes>>,
    /// The blocks that have come, from `first` on. They are kept because a segment goes over them once for each track.
    held: Vec<Bytes>,
    first: BlockNo,
    block_size: BlockSize,
}

impl LiveRead {
    /// `blocks` are those of the recipe's span, in order.
    pub(super) fn new(
        recipe: Recipe,
        block_size: BlockSize,
        blocks: BoxStream<'static, Result<Bytes>>,
    ) -> Self {
        let first = block_size.block_at(recipe.span().start);
        Self { reader: RecipeReader::new(recipe.parts), coming: blocks, held: Vec::new(), first, block_size }
    }

    /// A recipe that needs no stored bytes, such as a playlist.
    pub fn of_literals(recipe: Recipe, block_size: BlockSize) -> Self {
        Self::new(recipe, block_size, stream::empty().boxed())
    }

    /// The next bytes, a block's worth at most, or nothing at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(offset) = self.reader.needs() {
            let block = self.block_size.block_at(offset);
            match self.held.get((block.0 - self.first.0) as usize) {
                Some(bytes) => {
                    self.reader.feed(u64::from(block.0) * self.block_size.size().0, bytes.clone());
                    self.reader.holds(offset).then_some(()).ok_or_else(cut_short)?;
                }
                None => self.held.push(self.coming.try_next().await?.ok_or_else(cut_short)?),
            }
        }
        let most = self.block_size.get() as usize;
        Ok(self.reader.take(most).map(|bytes| {
            if bytes.len() >= LEAST_UNCOPIED {
                return bytes;
            }
            let mut joined = bytes.to_vec();
            self.reader.copy_ready(&mut joined, most);
            joined.into()
        }))
    }
}
