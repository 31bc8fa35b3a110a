//! `check`, `checkpoint` and `recover`.

use std::cell::Cell;

use anyhow::ensure;
use cadmus::Client;
use cadmus::repair::{self, Recovery};
use cadmus_protocol::{ByteSize, ObjectPath, TimeSpan};
use serde_json::json;

use super::meter::Meter;
use super::output::{Format, counted};

#[derive(clap::Args)]
pub(super) struct Check {
    /// A file, or a directory for all the files below it
    #[arg(default_value = "/")]
    path: ObjectPath,
}

impl Check {
    pub(super) async fn run(self, client: &Client, format: Format) -> anyhow::Result<()> {
        let meter = Meter::new(None);
        let read = Cell::new(ByteSize(0));
        let show = meter.follow();
        let progress = |size| {
            read.set(read.get() + size);
            show(read.get());
        };
        let findings = repair::check(client, &self.path, progress).await?;
        drop(meter);
        format.print(&findings, || {
            let problems =
                findings.problems.iter().map(|problem| format!("{}: {}\n", problem.path, problem.cause));
            let files = counted(findings.files, "file");
            let blocks = counted(findings.blocks, "block");
            format!(
                "{}checked {files}, read {blocks} and rewrote {}",
                problems.collect::<String>(),
                findings.rewritten_blocks
            )
        })?;
        ensure!(
            findings.problems.is_empty(),
            "{} could not be made whole",
            counted(findings.problems.len() as u64, "file")
        );
        Ok(())
    }
}

pub(super) async fn checkpoint(client: &Client, format: Format) -> anyhow::Result<()> {
    let files = repair::write_checkpoint(client).await?;
    format.print(&json!({ "files": files }), || format!("wrote a checkpoint of {}", counted(files, "file")))
}

#[derive(clap::Args)]
pub(super) struct Recover {
    /// Go on although some disks, or the checkpoint, are out of reach
    #[arg(long)]
    partial: bool,
}

impl Recover {
    pub(super) async fn run(self, client: &Client, format: Format) -> anyhow::Result<()> {
        let recovery = repair::recover(client, self.partial).await?;
        format.print(&recovery, || {
            let Recovery { checkpoint_time, restored, found, damaged, absent, .. } = &recovery;
            let age = checkpoint_time.map(|time| {
                std::time::Duration::from_secs(client.runtime().wall_time().0.saturating_sub(time))
            });
            let mut lines = Vec::from_iter(age.map(|age| {
                format!("restored {} from a checkpoint {} old", counted(*restored, "file"), TimeSpan(age))
            }));
            lines.extend((*found > 0).then(|| format!("put {} under /lost+found", counted(*found, "file"))));
            lines.extend(damaged.iter().map(|path| format!("{path} has blocks with no copy")));
            lines.extend(
                (!absent.is_empty())
                    .then(|| format!("run this again if {} can be brought back", absent.join(", "))),
            );
            if lines.is_empty() {
                "the disks hold no file that the catalog lacks".to_owned()
            } else {
                lines.join("\n")
            }
        })
    }
}
