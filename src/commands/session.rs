//! What the client commands share: finding the cluster, and leaving it tidily however they end.

use std::path::PathBuf;

use cadmus::Client;
use cadmus::config::ClientFile;

use super::ending::Stop;
use super::output::Format;
use super::signals::Signals;

#[derive(clap::Args)]
#[command(next_help_heading = "Options of the client commands")]
pub(super) struct Session {
    /// The cluster's client.toml [default: $CADMUS_CONFIG, ./cadmus-data/client.toml, then your config folder]
    #[arg(short = 'c', long = "config", value_name = "FILE", global = true)]
    client_file: Option<PathBuf>,
    /// Report in JSON
    #[arg(long, global = true)]
    json: bool,
}

impl Session {
    pub(super) fn format(&self) -> Format {
        if self.json { Format::Json } else { Format::Text }
    }

    pub(super) fn client_file(&self) -> anyhow::Result<ClientFile> {
        Ok(ClientFile::find(self.client_file.as_deref())?)
    }

    /// Runs `command` on the cluster. A signal drops it, which gives up its drafts, streams and temporary files.
    pub(super) async fn run(
        &self,
        command: impl AsyncFnOnce(&Client) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let client = Client::connect(self.client_file()?.client).await?;
        let mut signals = Signals::catch()?;
        let result = tokio::select! {
            biased;
            signal = signals.next() => Err(Stop::Signal(signal).into()),
            result = command(&client) => result,
        };
        client.close().await;
        result
    }
}
