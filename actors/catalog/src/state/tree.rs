//! The directory tree. Each item knows its parent and not its path, so a rename touches one item.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use cadmus_protocol::messages::repair::{FileId, KeptFile, Record};
use cadmus_protocol::{ByteSize, Error, ObjectId, ObjectPath, Result, ServerId, UnixTime};

use super::Item;
use super::digest::{Digest, DigestMap};

/// The top directory.
pub(crate) const ROOT: FileId = FileId(0);
/// A directory that no path leads to, for the catalog's checkpoint.
pub(crate) const SYSTEM: FileId = FileId(1);

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Tree {
    items: DigestMap<FileId, Item>,
    children: BTreeMap<FileId, BTreeMap<Arc<str>, FileId>>,
    owners: BTreeMap<ObjectId, FileId>,
    needing_repair: BTreeSet<FileId>,
    /// The number of files on each server that has any.
    tenants: BTreeMap<ServerId, u64>,
    files: u64,
    size: u64,
    last_id: u64,
}

impl Tree {
    /// The tree that [`into_parts`](Self::into_parts) took apart.
    pub(super) fn from_parts(last_id: u64, items: impl IntoIterator<Item = (FileId, Item)>) -> Self {
        let mut tree = Self { last_id, ..Self::default() };
        items.into_iter().for_each(|(id, item)| tree.attach(id, item));
        tree
    }

    pub(super) fn into_parts(self) -> (u64, BTreeMap<FileId, Item>) {
        (self.last_id, self.items.into_entries())
    }

    pub(super) fn digest(&self) -> Digest {
        self.items.digest()
    }

    /// The number of the library's files, and the sum of their sizes.
    pub(crate) fn totals(&self) -> (u64, ByteSize) {
        (self.files, ByteSize(self.size))
    }

    /// The servers on which some file lies.
    pub(crate) fn servers(&self) -> impl Iterator<Item = ServerId> {
        self.tenants.keys().copied()
    }

    /// The item with this id. The two top directories have none.
    pub(crate) fn item(&self, id: FileId) -> Option<&Item> {
        self.items.get(&id)
    }

    pub(crate) fn file(&self, id: FileId) -> Option<&KeptFile> {
        self.item(id)?.file.as_deref()
    }

    pub(crate) fn owner(&self, object: ObjectId) -> Option<FileId> {
        self.owners.get(&object).copied()
    }

    pub(crate) fn child(&self, directory: FileId, name: &str) -> Option<FileId> {
        self.children.get(&directory)?.get(name).copied()
    }

    /// The names in `directory` that come after `after`.
    pub(crate) fn children(&self, directory: FileId, after: &str) -> impl Iterator<Item = (&str, FileId)> {
        let range = (Bound::Excluded(after), Bound::Unbounded);
        let names = self.children.get(&directory).map(|names| names.range::<str, _>(range));
        names.into_iter().flatten().map(|(name, id)| (&**name, *id))
    }

