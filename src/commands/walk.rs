//! Finding the files below a folder, for `put` and `serve`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use cadmus::config::ClientFile;
use cadmus_protocol::{ByteSize, ObjectPath};

use super::output::note;
use super::setup::TOKEN;

/// A file, or a folder with nothing in it. Other folders come into being with their files.
pub(super) struct WalkEntry {
    pub(super) local: PathBuf,
    pub(super) path: ObjectPath,
    /// A folder has none.
    pub(super) size: Option<ByteSize>,
}

/// What a walk passes over, beside any folder that holds a cluster's keys.
#[derive(Clone, Copy)]
pub(super) struct LeaveOut<'a> {
    /// Names that begin with a dot.
    pub(super) hidden: bool,
    /// The real paths of folders.
    pub(super) folders: &'a [PathBuf],
}

/// All that lies below a folder, in order of name. Links are followed.
#[derive(Default)]
pub(super) struct Walk {
    pub(super) items: Vec<WalkEntry>,
    pub(super) failed: Vec<(PathBuf, anyhow::Error)>,
    /// The hidden files and folders that were left out.
    pub(super) hidden: Vec<PathBuf>,
    /// The paths of the folders that were left out because they hold a cluster's keys.
    pub(super) clusters: Vec<ObjectPath>,
    /// The real paths of the folders that are being visited.
    above: Vec<PathBuf>,
    /// The paths that files have taken.
    files: BTreeSet<ObjectPath>,
}

impl Walk {
    /// Lists `source`, which is to become `path`. A fault in it is an error; one further down goes in `failed`.
    pub(super) fn of(source: &Path, path: ObjectPath, leave_out: LeaveOut<'_>) -> Result<Self> {
        let mut walk = Self::default();
        walk.visit(source, path, leave_out)?;
        Ok(walk)
    }

    fn visit(&mut self, local: &Path, path: ObjectPath, leave_out: LeaveOut<'_>) -> Result<()> {
        let metadata = fs::metadata(local)?;
        if metadata.is_file() {
            // Two names can normalize to one path. A later run would then mistake the other's stored file for this one.
            ensure!(
                self.files.insert(path.clone()),
                "another file is to be {path}, since their names differ only in how accents are written"
            );
            self.items.push(WalkEntry {
                local: local.to_owned(),
                path,
                size: Some(ByteSize(metadata.len())),
            });
            return Ok(());
        } else if !metadata.is_dir() {
            bail!("it is neither a file nor a folder");
        }
        let real = local.canonicalize()?;
        if leave_out.folders.contains(&real) {
            return Ok(());
        } else if [ClientFile::NAME, TOKEN].iter().all(|name| local.join(name).exists()) {
            note(format_args!("warning: {} is left out, since it holds a cluster's keys", local.display()));
            self.clusters.push(path);
            return Ok(());
        } else if self.above.contains(&real) {
            bail!("it links to a folder that holds it");
        }
        let listing =
            fs::read_dir(local).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut children: Vec<PathBuf> =
            listing.with_context(|| format!("cannot read {}", local.display()))?;
        children.sort();
        self.hidden.extend(children.extract_if(.., |child| leave_out.hidden && is_hidden(child)));
        if children.is_empty() {
            self.items.push(WalkEntry { local: local.to_owned(), path, size: None });
            return Ok(());
        }
        self.above.push(real);
        for child in children {
            if let Err(error) = inside(&path, &child).and_then(|path| self.visit(&child, path, leave_out)) {
                self.failed.push((child, error));
            }
        }
        self.above.pop();
        Ok(())
    }
}

fn is_hidden(local: &Path) -> bool {
    local.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

/// The path that `local` has in `directory`. `.` and `..` go by the name of the folder that they stand for.
pub(super) fn inside(directory: &ObjectPath, local: &Path) -> Result<ObjectPath> {
    let named = if local.file_name().is_some() { local.to_owned() } else { local.canonicalize()? };
    let name = named.file_name().unwrap_or_default().to_str();
    Ok(directory.join(name.with_context(|| format!("the name of {} is not UTF-8", local.display()))?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hidden_names_are_left_out_unless_asked_for_or_named_as_the_source() {
        let folder = tempfile::tempdir().unwrap();
        let source = folder.path().join(".films");
        for name in ["a", ".git/head", "old/.DS_Store"] {
            fs::create_dir_all(source.join(name).parent().unwrap()).unwrap();
            fs::write(source.join(name), name).unwrap();
        }
        let walk = |hidden| {
            let walk = Walk::of(&source, ObjectPath::root(), LeaveOut { hidden, folders: &[] }).unwrap();
            (Vec::from_iter(walk.items.iter().map(|item| item.path.as_str())).join(" "), walk.hidden)
        };
        assert_eq!(walk(true), ("/a /old".into(), vec![source.join(".git"), source.join("old/.DS_Store")]));
        assert_eq!(walk(false), ("/.git/head /a /old/.DS_Store".into(), Vec::new()));
    }

    #[test]
    fn of_two_names_that_differ_only_in_their_accents_form_one_fails() {
        let folder = tempfile::tempdir().unwrap();
        let [decomposed, composed] = ["cafe\u{301}", "caf\u{e9}"].map(|name| folder.path().join(name));
        fs::write(&decomposed, "one").and_then(|()| fs::write(&composed, "two")).unwrap();
        let walk =
            Walk::of(folder.path(), ObjectPath::root(), LeaveOut { hidden: true, folders: &[] }).unwrap();
        assert_eq!(Vec::from_iter(walk.items.iter().map(|item| &item.local)), [&decomposed]);
        assert_eq!(Vec::from_iter(walk.failed.iter().map(|(local, _)| local)), [&composed]);
    }
}
