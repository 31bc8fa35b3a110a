//! Reading a recording under a reservation of its peak rate.
//!
//! Nobody knows when its blocks will appear, so they are asked for one by one and not pushed by a read table.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cadmus_media::{Part, Recipe};
use cadmus_protocol::messages::recording::{Flow, FollowBlock};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Block, BlockNo, ByteSize, Error, Pacing, Result, ServerId, StoredFile, StripedObject};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::Instant;

use super::booking::Booking;
use crate::hedge::first_success;
use crate::{Client, PlayReport};

/// For how long at the peak rate a gateway reserves memory: a segment that is being put together.
const HELD: Duration = Duration::from_secs(10);
const DEADLINE: Duration = Duration::from_secs(30);

/// A viewer's reservation on a recording. Clones share it, and dropping the last one frees it.
#[derive(Clone)]
pub struct Following(Arc<Shared>);

struct Shared {
    booking: Booking,
    blocks: AtomicU64,
    late_blocks: AtomicU64,
    backup_blocks: AtomicU64,
}

impl Client {
    /// Reserves the peak rate of a recording. If the cluster cannot carry it, the error is [`Error::Refused`].
    #[doc(hidden)]
    pub async fn follow(&self, file: &StoredFile) -> Result<Following> {
        let plain = || Error::NotPlayable("it is a plain file".to_owned());
        let peak = file.media.as_ref().ok_or_else(plain)?.rates.peak;
        let buffer = peak.size_in(HELD.max(self.map().cycle.times(2)));
        let booking = Booking::make(self, Flow::Follow, &file.data, peak, buffer).await?;
        let (blocks, late_blocks, backup_blocks) = Default::default();
        Ok(Following(Arc::new(Shared { booking, blocks, late_blocks, backup_blocks })))
    }
}

impl Following {
    /// Makes `recipe` from `data`, the recording's object as it now stands: at the peak rate, or faster in the slack.
    pub fn excerpt(&self, data: &StripedObject, recipe: Recipe) -> Excerpt {
        let (span, unit) = (recipe.span(), data.block_size);
        let first = unit.block_at(span.start).0;
        let end = if span.is_empty() { first } else { unit.block_at(span.end - 1).next().0 };
        let (reader, data) = (self.clone(), Arc::new(data.clone()));
        let read = move |number| {
            let (reader, data) = (reader.clone(), data.clone());
            async move { reader.read(&data, BlockNo(number)).await }
        };
        let blocks = stream::iter(first..end).map(read).buffered(self.0.booking.lane.blocks as usize).boxed();
        let (offset, chunk) = (u64::from(first) * unit.size().0, unit.get() as usize);
        Excerpt {
            following: self.clone(),
            blocks,
            parts: recipe.parts.into(),
            held: Vec::new(),
            offset,
            chunk,
        }
    }

    async fn read(&self, object: &StripedObject, number: BlockNo) -> Result<Block> {
        let (lane, asked) = (&self.0.booking.lane, Instant::now());
        let (client, cycle) = (&lane.client, lane.client.map().cycle);
        let mut holders: Vec<_> =
            object.layout.holders(number).filter(|at| !object.missing.contains(at)).collect();
        holders.sort_by_key(|server| (client.is_down(*server), client.suspects(server.node)));
        let ask = |server: ServerId| async move {
            let request = FollowBlock { stream: lane.stream, block: number };
            let block = object.trim(client.ask_storage(server, request, DEADLINE).await?);
            let is_sound = block.number == number && object.accepts(&block);
            is_sound.then_some((server, block)).ok_or(Error::CorruptBlock { server, block: number })
        };
        // A reserved read is done at the head of the next cycle at the latest.
        let patience = cycle.get() + Pacing::MARGIN;
        let block = match first_success(holders, patience, ask, |server| client.suspect(server.node)).await {
            Ok((server, block)) => {
                self.0.backup_blocks.fetch_add((server != object.layout.primary(number)).into(), Relaxed);
                block
            }
            // A node that has restarted knows nothing of the reservation until it is renewed.
            Err(_) => client.read_block(object, number, Urgency::Prompt).await?,
        };
        let is_late = asked.elapsed() > 2 * patience;
        self.0.late_blocks.fetch_add(is_late.into(), Relaxed);
        self.0.blocks.fetch_add(1, Relaxed);
        Ok(block)
    }

    /// The counts of blocks. One is late if it took longer than a read of each of its copies may.
    pub(super) fn report(&self) -> PlayReport {
        let Shared { blocks, late_blocks, backup_blocks, .. } = &*self.0;
        let [blocks, late_blocks, backup_blocks] =
            [blocks, late_blocks, backup_blocks].map(|count| count.load(Relaxed));
        PlayReport { blocks, late_blocks, backup_blocks, ..PlayReport::default() }
    }
}

/// Something that is being made from a recording's bytes.
pub struct Excerpt {
    following: Following,
    blocks: BoxStream<'static, Result<Block>>,
    parts: VecDeque<Part>,
    /// The stored bytes that have come, which start at `offset`.
    held: Vec<u8>,
    offset: u64,
    /// The most that is given at once.
    chunk: usize,
}

impl Excerpt {
    /// The next bytes, or nothing at the end. In a gateway they have had their turn on the link.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        while !self.parts.is_empty() {
            let bytes = self.take_ready();
            if !bytes.is_empty() {
                self.following.0.booking.lane.await_link(ByteSize(bytes.len() as u64)).await?;
                return Ok(Some(bytes));
            } else if !self.parts.is_empty() {
                let cut_short = || Error::NotPlayable("its index points past its end".to_owned());
                self.held.extend_from_slice(&self.blocks.try_next().await?.ok_or_else(cut_short)?.data);
            }
        }
        Ok(None)
    }

    fn take_ready(&mut self) -> Bytes {
        let mut output = BytesMut::new();
        while let Some(part) = self.parts.front_mut() {
            let room = self.chunk - output.len();
            match part {
                Part::Literal(bytes) => output.extend_from_slice(&bytes.split_to(room.min(bytes.len()))),
                Part::Stored(range) => {
                    let at_hand = self.held.get((range.start - self.offset) as usize..).unwrap_or_default();
                    let count = range.end.saturating_sub(range.start).min(room.min(at_hand.len()) as u64);
                    output.extend_from_slice(&at_hand[..count as usize]);
                    range.start += count;
                }
            }
            if part.size().0 > 0 {
                break;
            }
            self.parts.pop_front();
        }
        output.freeze()
    }
}
