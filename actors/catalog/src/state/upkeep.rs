//! What repair and recovery read and change.

use std::collections::BTreeSet;

use cadmus_protocol::messages::repair::{
    Adopt, Discard, Edits, FileId, KeptFile, MarkMissing, MarkRefilled, Strays,
};
use cadmus_protocol::{Error, NodeInfo, ObjectId, ObjectPath, Result, ServerId, StripedObject};

use super::drafts::{CHECKPOINT, kept};
use super::tree::SYSTEM;
use super::{Grave, OpenDraft, Outcome, ROOT, State};

impl State {
    pub(super) fn owner(&self, object: ObjectId) -> Result<FileId> {
        self.tree.owner(object).ok_or_else(|| Error::Invalid(format!("no file has {object} any more")))
    }

    /// The file that has `object`, unless a copy made at `generation` may be stale.
    pub(super) fn unchanged(&self, object: ObjectId, generation: u64) -> Result<FileId> {
        let id = self.owner(object)?;
        let is_in_place =
            |draft| matches!(self.drafts.get(&draft), Some(OpenDraft::InPlace(_) | OpenDraft::Recording(_)));
        match self.tree.file(id) {
            Some(file) if file.generation == generation && !file.writer.is_some_and(is_in_place) => Ok(id),
            _ => Err(Error::Conflict(self.tree.path_of(id))),
        }
    }

    pub(super) fn enrol(&mut self, node: NodeInfo) {
        for server in self.members.enrol(node) {
            self.lose_volume(server);
        }
    }

    /// Notes that every piece on `server` is gone.
    fn lose_volume(&mut self, server: ServerId) {
        let lies_there =
            |file: &KeptFile| file.stored.objects().any(|object| object.layout.servers().contains(&server));
        let files: Vec<_> =
            self.tree.ids(ROOT, false).filter(|id| self.tree.file(*id).is_some_and(lies_there)).collect();
        for id in files {
            self.tree.update(id, None, |file| {
                file.generation += 1;
                file.stored.objects_mut().for_each(|object| lose_piece(object, server));
            });
        }
        for (id, mut draft) in std::mem::take(&mut self.drafts).into_entries() {
            if let OpenDraft::New(_, objects) = &mut draft {
                lose_piece(&mut objects.data, server);
                lose_piece(&mut objects.index, server);
            }
            self.drafts.insert(id, draft);
        }
    }

    pub(super) fn mark_missing(&mut self, mark: &MarkMissing) {
        if let Some(id) = self.tree.owner(mark.object) {
            self.update_object(id, mark.object, |object| lose_piece(object, mark.server));
        }
    }

    pub(super) fn mark_refilled(&mut self, mark: &MarkRefilled) -> Result<()> {
        let id = self.unchanged(mark.object, mark.generation)?;
        self.update_object(id, mark.object, |object| object.missing.retain(|server| *server != mark.server));
        Ok(())
    }

    fn update_object(&mut self, id: FileId, object: ObjectId, change: impl FnMut(&mut StripedObject)) {
        self.tree.update(id, None, |file| {
            file.stored.objects_mut().filter(|each| each.id == object).for_each(change)
        });
    }

    pub(super) fn restripe(&mut self, path: &ObjectPath) -> Result<Outcome> {
        let mut files = self.tree.subtree(self.tree.find(path)?);
        files.retain(|id| self.tree.file(*id).is_some());
        files.iter().for_each(|id| self.tree.update(*id, None, |file| file.restripe = true));
        self.counters.edits += 1;
        Ok(Outcome::Count(files.len() as u64))
    }

    pub(crate) fn strays(&self, objects: &[ObjectId]) -> Strays {
        let drafted: BTreeSet<ObjectId> = (self.drafts.values())
            .filter_map(|draft| match draft {
                OpenDraft::New(_, objects) => Some([objects.data.id, objects.index.id]),
                OpenDraft::InPlace(_) | OpenDraft::Held(_) | OpenDraft::Recording(_) => None,
            })
            .flatten()
            .collect();
        let unnamed =
            objects.iter().copied().filter(|object| !self.knows(*object) && !drafted.contains(object));
        let (garbage, foreign) = unnamed.partition(|object| self.made(*object));
        Strays { garbage, foreign }
    }

    /// Whether a file or a grave has the object.
    fn knows(&self, object: ObjectId) -> bool {
        self.tree.owner(object).is_some() || self.graveyard.holds(object)
    }

    fn made(&self, object: ObjectId) -> bool {
        self.counters.epoch.is_some_and(|epoch| {
            (ObjectId::new(epoch, 1)..=ObjectId::new(epoch, self.counters.objects_made)).contains(&object)
        })
    }

    pub(crate) fn edits(&self) -> Edits {
        let checkpoint = self.tree.child(SYSTEM, CHECKPOINT).and_then(|id| self.tree.file(id));
        Edits { made: self.counters.edits, checkpointed: checkpoint.map_or(0, |file| file.stored.revision) }
    }

    pub(super) fn adopt(&mut self, Adopt { path, file, modified, torn }: Adopt) -> Result<()> {
        if self.tree.owner(file.data.id).is_some() {
            return Ok(());
        }
        if let Some(object) = file.objects().find(|object| self.made(object.id) || self.knows(object.id)) {
            return Err(Error::Invalid(format!("{} was not left by another catalog", object.id)));
        }
        self.tree.create(&path, Some(KeptFile { torn, ..kept(file.sealed()) }), modified).map(drop)
    }

    pub(super) fn discard(&mut self, Discard { object, servers }: Discard) {
        if !self.made(object) && !self.knows(object) && !servers.is_empty() {
            self.graveyard.bury(Grave { objects: vec![(object, servers)], lingers: false });
        }
    }
}

fn lose_piece(object: &mut StripedObject, server: ServerId) {
    if object.layout.servers().contains(&server) && !object.missing.contains(&server) {
        object.missing.push(server);
    }
}
