//! `put`.

mod folder;

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use cadmus::report::EntryReport;
use cadmus::{Client, Imported, PutOptions};
use cadmus_protocol::{Arrangement, BitRate, ByteSize, Copies, Entry, Error, Striping, TimeSpan};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::ending::Stop;
use super::meter::Meter;
use super::names::Target;
use super::output::{Format, note};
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
    storing: Storing,
    /// Also store the key frames side by side, so that fast forward and rewind show more of them
    #[arg(long, conflicts_with = "rate")]
    key_frames: bool,
    /// Also take the files and folders in a folder whose names begin with a dot
    #[arg(long)]
    hidden: bool,
    /// Replace a file that has the name
    #[arg(short, long)]
    force: bool,
}

/// The options of `put` that `plan capacity` takes too.
#[derive(clap::Args)]
pub(super) struct Storing {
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

impl Storing {
    pub(super) fn arrangement(&self) -> Arrangement {
        Arrangement { striping: self.layout, sets: self.sets }
    }
}

pub(super) fn copies(count: String) -> Copies {
    if count == "1" { Copies::One } else { Copies::Two }
}

pub(super) async fn run(client: &Client, args: Args, format: Format) -> anyhow::Result<()> {
    let Args { source, path: target, rate, storing, key_frames, hidden, force } = args;
    let (copies, arrangement) = (storing.copies, storing.arrangement());
    let mut options =
        PutOptions { rate, copies, arrangement, key_frames, replace: force, ..PutOptions::default() };
    let imported = if source.as_os_str() == "-" {
        if target.ends_in_slash {
            bail!(Stop::Usage("standard input has no name, so give a path to store it at"));
        }
        let meter = Meter::new(None);
        options.progress = Some(meter.follow());
        client.put_reader(tokio::io::stdin(), &target.path, options).await
    } else {
        let metadata = source.metadata().with_context(|| format!("cannot read {}", source.display()))?;
        if metadata.is_dir() {
            // Whether the path exists does not matter, so that a second run fills the same directory.
            let path = if target.ends_in_slash { inside(&target.path, &source)? } else { target.path };
            // A large tree takes long to list, and a signal must be heard meanwhile.
            let list = move || Walk::of(&source, path, LeaveOut { hidden: !hidden, folders: &[] });
            let walk = tokio::task::spawn_blocking(list).await??;
            return folder::import(client, walk, options, format).await;
        }
        let path =
            if target.is_directory(client).await? { inside(&target.path, &source)? } else { target.path };
        let meter = Meter::new(metadata.is_file().then_some(ByteSize(metadata.len())));
        options.progress = Some(meter.follow());
        client.put_file(&source, &path, options).await
    };
    let imported = imported.map_err(advise)?;
    warn(&imported);
    let is_plain = imported.entry.file.as_ref().is_some_and(|file| file.media.is_none());
    for (option, is_unused, case) in [
        ("--hidden", hidden, "on one file"),
        ("--key-frames", key_frames && is_plain, "on a plain file"),
        ("--sets", arrangement.sets > 1 && is_plain, "on a plain file"),
    ] {
        if is_unused {
            unused::warn(option, case);
        }
    }
    format.print(&EntryReport::from(&imported.entry), || summary(&imported.entry))
}

pub(super) fn advise(error: Error) -> anyhow::Error {
    match error {
        Error::AlreadyExists(_) => anyhow!("{error}; --force replaces it"),
        _ => error.into(),
    }
}

fn warn(Imported { entry, warnings, .. }: &Imported) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {}: {warning}", entry.path)));
}

pub(super) fn summary(entry: &Entry) -> String {
    let Some(file) = &entry.file else { return entry.path.to_string() };
    let kind = match &file.media {
        Some(media) => format!("{} at {}", TimeSpan(media.duration), media.rates.mean),
        None => "plain file".to_owned(),
    };
    let copies = match file.data.layout.copies() {
        Copies::One => "one copy",
        Copies::Two => "two copies",
    };
    format!("stored {}: {}, {kind}, {copies}", entry.path, file.data.size)
}
