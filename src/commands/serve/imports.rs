//! The files that `serve` is given.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use cadmus::config::real_path;
use cadmus::{Client, Entry, Error, ObjectPath, PutOptions};
use cadmus_protocol::StoredFile;

use crate::commands::ending::one_line;
use crate::commands::names::find;
use crate::commands::walk::{LeaveOut, Walk, WalkEntry, inside};

const SAMPLE: &str = "/sample.mp4";

/// Each path in the library, with the local file that goes there.
pub(super) type Imports = BTreeMap<ObjectPath, PathBuf>;

/// Finds the files under `sources`, passing over hidden ones and the folders in `own`.
///
/// A fault in a source itself is an error. One further down is only logged.
pub(super) fn list(sources: &[PathBuf], own: &[PathBuf]) -> Result<Imports> {
    let mut imports = Imports::new();
    for source in sources {
        ensure!(!own.contains(&real_path(source)), "{} holds the cluster itself", source.display());
        add(&mut imports, source, own).with_context(|| format!("cannot import {}", source.display()))?;
    }
    Ok(imports)
}

fn add(imports: &mut Imports, source: &Path, own: &[PathBuf]) -> Result<()> {
    if source.is_file() {
        fs::File::open(source)?;
    }
    let path = inside(&ObjectPath::root(), source)?;
    let walk = Walk::of(source, path, LeaveOut { hidden: true, folders: own })?;
    for (local, cause) in &walk.failed {
        tracing::warn!("cannot import {}: {}", local.display(), one_line(cause));
    }
    for WalkEntry { local, path, .. } in walk.items.into_iter().filter(|item| item.size.is_some()) {
        let first = imports.entry(path.clone()).or_insert_with(|| local.clone());
        if *first != local {
            ensure!(local != source, "both it and {} would be {path}", first.display());
            tracing::warn!("cannot import {}: {} is to be {path}", local.display(), first.display());
        }
    }
    Ok(())
}

/// Imports what the store lacks, or the sample into an empty store, and announces each path that is there. Then
/// warns of each file that was there and is not the same as its source.
///
/// The node serves on whatever fails here.
pub(super) async fn run(client: &Client, imports: &Imports, announce: impl Fn(&ObjectPath)) {
    if imports.is_empty() {
        match offer_sample(client).await {
            Ok(sample) => sample.iter().for_each(|entry| announce(&entry.path)),
            Err(cause) => tracing::error!("cannot import the sample: {cause}"),
        }
    }
    let mut earlier = Vec::new();
    for (path, local) in imports {
        match import(client, local, path).await {
            Ok(found) => {
                earlier.extend(found.map(|file| (path, local, file)));
                announce(path);
            }
            Err(cause) => tracing::error!("cannot import {}: {cause}", local.display()),
        }
    }
    // This reads every source whole, so it waits until all the addresses are out.
    for (path, local, file) in earlier {
        match client.has_same_bytes(local, &file).await {
            Ok(true) => {}
            Ok(false) => {
                tracing::warn!("{path} differs from {}; `cadmus put --sync` replaces it", local.display())
            }
            Err(cause) => tracing::warn!("cannot compare {path} with {}: {cause}", local.display()),
        }
    }
}

async fn offer_sample(client: &Client) -> cadmus::Result<Option<Entry>> {
    let path = SAMPLE.parse()?;
    let stored = client.list(&ObjectPath::root()).await?;
    if !stored.is_empty() {
        return Ok(stored.into_iter().find(|entry| entry.path == path));
    }
    let clip = Bytes::from_static(cadmus_media::sample_clip());
    Ok(Some(client.put_bytes(clip, &path, PutOptions::default()).await?.entry))
}

/// Imports `local`, unless a file has `path` already. If one has, gives that file.
async fn import(client: &Client, local: &Path, path: &ObjectPath) -> cadmus::Result<Option<StoredFile>> {
    if let Some(entry) = find(client, path).await? {
        return entry.file.map(Some).ok_or_else(|| Error::IsADirectory(path.clone()));
    }
    tracing::info!("importing {}", local.display());
    for warning in client.put_file(local, path, PutOptions::default()).await?.warnings {
        tracing::warn!("{path}: {warning}");
    }
    Ok(None)
}
