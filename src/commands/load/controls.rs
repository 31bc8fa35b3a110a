//! The play controls that `load --seek-every` uses, and how long each takes to give data.

use std::time::Duration;

use cadmus::{Client, Playback};
use cadmus_protocol::{Entry, Error, Result};
use tokio::time::{Instant, sleep, timeout_at};

/// How long a pause lasts, unless controls come more often.
const PAUSE: Duration = Duration::from_secs(1);
/// How much of the title a seek leaves beyond what is played before the next, since a stream runs ahead.
const SPARE: Duration = Duration::from_secs(15);

/// What came of one stream's controls.
#[derive(Default)]
pub(super) struct Latencies {
    pub(super) seeks: Vec<Duration>,
    pub(super) resumes: Vec<Duration>,
    pub(super) refused: u64,
}

impl Latencies {
    /// Plays to the end, with a seek and a pause in turn after each `period`.
    pub(super) async fn measure(
        &mut self,
        client: &Client,
        title: &Entry,
        playback: &mut Playback,
        period: Duration,
    ) -> Result<()> {
        // Streams that started together are kept out of step.
        let mut wait = period.mul_f64(client.runtime().random() as f64 / u64::MAX as f64);
        for seeks in [true, false].into_iter().cycle() {
            let Some(until) = Instant::now().checked_add(std::mem::replace(&mut wait, period)) else { break };
            if let Ok(ended) = timeout_at(until, play_out(playback)).await {
                return ended;
            }
            let (asked, outcome, latencies) = if seeks {
                let offset =
                    random_offset(client, title, period.saturating_mul(2).saturating_add(SPARE)).await?;
                (Instant::now(), playback.seek(offset).await, &mut self.seeks)
            } else {
                playback.pause().await?;
                sleep(PAUSE.min(period)).await;
                (Instant::now(), playback.resume().await, &mut self.resumes)
            };
            match outcome {
                Ok(()) => latencies.extend(playback.next().await?.map(|_| asked.elapsed())),
                Err(Error::Refused(_)) => self.refused += 1,
                Err(error) => return Err(error),
            }
        }
        play_out(playback).await
    }
}

pub(super) async fn play_out(playback: &mut Playback) -> Result<()> {
    while playback.next().await?.is_some() {}
    Ok(())
}

/// A place from which `needed` is left to play, or else the start.
pub(super) async fn random_offset(client: &Client, title: &Entry, needed: Duration) -> Result<u64> {
    let Some((file, media)) = title.file.as_ref().and_then(|file| Some((file, file.media.as_ref()?))) else {
        return Ok(0);
    };
    let latest = media.duration.saturating_sub(needed);
    let time = latest.mul_f64(client.runtime().random() as f64 / u64::MAX as f64);
    Ok(file.data.span(client.timetable(file).await?.block_at(time)).start)
}
