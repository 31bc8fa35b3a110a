//! What is played: the stored bytes, or a stream that a decoder can join.

use std::time::Duration;

use bytes::Bytes;
use cadmus::{Client, Motion, PlayOptions, PlayReport, Playback, Player, PlayerOptions};
use cadmus_protocol::{Entry, Result, StoredFile};

use super::controls::{self, Controlled};

pub(super) enum PlaySource {
    Stored(Box<Playback>),
    Decodable(Box<Player>),
    Controlled(Box<Controlled>),
}

impl PlaySource {
    /// Admits the stream. `for_a_pipe` says that its reader cannot seek.
    pub(super) async fn open(
        client: &Client,
        entry: &Entry,
        file: &StoredFile,
        options: PlayerOptions,
        for_a_pipe: bool,
    ) -> Result<Self> {
        let is_whole = options.start.is_zero() && options.motion == Motion::default();
        Ok(if is_whole && !(for_a_pipe && needs_seeking(client, file).await?) {
            Self::Stored(Box::new(client.play_entry(entry, PlayOptions::default()).await?))
        } else {
            Self::Decodable(Box::new(client.player_of(entry, options).await?))
        })
    }

    /// Admits a stream that takes controls from standard input.
    pub(super) async fn controlled(client: &Client, entry: &Entry, options: PlayerOptions) -> Result<Self> {
        let player = client.player_of(entry, PlayerOptions { lead: Some(controls::LEAD), ..options }).await?;
        Ok(Self::Controlled(Box::new(Controlled::new(player))))
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>> {
        match self {
            Self::Stored(playback) => playback.next().await,
            Self::Decodable(player) => Ok(player.next().await?.map(|output| output.data)),
            Self::Controlled(controlled) => controlled.next().await,
        }
    }

    pub(super) fn starts_in(&self) -> Duration {
        match self {
            Self::Stored(playback) => playback.starts_in(),
            Self::Decodable(player) => player.starts_in(),
            Self::Controlled(controlled) => controlled.player.starts_in(),
        }
    }

    pub(super) fn report(&self) -> PlayReport {
        match self {
            Self::Stored(playback) => playback.report(),
            Self::Decodable(player) => player.report(),
            Self::Controlled(controlled) => controlled.player.report(),
        }
    }

    pub(super) async fn close(self) {
        match self {
            Self::Stored(playback) => playback.close().await,
            Self::Decodable(player) => player.close().await,
            Self::Controlled(controlled) => controlled.player.close().await,
        }
    }
}

/// Whether a decoder may have to seek in the stored bytes, as it must if an MP4's moov box is at the end.
async fn needs_seeking(client: &Client, file: &StoredFile) -> Result<bool> {
    Ok(file.index().is_some() && client.index(file).await?.container.is_mp4())
}
