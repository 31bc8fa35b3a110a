//! One stream for a decoder, in one motion: its muxer, and the clock by which that is given out.

use std::time::Duration;

use bytes::Bytes;
use cadmus_media::remux::Remux;
use cadmus_media::scan::{KeyFrameStore, Scan, ScanMuxer};
use cadmus_protocol::{Error, Media, Result, Route, StoredFile, TimeSpan};
use tokio::time::Instant;

use super::motion::Motion;
use super::muxer::{OutputMuxer, Remuxed, Scanned, Verbatim};
use crate::Client;
use crate::stream::{Title, cut_short};

/// A stretch of a stream that a decoder can read from a pipe.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Output {
    /// The bytes.
    pub data: Bytes,
    /// The time in the title at which they begin.
    pub time: Duration,
    /// Whether they open a new stream, with its own header and clock, for which a decoder must start afresh.
    pub begins: bool,
}

pub(super) struct OutputStream {
    pub(super) muxer: Box<dyn OutputMuxer>,
    pub(super) motion: Motion,
    /// The time in the title of the latest output, or of the first if there has been none.
    pub(super) position: Duration,
    is_fresh: bool,
    /// When an output was given, and its due time by the muxer. Later ones are paced from there.
    anchor: Option<(Instant, Duration)>,
}

impl OutputStream {
    /// Works out how to move through `title` from `start`. Nothing is reserved.
    pub(super) async fn plan(
        client: &Client,
        title: &mut Title,
        start: Duration,
        motion: Motion,
    ) -> Result<Self> {
        loop {
            match Self::plan_once(client, &title.file, title.media()?, start, motion).await {
                Err(error) if title.follow_move(client, &error).await => {}
                planned => return planned.map_err(|error| title.name_in(error)),
            }
        }
    }

    async fn plan_once(
        client: &Client,
        title: &StoredFile,
        media: &Media,
        start: Duration,
        motion: Motion,
    ) -> Result<Self> {
        if start > media.duration {
            return Err(Error::Invalid(format!("the title lasts only {}", TimeSpan(media.duration))));
        }
        let muxer: Box<dyn OutputMuxer> = match motion {
            Motion::Play(_) if title.index().is_none() => {
                let rate = media.rates.mean;
                let size = title.data.size;
                Box::new(Verbatim { rate, offset: rate.size_in(start).min(size).0, size, held: Bytes::new() })
            }
            Motion::Play(_) => Box::new(Remuxed::new(Remux::new(client.index(title).await?, start)?)),
            Motion::Scan(velocity) => {
                let index = client.index(title).await?;
                let companion = client.companion(title).await?;
                let object = title.index().filter(|_| companion.is_some()).unwrap_or(&title.data);
                let turn = media.duration / title.data.block_count().max(1);
                let store = KeyFrameStore { block_size: object.block_size, companion, turn };
                let muxer = ScanMuxer::new(&index)?;
                let scan = client.workers().run(move || Scan::plan(&index, store, start, velocity)).await??;
                if scan.frames.iter().any(|frame| frame.stored.end > object.size.0) {
                    return Err(cut_short());
                }
                Box::new(Scanned::new(scan, store, muxer))
            }
        };
        Ok(Self { position: muxer.time(), muxer, motion, is_fresh: true, anchor: None })
    }

    /// The route that brings the rest of it.
    pub(super) fn route(&self) -> Route {
        self.muxer.route(self.motion.decoder_speed())
    }

    /// When the next output is to be given for it to run `lead` ahead of the decoder, unless that is at once.
    pub(super) fn next_output_at(&self, lead: Duration) -> Option<Instant> {
        let (given, due) = self.anchor?;
        given.checked_add(
            self.motion.decoder_speed().stretch(self.muxer.due().saturating_sub(due)).saturating_sub(lead),
        )
    }

    /// Paces what follows from the next output, as after a pause.
    pub(super) fn restart_clock(&mut self) {
        self.anchor = None;
    }

    pub(super) fn output(&mut self, now: Instant) -> Output {
        self.position = self.muxer.time();
        self.anchor.get_or_insert((now, self.muxer.due()));
        Output { data: self.muxer.cut(), time: self.position, begins: std::mem::take(&mut self.is_fresh) }
    }
}