    /// The items after `after`, or only the files among them that need repair.
    pub(crate) fn ids(&self, after: FileId, needing_repair: bool) -> Box<dyn Iterator<Item = FileId> + '_> {
        let range = (Bound::Excluded(after), Bound::Unbounded);
        if needing_repair {
            Box::new(self.needing_repair.range(range).copied())
        } else {
            Box::new(self.items.range(range).map(|(id, _)| *id))
        }
    }

    /// `top` and all that lies below it.
    pub(super) fn subtree(&self, top: FileId) -> Vec<FileId> {
        let mut found = vec![top];
        let mut next = 0;
        while let Some(&id) = found.get(next) {
            found.extend(self.children(id, "").map(|(_, child)| child));
            next += 1;
        }
        found
    }

    pub(crate) fn find(&self, path: &ObjectPath) -> Result<FileId> {
        self.probe(path)?.ok_or_else(|| Error::NotFound(path.clone()))
    }

    /// What has this path, if anything. It fails if a file is in the way.
    pub(super) fn probe(&self, path: &ObjectPath) -> Result<Option<FileId>> {
        let mut id = ROOT;
        for name in path.names() {
            if self.file(id).is_some() {
                return Err(Error::NotADirectory(self.path_of(id)));
            }
            let Some(child) = self.child(id, name) else { return Ok(None) };
            id = child;
        }
        Ok(Some(id))
    }

    /// The path of an item. Those in the system directory have that of the top directory.
    pub(crate) fn path_of(&self, id: FileId) -> ObjectPath {
        let line = std::iter::successors(self.item(id), |item| self.item(item.parent));
        let mut names: Vec<&str> = line.filter(|item| !item.is_system()).map(|item| &*item.name).collect();
        names.reverse();
        names.join("/").parse().unwrap_or_else(|_| ObjectPath::root())
    }

    pub(crate) fn record(&self, id: FileId) -> Option<Record> {
        let item = self.item(id)?;
        Some(Record {
            id,
            path: self.path_of(id),
            modified: item.modified,
            file: item.file.as_deref().cloned(),
        })
    }

    /// Gives `path` to a file or a directory, making the parents that it lacks.
    pub(super) fn create(
        &mut self,
        path: &ObjectPath,
        file: Option<KeptFile>,
        now: UnixTime,
    ) -> Result<FileId> {
        let mut names = path.names();
        let (None, Some(last)) = (self.probe(path)?, names.next_back()) else {
            return Err(Error::AlreadyExists(path.clone()));
        };
        let parent = names.fold(ROOT, |parent, name| {
            self.child(parent, name).unwrap_or_else(|| self.insert(parent, name, None, now))
        });
        Ok(self.insert(parent, last, file, now))
    }

    /// Adds an item under a name that is free.
    pub(super) fn insert(
        &mut self,
        parent: FileId,
        name: &str,
        file: Option<KeptFile>,
        now: UnixTime,
    ) -> FileId {
        self.last_id = self.last_id.max(SYSTEM.0) + 1;
        let id = FileId(self.last_id);
        self.attach(id, Item { parent, name: name.into(), modified: now, file: file.map(Arc::new) });
        id
    }

    /// Changes a file, and with `modified` its time.
    pub(super) fn update(
        &mut self,
        id: FileId,
        modified: Option<UnixTime>,
        change: impl FnOnce(&mut KeptFile),
    ) {
        let Some(mut item) = self.detach(id) else { return };
        if let Some(file) = &mut item.file {
            change(Arc::make_mut(file));
        }
        item.modified = modified.unwrap_or(item.modified);
        self.attach(id, item);
    }

    pub(super) fn rename(&mut self, from: &ObjectPath, to: &ObjectPath) -> Result<()> {
        let id = self.find(from)?;
        let (None, Some(parent), Some(name)) = (self.probe(to)?, to.parent(), to.name()) else {
            return Err(Error::AlreadyExists(to.clone()));
        };
        if to.starts_with(from) {
            return Err(Error::Invalid(format!("{from} cannot be moved into itself")));
        }
        let parent = self.find(&parent)?;
        self.check_reach(id, from, to)?;
        if let Some(item) = self.detach(id) {
            self.attach(id, Item { parent, name: name.into(), ..item });
        }
        Ok(())
    }

    /// Refuses a move that would give something below `top` a path past the limits.
    ///
    /// Files are visited only in directories so near a limit that a single name could pass it.
    fn check_reach(&self, top: FileId, from: &ObjectPath, to: &ObjectPath) -> Result<()> {
        let depth = to.names().count();
        let length = to.as_str().len();
        if depth <= from.names().count() && length <= from.as_str().len() {
            return Ok(());
        }
        let mut subdirectories = BTreeMap::<FileId, Vec<(FileId, usize)>>::new();
        for (id, item) in self.children.keys().filter_map(|id| Some((*id, self.item(*id)?))) {
            subdirectories.entry(item.parent).or_default().push((id, item.name.len()));
        }
        let mut pending = vec![(top, depth, length)];
        while let Some((directory, depth, length)) = pending.pop() {
            let room =
                if depth < ObjectPath::MAX_DEPTH { ObjectPath::MAX_LENGTH.saturating_sub(length) } else { 0 };
            if room <= ObjectPath::MAX_NAME
                && self.children(directory, "").any(|(name, _)| name.len() >= room)
            {
                return Err(Error::Invalid(format!("{from} holds a path that would be too long under {to}")));
            }
            let below = subdirectories.remove(&directory).unwrap_or_default();
            pending.extend(below.into_iter().map(|(id, name)| (id, depth + 1, length + 1 + name)));
        }
        Ok(())
    }

    /// Removes `top` with all below it, and returns the files.
    pub(super) fn remove(&mut self, top: FileId) -> Vec<Arc<KeptFile>> {
        self.subtree(top).into_iter().filter_map(|id| self.detach(id)?.file).collect()
    }

    fn attach(&mut self, id: FileId, item: Item) {
        self.children.entry(item.parent).or_default().insert(item.name.clone(), id);
        if let Some(file) = &item.file {
            self.owners.extend(file.stored.objects().map(|object| (object.id, id)));
            for server in file.stored.data.layout.servers() {
                *self.tenants.entry(*server).or_default() += 1;
            }
            if file.needs_repair() {
                self.needing_repair.insert(id);
            }
            if !item.is_system() {
                self.files += 1;
                self.size = self.size.wrapping_add(file.stored.data.size.0);
            }
        }
        self.items.insert(id, item);
    }

    /// Takes an item out. Its children stay filed under its id.
    fn detach(&mut self, id: FileId) -> Option<Item> {
        let item = self.items.remove(&id)?;
        let siblings = self.children.entry(item.parent).or_default();
        siblings.remove(&item.name);
        if siblings.is_empty() {
            self.children.remove(&item.parent);
        }
        if let Some(file) = &item.file {
            for object in file.stored.objects() {
                self.owners.remove(&object.id);
            }
            for server in file.stored.data.layout.servers() {
                if *self.tenants.entry(*server).and_modify(|files| *files -= 1).or_default() == 0 {
                    self.tenants.remove(server);
                }
            }
            self.needing_repair.remove(&id);
            if !item.is_system() {
                self.files -= 1;
                self.size = self.size.wrapping_sub(file.stored.data.size.0);
            }
        }
        Some(item)
    }
}

impl Item {
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// Whether it is the catalog's own, and no part of the library.
    pub(crate) fn is_system(&self) -> bool {
        self.parent == SYSTEM
    }
}
