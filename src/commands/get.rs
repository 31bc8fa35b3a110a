//! `get`.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use cadmus::{Client, CopyError};
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{Entry, Error, ObjectPath};
use tempfile::TempPath;

use super::ending::{Stop, one_line};
use super::meter::Meter;
use super::names::entries_below;
use super::output::{note, raw_stdout, write_error};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The stored file or directory
    path: ObjectPath,
    /// A file, a folder, or - for standard output. A file appears, or is replaced, only once it is whole. A
    /// directory becomes this folder, or goes inside it under its own name if this is . or ends in /
    #[arg(default_value = ".", value_name = "DEST")]
    destination: PathBuf,
}

pub(super) async fn run(client: &Client, Args { path, mut destination }: Args) -> anyhow::Result<()> {
    let entry = client.stat(&path).await?;
    let ends_in_slash = destination.as_os_str().as_encoded_bytes().ends_with(b"/");
    let is_stdout = destination.as_os_str() == "-";
    let Some(file) = &entry.file else {
        if is_stdout {
            return Err(Error::IsADirectory(path).into());
        }
        // As for `put`, whether the folder exists does not matter, so that a second run fills the same one.
        if ends_in_slash || destination.file_name().is_none() {
            destination.extend(path.name());
        }
        return copy_directory(client, &path, &destination).await;
    };
    if !is_stdout && (ends_in_slash || destination.is_dir()) {
        destination.extend(path.name());
    }
    let meter = Meter::new(Some(file.data.size));
    copy_file(client, &entry, (!is_stdout).then_some(&destination), &meter).await
}

/// Continues after a file fails, and reports each failure when it happens.
async fn copy_directory(client: &Client, top: &ObjectPath, folder: &Path) -> anyhow::Result<()> {
    let make =
        |folder: &Path| fs::create_dir_all(folder).map_err(|error| write_error(folder.display(), error));
    let entries = entries_below(client, top).await?;
    make(folder)?;
    let meter =
        Meter::new(Some(entries.iter().flat_map(|entry| &entry.file).map(|file| file.data.size).sum()));
    let mut outcome = Ok(());
    for entry in &entries {
        // No stored name is `..` or has a slash, so only a link could lead out of the folder.
        let local = folder.join(PathBuf::from_iter(entry.path.names().skip(top.names().count())));
        let copied = match (check_ordinary(&local, folder), &entry.file) {
            (Err(error), _) => Err(error),
            (Ok(()), Some(_)) => copy_file(client, entry, Some(&local), &meter).await,
            (Ok(()), None) => make(&local),
        };
        if let Err(error) = copied {
            meter.aside(|| note(format_args!("cadmus: {}", one_line(&error))));
            outcome = Err(Stop::Told.into());
        }
    }
    outcome
}

/// Refuses a path that passes through a link, or names a pipe or a device, below `folder`.
fn check_ordinary(local: &Path, folder: &Path) -> anyhow::Result<()> {
    let is_special =
        |path: &&Path| path.symlink_metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
    match local.ancestors().take_while(|path| *path != folder).find(is_special) {
        Some(special) => {
            anyhow::bail!(
                "cannot write {}: {} is a link or a special file",
                local.display(),
                special.display()
            )
        }
        None => Ok(()),
    }
}

/// With no `destination` it goes to standard output.
async fn copy_file(
    client: &Client,
    entry: &Entry,
    destination: Option<&Path>,
    meter: &Meter,
) -> anyhow::Result<()> {
    let download = client.read(entry, 0..u64::MAX, Urgency::Bulk)?;
    let name = destination.map_or("the output".to_owned(), |destination| destination.display().to_string());
    let failed = |error| write_error(&name, error);
    let opened = match destination {
        Some(destination) => open(destination).await,
        None => raw_stdout().map(|output| (output, None)),
    };
    let (output, staged) = opened.map_err(failed)?;
    match download.copy_to(output, Some(meter.follow())).await {
        Ok(_) => staged.map_or(Ok(()), Staged::commit).map_err(failed),
        Err(CopyError::Read(error)) => Err(error.into()),
        Err(CopyError::Write(error)) => Err(failed(error)),
    }
}

/// A temporary file beside the destination, which is removed unless it takes the destination's name.
struct Staged {
    temporary: TempPath,
    destination: PathBuf,
}

impl Staged {
    fn commit(self) -> io::Result<()> {
        Ok(self.temporary.persist(self.destination)?)
    }
}

async fn open(destination: &Path) -> io::Result<(tokio::fs::File, Option<Staged>)> {
    let (destination, permissions) = match fs::metadata(destination) {
        // A device or a named pipe must not be replaced.
        Ok(old) if !old.is_file() => return Ok((tokio::fs::File::create(destination).await?, None)),
        Ok(old) => (destination.canonicalize()?, old.permissions()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            (std::path::absolute(destination)?, Permissions::from_mode(0o666))
        }
        Err(error) => return Err(error),
    };
    let folder = destination.parent().unwrap_or(&destination);
    let made = tempfile::Builder::new().prefix(".cadmus-").permissions(permissions).tempfile_in(folder);
    // The message of the error names the temporary file, which would only confuse.
    let (file, temporary): (File, _) = made.map_err(|error| error.kind())?.into_parts();
    Ok((file.into(), Some(Staged { temporary, destination })))
}
