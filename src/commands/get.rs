//! `get`.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use cadmus::{Client, CopyError};
use cadmus_protocol::ObjectPath;
use cadmus_protocol::messages::storage::Urgency;
use tempfile::TempPath;

use super::meter::Meter;
use super::output::{raw_stdout, write_error};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The stored file
    path: ObjectPath,
    /// A file, a folder, or - for standard output. A file appears, or is replaced, only once it is whole
    #[arg(default_value = ".", value_name = "DEST")]
    destination: PathBuf,
}

pub(super) async fn run(client: &Client, Args { path, mut destination }: Args) -> anyhow::Result<()> {
    let entry = client.stat(&path).await?;
    let download = client.read(&entry, 0..u64::MAX, Urgency::Bulk)?;
    let to_stdout = destination.as_os_str() == "-";
    if !to_stdout && (destination.is_dir() || destination.as_os_str().as_encoded_bytes().ends_with(b"/")) {
        destination.extend(path.name());
    }
    let name = if to_stdout { "the output".to_owned() } else { destination.display().to_string() };
    let failed = |error| write_error(&name, error);
    let (output, staged) =
        if to_stdout { raw_stdout().map(|output| (output, None)) } else { open(&destination).await }
            .map_err(failed)?;
    let meter = Meter::new(entry.file.map(|file| file.data.size));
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
