//! `play` of a title that is still being recorded.

use std::io::Write;
use std::time::Duration;

use cadmus::{Client, LivePlayback, LiveStart};
use cadmus_protocol::{Entry, Error, Refusal};
use tokio::time::{Instant, sleep};

use super::sink::OutputSink;

/// How often a viewer who waits for a slot asks again.
const QUEUE_POLL: Duration = Duration::from_millis(500);

/// An admitted stream, whose report is written however it ends.
pub(super) struct LiveViewing {
    playback: LivePlayback,
    pub(super) reports: Vec<Box<dyn Write>>,
}

impl LiveViewing {
    pub(super) async fn admit(
        client: &Client,
        entry: &Entry,
        start: LiveStart,
        wait: Duration,
    ) -> cadmus::Result<Self> {
        let asked = Instant::now();
        loop {
            match client.play_live(entry, start).await {
                Err(Error::Refused(Refusal { retry_after: Some(_), .. })) if asked.elapsed() < wait => {
                    sleep(QUEUE_POLL).await;
                }
                outcome => return outcome.map(|playback| Self { playback, reports: Vec::new() }),
            }
        }
    }

    /// Shows the recording until it ends.
    pub(super) async fn show(mut self, mut sink: OutputSink) -> anyhow::Result<()> {
        while let Some(bytes) = self.playback.next().await? {
            sink.show(&bytes).await?;
        }
        drop(self);
        sink.finish().await
    }
}

impl Drop for LiveViewing {
    fn drop(&mut self) {
        let report = serde_json::to_string_pretty(&self.playback.report()).unwrap_or_default();
        // The command is ending, so there is nowhere to report a failed write.
        self.reports.iter_mut().for_each(|output| drop(writeln!(output, "{report}")));
    }
}
