//! What is made of a stream's bytes: nothing, or a stream that a decoder can join.

use std::ops::Range;
use std::time::Duration;

use bytes::{Buf, Bytes};
use cadmus::{Client, Playback};
use cadmus_media::Part;
use cadmus_media::remux::Remux;
use cadmus_protocol::index::Container;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Entry, Error, Result, StoredFile};

pub(super) enum Feed<'a> {
    /// The stored bytes from this offset on.
    Stored(u64),
    Remuxed(Box<Remuxer<'a>>),
}

pub(super) struct Remuxer<'a> {
    client: &'a Client,
    entry: &'a Entry,
    recipes: Remux,
    /// What the stream has given and no recipe has passed. It ends at the stream's position.
    held: Bytes,
}

impl<'a> Feed<'a> {
    /// From the key frame at or before `start` or, for a title with a declared rate, from the byte at that time.
    pub(super) async fn starting_at(
        client: &'a Client,
        entry: &'a Entry,
        file: &StoredFile,
        start: Duration,
    ) -> Result<Self> {
        match &file.media {
            Some(media) if file.index().is_none() => Ok(Self::Stored(media.rates.mean.size_in(start).0)),
            _ => {
                let recipes = Remux::new(client.index(file).await?, start)?;
                Ok(Self::Remuxed(Box::new(Remuxer { client, entry, recipes, held: Bytes::new() })))
            }
        }
    }

    /// The whole title for a player that cannot seek, as it must to find an MP4's index at the end.
    pub(super) async fn for_a_pipe(client: &'a Client, entry: &'a Entry, file: &StoredFile) -> Result<Self> {
        if file.index().is_some()
            && matches!(client.index(file).await?.container, Container::Mp4 | Container::QuickTime)
        {
            return Self::starting_at(client, entry, file, Duration::ZERO).await;
        }
        Ok(Self::Stored(0))
    }

    /// Where the stream must start.
    pub(super) fn offset(&self) -> u64 {
        match self {
            Self::Stored(offset) => *offset,
            Self::Remuxed(remuxer) => remuxer.recipes.offset(),
        }
    }

    pub(super) async fn next(&mut self, playback: &mut Playback) -> Result<Option<Bytes>> {
        let Self::Remuxed(remuxer) = self else { return playback.next().await };
        let Some(recipe) = remuxer.recipes.next() else { return Ok(None) };
        let mut output = Vec::new();
        for part in recipe.parts {
            match part {
                Part::Literal(bytes) => output.extend_from_slice(&bytes),
                Part::Stored(range) => remuxer.copy(range, playback, &mut output).await?,
            }
        }
        Ok(Some(output.into()))
    }
}

impl Remuxer<'_> {
    async fn copy(
        &mut self,
        mut range: Range<u64>,
        playback: &mut Playback,
        output: &mut Vec<u8>,
    ) -> Result<()> {
        while !range.is_empty() {
            let held_from = playback.position() - self.held.len() as u64;
            if range.start < held_from {
                // Only a track that is not stored in the order of decoding leads back.
                output.extend(self.client.read(self.entry, range, Urgency::Prompt)?.collect().await?);
                break;
            } else if range.start >= playback.position() {
                let cut_short = || Error::NotPlayable("its index points past its end".to_owned());
                self.held = playback.next().await?.ok_or_else(cut_short)?;
            } else {
                let end = range.end.min(playback.position());
                self.held.advance((range.start - held_from) as usize);
                output.extend_from_slice(&self.held.split_to((end - range.start) as usize));
                range.start = end;
            }
        }
        Ok(())
    }
}
