//! Where a played title goes: a file, standard output or a player's window.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, bail};
use cadmus_protocol::{ByteSize, ObjectPath, Speed};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::process::{Child, Command};

use crate::commands::ending::Stop;
use crate::commands::output::{raw_stdout, write_error};

pub(super) struct OutputSink {
    name: String,
    output: Box<dyn AsyncWrite + Unpin>,
    written: ByteSize,
    player: Option<Child>,
}

impl OutputSink {
    fn new(name: String, output: impl AsyncWrite + Unpin + 'static) -> Self {
        Self { name, output: Box::new(output), written: ByteSize(0), player: None }
    }

    pub(super) fn stdout() -> anyhow::Result<Self> {
        Ok(Self::new("the output".to_owned(), raw_stdout()?))
    }

    /// The file grows as the title plays, so that something can follow it.
    pub(super) async fn file(path: &Path) -> anyhow::Result<Self> {
        let file = tokio::fs::File::create(path).await.map_err(|error| write_error(path.display(), error))?;
        Ok(Self::new(path.display().to_string(), file))
    }

    /// Writes `bytes`, and returns how much has been written in all.
    pub(super) async fn show(&mut self, bytes: &[u8]) -> anyhow::Result<ByteSize> {
        // Tokio writes files in the background. Without the flush, a closed pipe would be reported a block late.
        let written = async { self.output.write_all(bytes).await.and(self.output.flush().await) };
        if let Err(error) = written.await {
            let error = write_error(&self.name, error);
            if error.is::<Stop>() {
                await_player(self.player.take(), &self.name).await?;
            }
            return Err(error);
        }
        self.written += ByteSize(bytes.len() as u64);
        Ok(self.written)
    }

    /// Closes the output, and lets a player play out what it holds.
    pub(super) async fn finish(self) -> anyhow::Result<()> {
        drop(self.output);
        await_player(self.player, &self.name).await
    }
}

async fn await_player(player: Option<Child>, name: &str) -> anyhow::Result<()> {
    let Some(mut player) = player else { return Ok(()) };
    let status = player.wait().await?;
    if !status.success() {
        bail!("{name} failed ({status})");
    }
    Ok(())
}

/// A program that plays what comes on its standard input.
pub(super) enum ExternalPlayer {
    Mpv(PathBuf),
    Ffplay(PathBuf),
}

impl ExternalPlayer {
    pub(super) fn find() -> anyhow::Result<Self> {
        let search = std::env::var_os("PATH").unwrap_or_default();
        let find =
            |name| std::env::split_paths(&search).map(|folder| folder.join(name)).find(|file| file.is_file());
        let player = find("mpv").map(Self::Mpv).or_else(|| find("ffplay").map(Self::Ffplay));
        player.context("neither mpv nor ffplay is installed; give -o FILE, or pipe the output to a player")
    }

    pub(super) fn start(self, title: &ObjectPath, speed: Speed) -> anyhow::Result<OutputSink> {
        let factor = f64::from(u32::from(speed)) / 1000.0;
        let (Self::Mpv(program) | Self::Ffplay(program)) = &self;
        let mut command = Command::new(program);
        match self {
            Self::Mpv(_) => {
                command.arg(format!("--force-media-title={title}")).arg(format!("--speed={factor}"))
            }
            Self::Ffplay(_) => {
                if speed != Speed::NORMAL {
                    // One atempo filter can at most halve the speed, so four are chained.
                    let tempo = vec![format!("atempo={}", factor.powf(0.25).max(0.5)); 4].join(",");
                    command.args(["-vf", &format!("setpts=PTS/{factor}"), "-af", &tempo]);
                }
                command.args(["-autoexit", "-loglevel", "error", "-window_title", &title.to_string()])
            }
        };
        let name = program.display().to_string();
        let started = command.arg("-").stdin(Stdio::piped()).kill_on_drop(true).spawn();
        let mut player = started.with_context(|| format!("cannot start {name}"))?;
        let input = player.stdin.take().context("the player has no input")?;
        Ok(OutputSink { player: Some(player), ..OutputSink::new(name, input) })
    }
}
