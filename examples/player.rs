//! Plays a title to standard output, from a plain Tokio program.
//!
//! ```sh
//! cargo run --example player -- cadmus-data/client.toml /sample.mp4 | mpv -
//! ```

use std::path::Path;

use anyhow::{Context, bail};
use cadmus::config::ClientFile;
use cadmus::{Client, PlayOptions};
use tokio::io::AsyncWriteExt;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [config, path] = arguments.as_slice() else { bail!("usage: player CLIENT.toml PATH") };

    let client = Client::connect(ClientFile::load(Path::new(config))?.client).await?;
    // Either the cluster promises every block on time, or this fails at once and says what it lacks.
    let mut playback = client.play(&path.parse()?, PlayOptions::default()).await?;

    let mut output = tokio::io::stdout();
    while let Some(bytes) = playback.next().await? {
        output.write_all(&bytes).await.context("the decoder has gone")?;
    }
    output.flush().await?;

    let report = playback.report();
    eprintln!("{} blocks, {} late", report.blocks, report.late_blocks);
    playback.close().await;
    client.close().await;
    Ok(())
}
