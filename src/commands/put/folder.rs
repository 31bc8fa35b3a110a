//! Importing a folder, in a way that can be run again to finish.

use std::path::Path;

use anyhow::bail;
use cadmus::report::EntryReport;
use cadmus::{Client, Imported, PutOptions};
use cadmus_protocol::Error;
use futures_util::{StreamExt, stream};
use serde::Serialize;

use super::{advise, summary, warn};
use crate::commands::ending::one_line;
use crate::commands::meter::Meter;
use crate::commands::names::{ends_the_batch, ensure_directory, find};
use crate::commands::output::{Format, counted, note, print};
use crate::commands::walk::{Item, Walk};

/// Small files spend most of their time waiting for syncs, which overlap well.
const AT_ONCE: usize = 4;

#[derive(Default, Serialize)]
struct Report {
    stored: Vec<EntryReport>,
    /// The paths that already had a file of the same size.
    skipped: Vec<String>,
    failed: Vec<Failure>,
}

#[derive(Serialize)]
struct Failure {
    source: String,
    error: String,
}

impl Failure {
    fn new(source: &Path, error: &anyhow::Error) -> Self {
        Self { source: source.display().to_string(), error: one_line(error) }
    }
}

enum Outcome {
    Stored(Box<Imported>),
    Skipped,
    Directory,
}

pub(super) async fn import(
    client: &Client,
    walk: Walk,
    options: PutOptions,
    format: Format,
) -> anyhow::Result<()> {
    if let Some(first) = walk.hidden.first() {
        let count = counted(walk.hidden.len() as u64, "hidden name");
        note(format_args!("leaving out {count}, such as {}; --hidden takes them", first.display()));
    }
    let failed = walk.failed.iter().map(|(source, error)| Failure::new(source, error)).collect();
    let mut report = Report { failed, ..Report::default() };
    let meter = Meter::new(Some(walk.items.iter().filter_map(|item| item.size).sum()));
    let mut outcomes = stream::iter(&walk.items)
        .map(async |item| {
            let options = PutOptions { progress: Some(meter.follow()), ..options.clone() };
            (item, import_item(client, item, options).await)
        })
        .buffer_unordered(AT_ONCE);
    while let Some((item, outcome)) = outcomes.next().await {
        match outcome {
            Ok(Outcome::Stored(imported)) => {
                meter.aside(|| warn(&imported));
                if format == Format::Text {
                    // Ending for want of a reader would give status 0 with files still to store.
                    let _ = meter.aside(|| print(&summary(&imported.entry)));
                }
                report.stored.push(EntryReport::from(&imported.entry));
                continue;
            }
            Ok(Outcome::Skipped) => report.skipped.push(item.path.as_str().to_owned()),
            Ok(Outcome::Directory) => {}
            Err(error) if ends_the_batch(&error) => return Err(error.into()),
            Err(error) => report.failed.push(Failure::new(&item.local, &advise(error))),
        }
        meter.leave_out(item.size.unwrap_or_default());
    }
    drop(outcomes);
    drop(meter);
    conclude(&report, format)
}

async fn import_item(client: &Client, item: &Item, options: PutOptions) -> Result<Outcome, Error> {
    let Some(size) = item.size else {
        return ensure_directory(client, &item.path).await.map(|()| Outcome::Directory);
    };
    if !options.replace
        && let Some(file) = find(client, &item.path).await?.and_then(|entry| entry.file)
        && file.data.size == size
    {
        return Ok(Outcome::Skipped);
    }
    Ok(Outcome::Stored(Box::new(client.put_file(&item.local, &item.path, options).await?)))
}

fn conclude(report: &Report, format: Format) -> anyhow::Result<()> {
    let files = |count: usize| counted(count as u64, "file");
    let printed = format.print(report, || match report.skipped.len() {
        0 => format!("stored {}", files(report.stored.len())),
        skipped => format!("stored {}; {skipped} already there", files(report.stored.len())),
    });
    for Failure { source, error } in &report.failed {
        note(format_args!("failed: {source}: {error}"));
    }
    if !report.failed.is_empty() {
        bail!(
            "{} could not be stored; the same command takes up what is missing",
            files(report.failed.len())
        );
    }
    printed
}
