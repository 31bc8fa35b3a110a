//! The files that `serve` is given.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use cadmus::config::real_path;
use cadmus::{Client, Entry, Error, ObjectPath, PutOptions};

const SAMPLE: &str = "/sample.mp4";

/// Each path in the library, with the local file that goes there.
pub(super) type Imports = BTreeMap<ObjectPath, PathBuf>;

/// Finds the files under `sources`, passing over hidden ones and the folders in `own`.
///
/// A fault in a source itself is an error. One further down is only logged.
pub(super) fn list(sources: &[PathBuf], own: &[PathBuf]) -> Result<Imports> {
    let mut imports = Imports::new();
    for source in sources {
        // `.` and `..` go by the name of the folder that they stand for.
        let named = if source.file_name().is_some() { source.clone() } else { real_path(source) };
        ensure!(!own.contains(&real_path(source)), "{} holds the cluster itself", source.display());
        add(&mut imports, &named, &ObjectPath::root(), own)
            .with_context(|| format!("cannot import {}", source.display()))?;
    }
    Ok(imports)
}

fn add(imports: &mut Imports, local: &Path, parent: &ObjectPath, own: &[PathBuf]) -> Result<()> {
    let path = parent.join(&local.file_name().unwrap_or_default().to_string_lossy())?;
    let kind = fs::metadata(local)?.file_type();
    if kind.is_file() {
        fs::File::open(local)?;
        let first = imports.entry(path.clone()).or_insert_with(|| local.to_owned());
        ensure!(first == local, "both it and {} would be {path}", first.display());
        return Ok(());
    }
    if !kind.is_dir() {
        bail!("it is neither a file nor a folder");
    }
    for entry in fs::read_dir(local)? {
        let child = entry?.path();
        let is_hidden = child.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        // A link to a folder may lead back up.
        if is_hidden || (child.is_dir() && (child.is_symlink() || own.contains(&real_path(&child)))) {
            continue;
        }
        if let Err(cause) = add(imports, &child, &path, own) {
            tracing::warn!("cannot import {}: {cause}", child.display());
        }
    }
    Ok(())
}

/// Imports what the store lacks, or the sample into an empty store, and announces each path that is there.
///
/// The node serves on whatever fails here.
pub(super) async fn run(client: &Client, imports: &Imports, announce: impl Fn(&ObjectPath)) {
    if imports.is_empty() {
        match offer_sample(client).await {
            Ok(sample) => sample.iter().for_each(|entry| announce(&entry.path)),
            Err(cause) => tracing::error!("cannot import the sample: {cause}"),
        }
    }
    for (path, local) in imports {
        match import(client, local, path).await {
            Ok(()) => announce(path),
            Err(cause) => tracing::error!("cannot import {}: {cause}", local.display()),
        }
    }
}

async fn offer_sample(client: &Client) -> cadmus::Result<Option<Entry>> {
    let (path, stored) = (SAMPLE.parse()?, client.list(&ObjectPath::root()).await?);
    if !stored.is_empty() {
        return Ok(stored.into_iter().find(|entry| entry.path == path));
    }
    let clip = Bytes::from_static(cadmus_media::sample_clip());
    Ok(Some(client.put_bytes(clip, &path, PutOptions::default()).await?.entry))
}

async fn import(client: &Client, local: &Path, path: &ObjectPath) -> cadmus::Result<()> {
    match client.stat(path).await {
        Ok(Entry { file: Some(file), .. }) => {
            if fs::metadata(local).is_ok_and(|found| found.len() != file.data.size.0) {
                tracing::warn!("{path} differs from {}; `cadmus put --force` replaces it", local.display());
            }
        }
        Ok(_) => return Err(Error::IsADirectory(path.clone())),
        Err(Error::NotFound(_)) => {
            tracing::info!("importing {}", local.display());
            for warning in client.put_file(local, path, PutOptions::default()).await?.warnings {
                tracing::warn!("{path}: {warning}");
            }
        }
        Err(cause) => return Err(cause),
    }
    Ok(())
}
