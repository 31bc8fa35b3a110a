//! Storing one file that may be there already.

use std::path::Path;

use cadmus::{Client, Imported, PutOptions};
use cadmus_protocol::{Arrangement, Entry, Error, ObjectPath, Result, StoredFile, Timing};

use crate::commands::names::{ends_the_batch, find};

/// What to do with a stored file whose bytes are not those of its source.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnChange {
    Fail,
    Replace,
}

pub(super) enum Update {
    Added(Imported),
    Replaced(Imported),
    Unchanged(Entry),
}

/// Makes `path` hold the bytes of the regular file `local`. With `options.replace` it is stored again whatever is there.
pub(super) async fn update(
    client: &Client,
    local: &Path,
    path: &ObjectPath,
    mut options: PutOptions,
    on_change: OnChange,
) -> Result<Update> {
    let existing = find(client, path).await?;
    let Some(entry @ Entry { file: Some(file), .. }) = &existing else {
        return client.put_file(local, path, options).await.map(Update::Added);
    };
    if !options.replace {
        if file.is_growing() {
            return Err(Error::Conflict(path.clone()));
        }
        // One file whose blocks are out of reach is no reason to give up the others.
        let is_same =
            client.has_same_bytes(local, file).await.map_err(|error| match ends_the_batch(&error) {
                true => {
                    Error::Invalid(format!("it cannot be compared with {path}: {error}; --force replaces it"))
                }
                false => error,
            })?;
        if is_same {
            return Ok(Update::Unchanged(entry.clone()));
        } else if on_change == OnChange::Fail {
            return Err(Error::Invalid(format!(
                "{path} already exists, and differs from it; --sync or --force replaces it"
            )));
        }
        // These are often given for one file, which a sync of its folder cannot repeat.
        if let Some(Timing::Constant(rate)) = file.media.as_ref().map(|media| &media.timing)
            && !options.key_frames
        {
            options.rate.get_or_insert(*rate);
        }
        options.copies.get_or_insert(file.data.layout.copies());
    }
    client.put_file(local, path, PutOptions { replace: true, ..options }).await.map(Update::Replaced)
}

/// The options that were given and that `entry`, which is left as it is, may have been stored without.
pub(super) fn unapplied(entry: &Entry, options: &PutOptions) -> Vec<&'static str> {
    let Some(StoredFile { data, media, .. }) = &entry.file else { return Vec::new() };
    let timing = media.as_ref().map(|media| &media.timing);
    let Arrangement { striping, sets } = options.arrangement;
    let differences = [
        ("--copies", options.copies.is_some_and(|copies| copies != data.layout.copies())),
        (
            "--rate",
            options.rate.is_some_and(|rate| data.size.0 > 0 && timing != Some(&Timing::Constant(rate))),
        ),
        ("--layout", striping != Arrangement::default().striping && striping != data.layout.striping()),
        ("--sets", sets > 1 && media.is_some()),
        ("--key-frames", options.key_frames && media.is_some()),
    ];
    differences.into_iter().filter(|(_, differs)| *differs).map(|(option, _)| option).collect()
}
