//! A response body that is made from stored bytes, which pass through without being copied.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cadmus_client::{Download, RecipeReader};
use cadmus_media::Part;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Entry, Error, Result};
use futures_util::{Stream, StreamExt, stream};
use tokio::sync::OwnedSemaphorePermit;

use crate::shares::Share;
use crate::state::{State, UNPACED};
use crate::viewing::{RequestEnd, StoredRequest};

/// Sends the parts of a recipe in order, from a viewing's stream where it can and from the slack otherwise.
pub(crate) struct Body {
    state: Arc<State>,
    entry: Arc<Entry>,
    reader: RecipeReader,
    urgency: Urgency,
    /// The viewing, and what sending the last part means for it.
    viewing: Option<(StoredRequest, RequestEnd)>,
    /// An offset that the stream must reach before the last byte goes.
    run_up: Option<u64>,
    /// A read in the slack, and what it has yet to deliver.
    slack: Option<(Download, Range<u64>)>,
    position: u64,
    unpaced: u64,
    _download: Option<OwnedSemaphorePermit>,
    _probe: Option<Share>,
}

impl Body {
    /// A body that someone is waiting for and that holds no reservation.
    pub(crate) fn new(state: &Arc<State>, entry: &Arc<Entry>, parts: Vec<Part>) -> Self {
        Self {
            state: state.clone(),
            entry: entry.clone(),
            reader: RecipeReader::new(parts),
            urgency: Urgency::Prompt,
            viewing: None,
            run_up: None,
            slack: None,
            position: 0,
            unpaced: 0,
            _download: None,
            _probe: None,
        }
    }

    /// Makes it a download, which takes only what all other work leaves.
    pub(crate) fn in_bulk(self) -> Result<Self> {
        let permit = self.state.downloads.clone().try_acquire_owned().map_err(|_| too_many("downloads"))?;
        Ok(Self { urgency: Urgency::Bulk, _download: Some(permit), ..self })
    }

    /// Counts it among the probes of `peer`, if it reads anything. One that is left unread keeps its blocks.
    pub(crate) fn probing(self, peer: Option<IpAddr>) -> Result<Self> {
        let Some(peer) = peer.filter(|_| self.reader.stored().next().is_some()) else { return Ok(self) };
        let share = self.state.probes.take(peer).ok_or_else(|| too_many("short reads"))?;
        Ok(Self { _probe: Some(share), ..self })
    }

    /// Feeds it from a viewing's stream.
    pub(crate) fn on_viewing(self, request: StoredRequest, when_sent: RequestEnd) -> Self {
        Self { viewing: Some((request, when_sent)), ..self }
    }

    /// How long the viewing that it is on keeps its viewer waiting for the start.
    pub(crate) fn starts_in(&self) -> Option<Duration> {
        self.viewing.as_ref().map(|(request, _)| request.starts_in())
    }

    /// Holds its end back until the viewing's stream has got to `offset`.
    pub(crate) fn after_run_up(self, offset: Option<u64>) -> Self {
        Self { run_up: offset, ..self }
    }

    /// Reads the first stored bytes before any header goes out, so that a failure can still have its status.
    pub(crate) async fn primed(mut self) -> Result<Self> {
        let first = self.reader.stored().next();
        if let Some(first) = first {
            self.load(first.start).await?;
        }
        Ok(self)
    }

    pub(crate) fn into_stream(self) -> impl Stream<Item = Result<Bytes>> {
        stream::try_unfold(self, |mut body| async { Ok(body.next().await?.map(|bytes| (bytes, body))) })
            .fuse()
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        let offset = self.reader.offset();
        if let Some(offset) = offset {
            self.load(offset).await?;
        }
        let Some(bytes) = self.reader.take(usize::MAX) else { return Ok(None) };
        self.position = offset.map_or(self.position, |offset| offset + bytes.len() as u64);
        // What is read in the slack has had its turn on the link.
        if offset.is_none() || self.slack.is_none() {
            self.pace(bytes.len() as u64).await?;
        }
        // The player may hang up as soon as it has the last byte, and then this is not polled again.
        if self.reader.is_done()
            && let Some((mut request, end)) = self.viewing.take()
        {
            if let Some(offset) = self.run_up {
                request.fetch(offset).await?;
            }
            request.finish(self.position, end);
        }
        Ok(Some(bytes))
    }

