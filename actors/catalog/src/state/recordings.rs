//! Files that have their name while they are still being recorded.

use cadmus_protocol::messages::files::DraftId;
use cadmus_protocol::messages::repair::FileId;
use cadmus_protocol::{Error, Result, StoredFile, StripedObject, UnixTime};

use super::command::reused_id;
use super::drafts::{conform, lapsed};
use super::{OpenDraft, Purpose, State};

impl State {
    pub(super) fn extend(&mut self, draft: DraftId, mut file: StoredFile, now: UnixTime) -> Result<()> {
        if !file.is_growing() {
            return Err(Error::invalid("only a recording can be extended"));
        }
        match self.drafts.get(&draft).cloned().ok_or_else(lapsed)? {
            OpenDraft::New(purpose @ Purpose::File { .. }, objects) => {
                conform(&mut file, &placed(&objects.data), Some(&placed(&objects.index)))?;
                let id = self.install(&purpose, file, now)?;
                self.tree.update(id, None, |kept| kept.writer = Some(draft));
                self.drafts.insert(draft, OpenDraft::Recording(id));
                self.counters.edits += 1;
            }
            OpenDraft::Recording(id) => {
                let old = self.conform_to_recording(id, &mut file)?;
                // A request that was repeated may arrive after its successor.
                if file.objects().zip(old.objects()).all(|(new, old)| new.size >= old.size) {
                    self.tree.update(id, Some(now), |kept| kept.stored = file);
                }
            }
            _ => return Err(reused_id()),
        }
        Ok(())
    }

    /// Ends a recording whose recorder has stored all of it.
    pub(super) fn finish_recording(&mut self, id: FileId, mut file: StoredFile, now: UnixTime) -> Result<()> {
        self.conform_to_recording(id, &mut file)?;
        // A server that dropped out may hold a short version of a block, which a refill would take for whole.
        let torn = file.objects().any(|object| !object.missing.is_empty());
        self.tree.update(id, Some(now), |kept| (kept.stored, kept.writer, kept.torn) = (file, None, torn));
        Ok(())
    }

    /// Ends a recording where it was last extended. The copies of its last block may go further, and differ.
    pub(super) fn cut_recording(&mut self, id: FileId) {
        if self.tree.file(id).is_some_and(|kept| kept.stored.data.size.0 == 0) {
            self.erase(id);
        } else {
            self.tree.update(id, None, |kept| {
                (kept.stored, kept.writer, kept.torn) = (kept.stored.clone().sealed(), None, true);
            });
        }
        self.counters.edits += 1;
    }

    fn conform_to_recording(&self, id: FileId, file: &mut StoredFile) -> Result<&StoredFile> {
        let old = &self.tree.file(id).ok_or_else(lapsed)?.stored;
        conform(file, &placed(&old.data), old.index().map(placed).as_ref())?;
        Ok(old)
    }
}

/// A recorder brings servers that return up to date itself, so it alone says which are missing.
fn placed(object: &StripedObject) -> StripedObject {
    StripedObject { missing: Vec::new(), ..object.clone() }
}
