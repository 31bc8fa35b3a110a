//! `ls`, `stat`, `mkdir`, `mv` and `rm`.

use std::str::FromStr;

use cadmus::Client;
use cadmus::report::EntryReport;
use cadmus_protocol::{Entry, Error, ObjectPath, TimeSpan};

use super::ending::Stop;
use super::output::Align::{Left, Right};
use super::output::{Format, Table, fields, note, or_dash};

/// A path, which is meant as a directory's if it ends in `/`.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) path: ObjectPath,
    pub(super) ends_in_slash: bool,
}

impl FromStr for Target {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Ok(Self { path: text.parse()?, ends_in_slash: text.ends_with('/') })
    }
}

impl Target {
    /// Whether it is meant as a directory, or is one.
    pub(super) async fn is_directory(&self, client: &Client) -> Result<bool, Error> {
        Ok(self.ends_in_slash || find(client, &self.path).await?.is_some_and(|entry| entry.file.is_none()))
    }

    /// Its path. Fails if it ends in `/` and names a file.
    async fn as_meant(&self, client: &Client) -> Result<&ObjectPath, Error> {
        if self.ends_in_slash && client.stat(&self.path).await?.file.is_some() {
            return Err(Error::NotADirectory(self.path.clone()));
        }
        Ok(&self.path)
    }
}

/// The entry at `path`, if there is one.
pub(super) async fn find(client: &Client, path: &ObjectPath) -> Result<Option<Entry>, Error> {
    match client.stat(path).await {
        Err(Error::NotFound(_)) => Ok(None),
        entry => entry.map(Some),
    }
}

/// What a directory holds, or a file by itself.
pub(super) async fn entries_at(client: &Client, path: &ObjectPath) -> Result<Vec<Entry>, Error> {
    let entry = client.stat(path).await?;
    if entry.file.is_some() { Ok(vec![entry]) } else { client.list(path).await }
}

/// All that lies below a directory, each entry after the directory that holds it.
pub(super) async fn entries_below(client: &Client, top: &ObjectPath) -> Result<Vec<Entry>, Error> {
    let mut entries = client.list(top).await?;
    let mut next = 0;
    while let Some(entry) = entries.get(next) {
        next += 1;
        if entry.file.is_none() {
            let children = client.list(&entry.path).await?;
            entries.extend(children);
        }
    }
    Ok(entries)
}

/// Makes sure that there is a directory at `path`.
pub(super) async fn ensure_directory(client: &Client, path: &ObjectPath) -> Result<(), Error> {
    match client.mkdir(path).await {
        Err(Error::AlreadyExists(_)) if client.stat(path).await?.file.is_none() => Ok(()),
        made => made,
    }
}

/// Whether every other path would fail in the same way.
pub(super) fn ends_the_batch(error: &Error) -> bool {
    matches!(error, Error::Unavailable(_) | Error::Forbidden { .. })
}

/// Continues after a path fails, and reports each failure when it happens.
async fn for_each<P>(paths: &[P], change: impl AsyncFn(&P) -> Result<(), Error>) -> anyhow::Result<()> {
    let mut outcome = Ok(());
    for path in paths {
        match change(path).await {
            Ok(()) => {}
            Err(error) if ends_the_batch(&error) => return Err(error.into()),
            Err(error) => {
                note(format_args!("cadmus: {error}"));
                outcome = Err(Stop::Told.into());
            }
        }
    }
    outcome
}

/// The kind of an entry in words. JSON has a field of its own for a recording.
fn kind(report: &EntryReport) -> &str {
    if report.recording { "recording" } else { report.kind }
}

#[derive(clap::Args)]
pub(super) struct List {
    /// The directory, or one file
    #[arg(default_value = "/")]
    path: ObjectPath,
}

impl List {
    pub(super) async fn run(self, client: &Client, format: Format) -> anyhow::Result<()> {
        let entries = entries_at(client, &self.path).await?;
        let reports: Vec<_> = entries.iter().map(EntryReport::from).collect();
        format.print(&reports, || {
            let mut table = Table::new([
                ("KIND", Left),
                ("SIZE", Right),
                ("DURATION", Right),
                ("RATE", Right),
                ("COPIES", Right),
                ("HEALTH", Left),
                ("NAME", Left),
            ]);
            for (entry, report) in entries.iter().zip(&reports) {
                let file = entry.file.as_ref();
                let media = file.and_then(|file| file.media.as_ref());
                table.push([
                    kind(report).to_owned(),
                    or_dash(file.map(|file| file.data.size)),
                    or_dash(media.map(|media| TimeSpan(media.duration))),
                    or_dash(media.map(|media| media.rates.mean)),
                    or_dash(report.copies),
                    or_dash(file.map(|_| entry.health)),
                    format!("{}{}", report.name, if file.is_none() { "/" } else { "" }),
                ]);
            }
            table.to_string()
        })
    }
}

#[derive(clap::Args)]
pub(super) struct Stat {
    /// The file or directory
    path: ObjectPath,
}

impl Stat {
    pub(super) async fn run(self, client: &Client, format: Format) -> anyhow::Result<()> {
        let entry = client.stat(&self.path).await?;
        let report = EntryReport::from(&entry);
        format.print(&report, || {
            let mut lines = vec![("path", entry.path.to_string()), ("kind", kind(&report).to_owned())];
            let Some(file) = &entry.file else { return fields(lines) };
            lines.push(("type", file.content_type.clone()));
            lines.push(("size", format!("{} ({} bytes)", file.data.size, report.size)));
            if let Some(media) = &file.media {
                lines.push(("duration", TimeSpan(media.duration).to_string()));
                lines.push(("rate", format!("{} mean, {} peak", media.rates.mean, media.rates.peak)));
            }
            lines.push(("blocks", format!("{} of {}", file.data.block_count(), file.data.block_size.size())));
            lines.push(("copies", or_dash(report.copies)));
            lines.push(("layout", or_dash(report.layout.as_ref())));
            lines.push(("servers", report.servers.join(", ")));
            lines.push(("health", report.health.clone()));
            fields(lines)
        })
    }
}

#[derive(clap::Args)]
pub(super) struct MakeDirectory {
    /// The new directories
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<ObjectPath>,
    /// Accept a directory that exists already
    #[arg(short, long)]
    parents: bool,
}

impl MakeDirectory {
    pub(super) async fn run(self, client: &Client) -> anyhow::Result<()> {
        for_each(&self.paths, async |path| {
            if self.parents { ensure_directory(client, path).await } else { client.mkdir(path).await }
        })
        .await
    }
}

#[derive(clap::Args)]
pub(super) struct Move {
    /// The file or directory
    from: Target,
    /// Its new path, or a directory to move it into
    to: Target,
}

impl Move {
    pub(super) async fn run(self, client: &Client) -> anyhow::Result<()> {
        let from = self.from.as_meant(client).await?;
        let to = match from.name() {
            Some(name) if self.to.is_directory(client).await? => self.to.path.join(name)?,
            _ => self.to.path,
        };
        Ok(client.rename(from, &to).await?)
    }
}

#[derive(clap::Args)]
pub(super) struct Remove {
    /// The files or directories
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<Target>,
    /// Remove a directory with all that it holds
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
}

impl Remove {
    pub(super) async fn run(self, client: &Client) -> anyhow::Result<()> {
        for_each(&self.paths, async |target| {
            match client.remove(target.as_meant(client).await?, self.recursive).await {
                Err(error @ Error::NotEmpty(_)) => {
                    Err(Error::Invalid(format!("{error}; -r removes it with all that it holds")))
                }
                removed => removed,
            }
        })
        .await
    }
}
