//! One stretch of viewing in one motion: its reel, and the clock by which that is given out.

use std::time::Duration;

use bytes::Bytes;
use cadmus_media::remux::Remux;
use cadmus_media::scan::{Scan, ScanMuxer, Shelf};
use cadmus_protocol::{Error, Media, Result, Route, StoredFile, TimeSpan};
use tokio::time::Instant;

use super::reel::{Reel, Remuxed, Scanned, Verbatim};
use super::{Motion, Output, cut_short};
use crate::Client;

pub(super) struct Programme {
    pub(super) reel: Box<dyn Reel>,
    pub(super) motion: Motion,
    /// The time in the title of the latest output, or of the first if there has been none.
    pub(super) position: Duration,
    is_fresh: bool,
    /// When an output was given, and its due time on the reel. Later ones are paced from there.
    anchor: Option<(Instant, Duration)>,
}

impl Programme {
    /// Works out how to move through `title` from `start`. Nothing is reserved.
    pub(super) async fn plan(
        client: &Client,
        title: &StoredFile,
        media: &Media,
        start: Duration,
        motion: Motion,
    ) -> Result<Self> {
        if start > media.duration {
            return Err(Error::Invalid(format!("the title lasts only {}", TimeSpan(media.duration))));
        }
        let reel: Box<dyn Reel> = match motion {
            Motion::Play(_) if title.index().is_none() => {
                let (rate, size) = (media.rates.mean, title.data.size);
                Box::new(Verbatim { rate, offset: rate.size_in(start).min(size).0, size, held: Bytes::new() })
            }
            Motion::Play(_) => Box::new(Remuxed::new(Remux::new(client.index(title).await?, start)?)),
            Motion::Scan(velocity) => {
                let (index, companion) = (client.index(title).await?, client.companion(title).await?);
                let object = title.index().filter(|_| companion.is_some()).unwrap_or(&title.data);
                let turn = media.duration / title.data.block_count().max(1);
                let (shelf, muxer) =
                    (Shelf { block_size: object.block_size, companion, turn }, ScanMuxer::new(&index)?);
                let scan = client.workers().run(move || Scan::plan(&index, shelf, start, velocity)).await??;
                if scan.shots.iter().any(|shot| shot.stored.end > object.size.0) {
                    return Err(cut_short());
                }
                Box::new(Scanned::new(scan, shelf, muxer))
            }
        };
        Ok(Self { position: reel.time(), reel, motion, is_fresh: true, anchor: None })
    }

    /// The route that brings the rest of it.
    pub(super) fn route(&self) -> Route {
        self.reel.route(self.motion.decoder_speed())
    }

    /// When the next output is to be given for it to run `lead` ahead of the decoder, unless that is at once.
    pub(super) fn next_output_at(&self, lead: Duration) -> Option<Instant> {
        let (given, due) = self.anchor?;
        given.checked_add(
            self.motion.decoder_speed().stretch(self.reel.due().saturating_sub(due)).saturating_sub(lead),
        )
    }

    /// Paces what follows from the next output, as after a pause.
    pub(super) fn restart_clock(&mut self) {
        self.anchor = None;
    }

    pub(super) fn output(&mut self, now: Instant) -> Output {
        self.position = self.reel.time();
        self.anchor.get_or_insert((now, self.reel.due()));
        Output { data: self.reel.cut(), time: self.position, begins: std::mem::take(&mut self.is_fresh) }
    }
}
