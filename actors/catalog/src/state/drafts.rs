//! Files that are being written: from their placement to their name, or to the graveyard.

use std::time::Duration;

use cadmus_protocol::messages::files::{Draft, DraftId};
use cadmus_protocol::messages::recording::Extend;
use cadmus_protocol::messages::repair::{FileId, KeptFile};
use cadmus_protocol::{
    BlockNo, BlockSize, ByteSize, Copies, Error, Health, Layout, ObjectId, ObjectPath, Result, StoredFile,
    StripedObject, Timing, UnixTime,
};

use super::command::reused_id;
use super::tree::SYSTEM;
use super::{Grave, OpenDraft, Outcome, Placement, Purpose, ReceiptKey, State};

const MAX_DRAFTS: usize = 16_384;
/// The checkpoint's name in the system directory.
pub(super) const CHECKPOINT: &str = "checkpoint";

impl State {
    /// The open drafts, each with how long it lives without renewal.
    pub(crate) fn drafts(&self) -> impl Iterator<Item = (DraftId, Duration)> {
        self.drafts.iter().map(|(draft, open)| {
            (*draft, if matches!(open, OpenDraft::Recording(_)) { Extend::LEASE } else { DraftId::LEASE })
        })
    }

    pub(crate) fn has_draft(&self, draft: DraftId) -> bool {
        self.drafts.contains_key(&draft)
    }

    pub(super) fn create(
        &mut self,
        draft: DraftId,
        purpose: Purpose,
        block_size: BlockSize,
        placement: Placement,
    ) -> Result<Outcome> {
        match self.drafts.get(&draft) {
            Some(OpenDraft::New(earlier, objects)) if *earlier == purpose => {
                return Ok(Outcome::Draft(objects.clone()));
            }
            Some(_) => return Err(reused_id()),
            None => self.check_new_draft(draft)?,
        }
        self.displaced_by(&purpose)?;
        let mut object = |layout: Layout, block_size| StripedObject {
            id: self.counters.next_object(),
            size: ByteSize(0),
            block_size,
            layout,
            missing: placement.missing.clone(),
        };
        let data = object(placement.data, block_size);
        let objects = Box::new(Draft { data, index: object(placement.index, BlockSize::INDEX) });
        self.drafts.insert(draft, OpenDraft::New(purpose, objects.clone()));
        Ok(Outcome::Draft(objects))
    }

    fn check_new_draft(&self, draft: DraftId) -> Result<()> {
        // A request that was sent to two servers may arrive for the second time after the draft is published.
        if self.receipts.get(ReceiptKey::Publish(draft)).is_some() {
            return Err(reused_id());
        }
        if self.drafts.len() >= MAX_DRAFTS {
            return Err(Error::Unavailable(format!("{MAX_DRAFTS} files are being written already")));
        }
        Ok(())
    }

    /// The file whose place new objects would take. It fails if they cannot be published as things stand.
    fn displaced_by(&self, purpose: &Purpose) -> Result<Option<FileId>> {
        match purpose {
            Purpose::File { path, replace } => match self.tree.probe(path)? {
                Some(id) if self.tree.file(id).is_none() => Err(Error::IsADirectory(path.clone())),
                Some(_) if !replace => Err(Error::AlreadyExists(path.clone())),
                found => Ok(found),
            },
            Purpose::Move { object, generation } => self.unchanged(*object, *generation).map(Some),
            Purpose::Checkpoint => Ok(self.tree.child(SYSTEM, CHECKPOINT)),
        }
    }

    pub(super) fn open_for_writing(&mut self, draft: DraftId, path: &ObjectPath) -> Result<Outcome> {
        let id = self.tree.find(path)?;
        if self.tree.file(id).is_some_and(|file| file.stored.media.is_some()) {
            return Err(Error::Invalid(format!("{path} is a title, which can be replaced but not changed")));
        }
        // Such a write would overtake the refill, which would never end.
        if let Some(server) = self.tree.file(id).and_then(|file| file.stored.data.missing.first()) {
            return Err(Error::Invalid(format!(
                "{path} cannot be written in place until {server} is refilled"
            )));
        }
        self.lock(draft, id, OpenDraft::InPlace(id))
    }

    pub(super) fn hold(&mut self, draft: DraftId, object: ObjectId) -> Result<Outcome> {
        let id = self.owner(object)?;
        self.lock(draft, id, OpenDraft::Held(id))
    }

    fn lock(&mut self, draft: DraftId, id: FileId, open: OpenDraft) -> Result<Outcome> {
        let file = self.tree.file(id).ok_or_else(|| Error::IsADirectory(self.tree.path_of(id)))?;
        let outcome = Outcome::File(Box::new(file.stored.clone()));
        match self.drafts.get(&draft) {
            Some(earlier) if *earlier == open => return Ok(outcome),
            Some(_) => return Err(reused_id()),
            None if file.writer.is_some() => return Err(Error::Conflict(self.tree.path_of(id))),
            None => self.check_new_draft(draft)?,
        }
        self.tree.update(id, None, |file| {
            file.writer = Some(draft);
            file.generation += u64::from(matches!(open, OpenDraft::InPlace(_)));
        });
        self.drafts.insert(draft, open);
        Ok(outcome)
    }

