//! `put`.

mod folder;
pub(super) mod messages;
mod stale;
mod update;

use std::fs::Metadata;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use cadmus::report::EntryReport;
use cadmus::{Client, PutOptions};
use cadmus_protocol::{Arrangement, BitRate, ByteSize, Copies, Entry, Striping};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use self::folder::FolderImport;
use self::messages::{summary, warn, warn_of_unapplied, with_force_hint};
use self::stale::Stale;
use self::update::{OnChange, Update, unapplied, update};
use super::ending::Stop;
use super::meter::Meter;
use super::names::Target;
use super::output::Format;
use super::unused;
use super::walk::{LeaveOut, Walk, inside};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A file, a folder, or - for standard input
    source: PathBuf,
    /// Where to store it. If this ends in /, or is a directory and the source a file, it goes inside under its own
    /// name
    #[arg(default_value = "/")]
    path: Target,
    /// Declare the bytes a constant-rate stream, such as 4Mbit
    #[arg(long)]
    rate: Option<BitRate>,
    #[command(flatten)]
    storing: StorageOptions,
    /// Also store the key frames side by side, so that fast forward and rewind show more of them
    #[arg(long, conflicts_with = "rate")]
    key_frames: bool,
    /// Also take the files and folders in a folder whose names begin with a dot
    #[arg(long)]
    hidden: bool,
    /// Replace a file that has the name
    #[arg(short, long)]
    force: bool,
    /// Replace the stored files whose bytes differ from their source, and leave the others
    #[arg(long)]
    sync: bool,
    /// Also remove what the folder no longer has. An empty or unreadable folder is refused
    #[arg(long, requires = "sync")]
    delete: bool,
}

/// The options of `put` that `plan capacity` takes too.
#[derive(clap::Args)]
pub(super) struct StorageOptions {
    /// How many times to store each block [default: 2 where there are two nodes or disks]
    #[arg(long, value_parser = PossibleValuesParser::new(["1", "2"]).map(copies))]
    pub(super) copies: Option<Copies>,
    /// How blocks go round the disks: cyclic, staggered, or strided:WIDTH[:STRIDE] to split each cycle's data
    #[arg(long, default_value = "cyclic")]
    layout: Striping,
    /// Make each block play for this many cycles, so that streams fall into as many sorting sets
    #[arg(long, value_name = "N", default_value = "1")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=i64::from(Arrangement::MAX_SETS)))]
    sets: u8,
}

impl StorageOptions {
    pub(super) fn arrangement(&self) -> Arrangement {
        Arrangement { striping: self.layout, sets: self.sets }
    }
}

pub(super) fn copies(count: String) -> Copies {
    if count == "1" { Copies::One } else { Copies::Two }
}

pub(super) async fn run(client: &Client, args: Args, format: Format) -> anyhow::Result<()> {
    let source = &args.source;
    let metadata = (source.as_os_str() != "-").then(|| source.metadata()).transpose();
    let metadata = metadata.with_context(|| format!("cannot read {}", source.display()))?;
    if metadata.as_ref().is_some_and(Metadata::is_dir) {
        return args.put_folder(client, format).await;
    }
    let size = metadata.filter(Metadata::is_file).map(|metadata| ByteSize(metadata.len()));
    if args.delete {
        bail!(Stop::Usage("--delete takes a folder"));
    } else if args.sync && size.is_none() {
        bail!(Stop::Usage("--sync takes a file or a folder, since a stream cannot be read twice"));
    }
    let outcome = args.put_one(client, size).await?;
    if args.hidden {
        unused::warn("--hidden", "on one file");
    }
    match outcome {
        Update::Added(imported) | Update::Replaced(imported) => {
            warn(&imported);
            args.warn_if_plain(&imported.entry);
            format.print(&EntryReport::from(&imported.entry), || summary(&imported.entry))
        }
        Update::Unchanged(entry) => {
            warn_of_unapplied(unapplied(&entry, &args.options()));
            format.print(&EntryReport::from(&entry), || format!("{} is already there", entry.path))
        }
    }
}

impl Args {
    fn options(&self) -> PutOptions {
        PutOptions {
            rate: self.rate,
            copies: self.storing.copies,
            arrangement: self.storing.arrangement(),
            key_frames: self.key_frames,
            replace: self.force,
            ..PutOptions::default()
        }
    }

    /// Imports standard input, or a file whose `size` is known if it is a regular one.
    async fn put_one(&self, client: &Client, size: Option<ByteSize>) -> anyhow::Result<Update> {
        let Self { source, path: target, .. } = self;
        let meter = Meter::new(size);
        let options = PutOptions { progress: Some(meter.follow()), ..self.options() };
        if source.as_os_str() == "-" {
            if target.ends_in_slash {
                bail!(Stop::Usage("standard input has no name, so give a path to store it at"));
            }
            return client
                .put_reader(tokio::io::stdin(), &target.path, options)
                .await
                .map(Update::Added)
                .map_err(with_force_hint);
        }
        let path = if target.is_directory(client).await? {
            inside(&target.path, source)?
        } else {
            target.path.clone()
        };
        let outcome = match self.sync {
            true => update(client, source, &path, options, OnChange::Replace).await,
            false => client.put_file(source, &path, options).await.map(Update::Added),
        };
        outcome.map_err(with_force_hint)
    }

    async fn put_folder(&self, client: &Client, format: Format) -> anyhow::Result<()> {
        let Self { source, path: target, .. } = self;
        // Whether the path exists does not matter, so that a second run fills the same directory.
        let top = if target.ends_in_slash { inside(&target.path, source)? } else { target.path.clone() };
        if self.delete && top.is_root() {
            bail!(Stop::Usage("--delete would remove the rest of the library; give a directory below /"));
        }
        let leave_out = LeaveOut { hidden: !self.hidden, folders: &[] };
        let list = {
            let source = source.clone();
            let top = top.clone();
            move || Walk::of(&source, top, leave_out)
        };
        // A large tree takes long to list, and a signal must be heard meanwhile.
        let walk = tokio::task::spawn_blocking(list).await??;
        let mut stale = Stale::default();
        if self.delete {
            check_whole(source, &walk)?;
            stale = Stale::find(client, &top, &walk, leave_out.hidden).await?;
        }
        let on_change = if self.sync { OnChange::Replace } else { OnChange::Fail };
        FolderImport::new(client, format).run(&walk, stale, self.options(), on_change).await
    }

    fn warn_if_plain(&self, entry: &Entry) {
        let is_plain = entry.file.as_ref().is_some_and(|file| file.media.is_none());
        for (option, is_given) in [("--key-frames", self.key_frames), ("--sets", self.storing.sets > 1)] {
            if is_given && is_plain {
                unused::warn(option, "on a plain file");
            }
        }
    }
}

/// Refuses `--delete` for an empty or unreadable source, since an unmounted disk looks as if every file was deleted.
fn check_whole(source: &Path, walk: &Walk) -> anyhow::Result<()> {
    if let Some((local, cause)) = walk.failed.first() {
        bail!("--delete is refused, and nothing was changed: cannot read {}: {cause:#}", local.display());
    }
    ensure!(
        walk.items.iter().any(|item| item.size.is_some()),
        "--delete is refused, since {} is empty of files to store; `cadmus rm -r` removes a directory",
        source.display()
    );
    Ok(())
}