    async fn pace(&mut self, size: u64) -> Result<()> {
        self.unpaced += self.viewing.as_ref().map_or(size, |(request, _)| request.spend(size));
        if self.unpaced >= UNPACED {
            self.state.pace(std::mem::take(&mut self.unpaced)).await?;
        }
        Ok(())
    }

    /// Feeds the reader until it holds the byte at `offset`.
    async fn load(&mut self, offset: u64) -> Result<()> {
        while !self.reader.holds(offset) {
            let (start, bytes) = self.receive(offset).await?;
            self.reader.feed(start, bytes);
        }
        Ok(())
    }

    /// The next stored bytes on the way to `offset`.
    async fn receive(&mut self, offset: u64) -> Result<(u64, Bytes)> {
        let (mut download, mut rest) = match self.slack.take().filter(|(_, rest)| rest.contains(&offset)) {
            Some(slack) => slack,
            None => {
                if let Some((request, _)) = &mut self.viewing
                    && let Some(bytes) = request.fetch(offset).await?
                {
                    return Ok((offset, bytes));
                }
                let block_size = self.entry.file.as_ref().map_or(0, |file| file.data.block_size.size().0);
                let run = offset..run_end(self.reader.stored(), offset, block_size);
                (self.state.client.read(&self.entry, run.clone(), self.urgency)?, run)
            }
        };
        let cut_short = || Error::Malformed(format!("{} is shorter than its index says", self.entry.path));
        let start = rest.start;
        let bytes = download.next().await?.ok_or_else(cut_short)?;
        rest.start += bytes.len() as u64;
        self.slack = Some((download, rest));
        Ok((start, bytes))
    }
}

fn too_many(what: &str) -> Error {
    Error::Unavailable(format!("this gateway has too many {what} running"))
}

pub(crate) fn length(parts: &[Part]) -> u64 {
    parts.iter().map(|part| part.size().0).sum()
}

/// The parts that make up `range` of all that `parts` make.
pub(crate) fn slice(parts: &[Part], range: &Range<u64>) -> Vec<Part> {
    let mut offset = 0;
    let cut = |part: &Part| {
        let start = offset;
        let size = part.size().0;
        offset += size;
        let [from, to] = [range.start, range.end].map(|edge| edge.saturating_sub(start).min(size));
        (from < to).then(|| match part {
            Part::Literal(bytes) => Part::Literal(bytes.slice(from as usize..to as usize)),
            Part::Stored(stored) => Part::Stored(stored.start + from..stored.start + to),
        })
    };
    parts.iter().filter_map(cut).collect()
}

/// How far one read from `start` goes: over every range that follows within `gap` of the one before.
fn run_end(ranges: impl Iterator<Item = Range<u64>>, start: u64, gap: u64) -> u64 {
    let mut end = start;
    for range in ranges {
        if !(end..=end + gap).contains(&range.start) {
            break;
        }
        end = range.end;
    }
    end
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What `parts` make of a file whose bytes are their own offsets.
    fn made(parts: &[Part]) -> Vec<u8> {
        let bytes = |part: &Part| match part {
            Part::Literal(bytes) => bytes.to_vec(),
            Part::Stored(range) => range.clone().map(|offset| offset as u8).collect(),
        };
        parts.iter().flat_map(bytes).collect()
    }

    #[test]
    fn every_slice_of_a_recipe_makes_that_slice_of_its_bytes() {
        let literal = |text: &'static str| Part::Literal(text.into());
        let parts = [literal("moof"), Part::Stored(10..13), Part::Stored(2..4), literal(""), literal("end")];
        let whole = b"moof\x0a\x0b\x0c\x02\x03end";
        for start in 0..whole.len() {
            for end in start..=whole.len() {
                assert_eq!(made(&slice(&parts, &(start as u64..end as u64))), whole[start..end]);
            }
        }
    }

    #[test]
    fn one_read_covers_close_ranges_and_stops_at_a_gap_or_a_step_back() {
        assert_eq!(run_end([5..10, 15..20, 100..110].into_iter(), 5, 10), 20);
        assert_eq!(run_end([5..10, 0..5, 10..20].into_iter(), 5, 10), 10);
    }
}