    pub(super) fn publish(&mut self, draft: DraftId, mut file: StoredFile, now: UnixTime) -> Result<Outcome> {
        file = file.sealed();
        let id = match self.drafts.get(&draft).cloned().ok_or_else(lapsed)? {
            OpenDraft::New(purpose, objects) => {
                conform(&mut file, &objects.data, Some(&objects.index))?;
                self.install(&purpose, file, now)?
            }
            OpenDraft::InPlace(id) => {
                conform(&mut file, &self.tree.file(id).ok_or_else(lapsed)?.stored.data, None)?;
                self.tree.update(id, Some(now), |kept| (kept.stored, kept.writer) = (file, None));
                id
            }
            OpenDraft::Recording(id) => self.finish_recording(id, file, now).map(|()| id)?,
            OpenDraft::Held(_) => return Err(reused_id()),
        };
        self.drafts.remove(&draft);
        self.counters.edits += u64::from(self.tree.item(id).is_some_and(|item| !item.is_system()));
        Ok(Outcome::Entry(Box::new(self.entry(id, self.tree.path_of(id), |_| true))))
    }

    pub(super) fn install(&mut self, purpose: &Purpose, file: StoredFile, now: UnixTime) -> Result<FileId> {
        match (purpose, self.displaced_by(purpose)?) {
            (Purpose::Move { .. }, Some(id)) => self.swap(id, file),
            (purpose, displaced) => {
                displaced.into_iter().for_each(|id| self.erase(id));
                match purpose {
                    Purpose::File { path, .. } => self.tree.create(path, Some(kept(file)), now),
                    _ => Ok(self.tree.insert(SYSTEM, CHECKPOINT, Some(kept(file)), now)),
                }
            }
        }
    }

    /// Puts a copy of a file's bytes in their place.
    fn swap(&mut self, id: FileId, copy: StoredFile) -> Result<FileId> {
        let old = self.tree.file(id).ok_or_else(lapsed)?;
        let content =
            |file: &StoredFile| (file.revision, file.data.size, file.index().map(|index| index.size));
        if content(&old.stored) != content(&copy) {
            return Err(Error::invalid("a file keeps its sizes and its revision when it moves"));
        }
        if let Some(holder) = old.writer {
            self.drafts.remove(&holder);
        }
        self.graveyard.bury(Grave { lingers: true, ..Grave::of(old.stored.objects()) });
        self.tree.update(id, None, |file| *file = kept(copy));
        Ok(id)
    }

    pub(super) fn abandon(&mut self, draft: DraftId, random: u64, now: UnixTime) {
        match self.drafts.remove(&draft) {
            Some(OpenDraft::New(_, objects)) => {
                self.graveyard.bury(Grave::of([&objects.data, &objects.index]))
            }
            // Some of the writes may have reached some of the servers.
            Some(OpenDraft::InPlace(id)) => self.tree.update(id, Some(now), |file| {
                file.writer = None;
                file.torn = true;
                file.stored.revision = random ^ id.0;
            }),
            Some(OpenDraft::Held(id)) => self.tree.update(id, None, |file| file.writer = None),
            Some(OpenDraft::Recording(id)) => self.cut_recording(id),
            None => {}
        }
    }

    pub(super) fn settle(&mut self, draft: DraftId) {
        if let Some(&OpenDraft::Held(id)) = self.drafts.get(&draft) {
            self.drafts.remove(&draft);
            self.tree.update(id, None, |file| {
                (file.writer, file.torn) = (None, false);
                file.generation += 1;
            });
        }
    }
}

pub(super) fn kept(stored: StoredFile) -> KeptFile {
    KeptFile { stored, generation: 0, writer: None, torn: false, restripe: false }
}

/// The error for a draft that the catalog does not have.
pub(crate) fn lapsed() -> Error {
    Error::invalid(
        "the file is no longer open for writing: its lease ran out, or it was abandoned or removed",
    )
}

/// Checks that `file` is made of the objects that were placed for it, and adds the servers known to be missing.
pub(super) fn conform(
    file: &mut StoredFile,
    data: &StripedObject,
    index: Option<&StripedObject>,
) -> Result<()> {
    conform_object(&mut file.data, data)?;
    match (file.media.as_mut().map(|media| &mut media.timing), index) {
        (Some(_), None) => Err(Error::invalid("a file that is written in place cannot become a title")),
        (Some(Timing::Indexed { index, timetable_size }), Some(placed)) => {
            if *timetable_size > index.size {
                return Err(Error::invalid("the timetable is longer than the index object"));
            }
            // One that holds a key-frame companion is striped as the data is.
            let block_size =
                if index.block_size == data.block_size { data.block_size } else { placed.block_size };
            conform_object(index, &StripedObject { block_size, ..placed.clone() })
        }
        (Some(Timing::Growing { journal }), Some(placed)) => conform_object(journal, placed),
        (Some(Timing::Constant(_)) | None, _) => Ok(()),
    }
}

fn conform_object(object: &mut StripedObject, placed: &StripedObject) -> Result<()> {
    if (object.id, object.block_size, &object.layout) != (placed.id, placed.block_size, &placed.layout) {
        return Err(Error::Invalid(format!("{} is not the object that was placed for the draft", object.id)));
    }
    if object.block_count() > BlockNo::LIMIT {
        return Err(Error::Invalid(format!("an object has at most {} blocks", BlockNo::LIMIT)));
    }
    let is_missing = |server: &_| object.missing.contains(server) || placed.missing.contains(server);
    object.missing = placed.layout.servers().iter().copied().filter(is_missing).collect();
    if object.health(|_| true) == Health::Unavailable {
        let servers: Vec<String> = object.missing.iter().map(ToString::to_string).collect();
        let copies = if object.layout.copies() == Copies::Two { "both copies" } else { "the only copy" };
        return Err(Error::Unavailable(format!(
            "{copies} of some blocks belong on {}, which lost them",
            servers.join(" and ")
        )));
    }
    Ok(())
}
