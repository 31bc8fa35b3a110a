//! What `put --delete` removes: the stored names that the source no longer has.

use std::collections::BTreeSet;
use std::iter::successors;

use cadmus::Client;
use cadmus_protocol::{Entry, Error, ObjectPath, Result, StoredFile};

use crate::commands::names::{entries_below, find};
use crate::commands::output::note;
use crate::commands::walk::Walk;

/// Stored entries to remove, each before the directory that holds it.
#[derive(Default)]
pub(super) struct Stale {
    /// Those whose path the source needs for the other kind: a file for a directory, or a directory for a file.
    pub(super) in_the_way: Vec<ObjectPath>,
    pub(super) gone: Vec<ObjectPath>,
}

impl Stale {
    /// Compares what is stored below `top` with `walk`. What the walk would pass over is kept, and so are recordings.
    pub(super) async fn find(
        client: &Client,
        top: &ObjectPath,
        walk: &Walk,
        keeps_hidden: bool,
    ) -> Result<Self> {
        match find(client, top).await? {
            None => return Ok(Self::default()),
            Some(Entry { file: Some(_), .. }) => return Err(Error::NotADirectory(top.clone())),
            Some(_) => {}
        }
        let stored = entries_below(client, top).await?;
        let mut files = BTreeSet::new();
        let mut directories = BTreeSet::new();
        for item in &walk.items {
            if item.size.is_some() { &mut files } else { &mut directories }.insert(item.path.clone());
            directories.extend(above(&item.path));
        }
        let mut kept = BTreeSet::new();
        for Entry { path, file, .. } in &stored {
            let is_hidden = path.names().skip(top.names().count()).any(|name| name.starts_with('.'));
            let is_recording = file.as_ref().is_some_and(StoredFile::is_growing);
            if is_recording && !files.contains(path) {
                note(format_args!("warning: {path} is kept, since it is being recorded"));
            }
            if is_recording
                || (keeps_hidden && is_hidden)
                || walk.clusters.iter().any(|cluster| path.starts_with(cluster))
            {
                kept.extend(above(path).chain([path.clone()]));
            }
        }

        let mut stale = Self::default();
        for Entry { path, file, .. } in stored.into_iter().rev() {
            let same_kind = if file.is_some() { &files } else { &directories };
            if same_kind.contains(&path) || kept.contains(&path) {
                continue;
            }
            let is_in_the_way = directories.contains(&path)
                || files.contains(&path)
                || above(&path).any(|path| files.contains(&path));
            if is_in_the_way { &mut stale.in_the_way } else { &mut stale.gone }.push(path);
        }
        Ok(stale)
    }
}

fn above(path: &ObjectPath) -> impl Iterator<Item = ObjectPath> + use<> {
    successors(path.parent(), ObjectPath::parent)
}
