//! `play` of a title that is still being recorded.

use std::io::Write;

use cadmus::{Client, LivePlayback, LiveStart};
use cadmus_protocol::Entry;

use super::sink::OutputSink;

/// An admitted stream, whose report is written however it ends.
pub(super) struct LiveViewing {
    playback: LivePlayback,
    pub(super) reports: Vec<Box<dyn Write>>,
}

impl LiveViewing {
    pub(super) async fn admit(client: &Client, entry: &Entry, start: LiveStart) -> cadmus::Result<Self> {
        Ok(Self { playback: client.play_live(entry, start).await?, reports: Vec::new() })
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
