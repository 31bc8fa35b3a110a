//! Importing a folder, in a way that can be run again to finish it or to bring it up to date.

use std::collections::BTreeSet;
use std::fmt::Display;

use anyhow::bail;
use cadmus::report::EntryReport;
use cadmus::{Client, Imported, PutOptions};
use cadmus_protocol::{Error, ObjectPath};
use futures_util::{StreamExt, stream};
use serde::Serialize;

use super::messages::{summary, warn, warn_of_unapplied, with_force_hint};
use super::stale::Stale;
use super::update::{OnChange, Update, unapplied, update};
use crate::commands::ending::one_line;
use crate::commands::meter::Meter;
use crate::commands::names::{ends_the_batch, ensure_directory};
use crate::commands::output::{Format, counted, note, print};
use crate::commands::walk::{Walk, WalkEntry};

/// Small files spend most of their time waiting for syncs, which overlap well.
const AT_ONCE: usize = 4;

#[derive(Default, Serialize)]
struct Report {
    stored: Vec<EntryReport>,
    /// The paths, among those stored, that had a file before.
    replaced: Vec<String>,
    /// The paths that already had a file with the same bytes.
    skipped: Vec<String>,
    deleted: Vec<String>,
    failed: Vec<Failure>,
}

#[derive(Serialize)]
struct Failure {
    source: String,
    error: String,
}

impl Failure {
    fn new(source: impl Display, error: &anyhow::Error) -> Self {
        Self { source: source.to_string(), error: one_line(error) }
    }
}

/// One run of `put` on a folder.
pub(super) struct FolderImport<'a> {
    client: &'a Client,
    format: Format,
    report: Report,
}

impl<'a> FolderImport<'a> {
    pub(super) fn new(client: &'a Client, format: Format) -> Self {
        Self { client, format, report: Report::default() }
    }

    /// Stores what `walk` found and removes what is `stale`.
    pub(super) async fn run(
        mut self,
        walk: &Walk,
        stale: Stale,
        options: PutOptions,
        on_change: OnChange,
    ) -> anyhow::Result<()> {
        if let Some(first) = walk.hidden.first() {
            let count = counted(walk.hidden.len() as u64, "hidden name");
            note(format_args!("leaving out {count}, such as {}; --hidden takes them", first.display()));
        }
        self.report
            .failed
            .extend(walk.failed.iter().map(|(source, error)| Failure::new(source.display(), error)));
        self.delete(&stale.in_the_way).await?;
        self.store(&walk.items, options, on_change).await?;
        self.delete(&stale.gone).await?;
        self.conclude()
    }

    async fn store(
        &mut self,
        items: &[WalkEntry],
        options: PutOptions,
        on_change: OnChange,
    ) -> anyhow::Result<()> {
        let client = self.client;
        let meter = Meter::new(Some(items.iter().filter_map(|item| item.size).sum()));
        let mut unused_options = BTreeSet::new();
        let mut outcomes = stream::iter(items)
            .map(async |item| {
                let options = PutOptions { progress: Some(meter.follow()), ..options.clone() };
                let outcome = match item.size {
                    Some(_) => update(client, &item.local, &item.path, options, on_change).await.map(Some),
                    None => ensure_directory(client, &item.path).await.map(|()| None),
                };
                (item, outcome)
            })
            .buffer_unordered(AT_ONCE);
        while let Some((item, outcome)) = outcomes.next().await {
            if !matches!(outcome, Ok(Some(Update::Added(_) | Update::Replaced(_)))) {
                meter.leave_out(item.size.unwrap_or_default());
            }
            match outcome {
                Ok(Some(Update::Added(imported))) => meter.aside(|| self.note_stored(&imported)),
                Ok(Some(Update::Replaced(imported))) => {
                    self.report.replaced.push(item.path.as_str().to_owned());
                    meter.aside(|| self.note_stored(&imported));
                }
                Ok(Some(Update::Unchanged(entry))) => {
                    unused_options.extend(unapplied(&entry, &options));
                    self.report.skipped.push(item.path.as_str().to_owned());
                }
                Ok(None) => {}
                Err(error) if ends_the_batch(&error) => return Err(error.into()),
                Err(error) => {
                    self.report.failed.push(Failure::new(item.local.display(), &with_force_hint(error)))
                }
            }
        }
        meter.aside(|| warn_of_unapplied(unused_options));
        Ok(())
    }

    fn note_stored(&mut self, imported: &Imported) {
        warn(imported);
        self.tell(&summary(&imported.entry));
        self.report.stored.push(EntryReport::from(&imported.entry));
    }

    /// Removes nothing once anything has failed: the source may have renamed a file whose new name was not stored.
    async fn delete(&mut self, paths: &[ObjectPath]) -> anyhow::Result<()> {
        if !paths.is_empty() && !self.report.failed.is_empty() {
            note(format_args!(
                "not deleting {}, since not all was stored",
                counted(paths.len() as u64, "name")
            ));
            return Ok(());
        }
        for path in paths {
            match self.client.remove(path, false).await {
                Ok(()) => {
                    self.tell(&format!("deleted {path}"));
                    self.report.deleted.push(path.as_str().to_owned());
                }
                // Someone else has removed it, or has put something into it, since it was listed.
                Err(Error::NotFound(_) | Error::NotEmpty(_)) => {}
                Err(error) => return Err(anyhow::Error::from(error).context(format!("cannot delete {path}"))),
            }
        }
        Ok(())
    }

    fn tell(&self, line: &str) {
        if self.format == Format::Text {
            // A closed pipe is ignored. Stopping for it would exit with status 0 and work still to do.
            let _ = print(line);
        }
    }

    fn conclude(self) -> anyhow::Result<()> {
        let Report { stored, replaced, skipped, deleted, failed } = &self.report;
        let files = |count: usize| counted(count as u64, "file");
        let printed = self.format.print(&self.report, || {
            let counts = [(replaced, "of them replaced"), (skipped, "already there"), (deleted, "deleted")];
            let counts = counts.iter().filter(|(paths, _)| !paths.is_empty());
            let counts: String = counts.map(|(paths, what)| format!("; {} {what}", paths.len())).collect();
            format!("stored {}{counts}", files(stored.len()))
        });
        for Failure { source, error } in failed {
            note(format_args!("failed: {source}: {error}"));
        }
        if !failed.is_empty() {
            bail!("{} could not be stored; a further run skips those that are there", files(failed.len()));
        }
        printed
    }
}
