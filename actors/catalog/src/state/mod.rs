//! The replicated state machine: names, files, drafts, dead objects and members.
//!
//! It is plain code. Whatever is not the same on every replica comes in with the [`Proposal`].

mod command;
mod digest;
mod drafts;
mod graveyard;
mod image;
mod members;
mod receipts;
mod recordings;
#[cfg(test)]
mod tests;
mod tree;
mod upkeep;

use std::collections::BTreeSet;

use cadmus_protocol::messages::files::DraftId;
use cadmus_protocol::messages::repair::FileId;
use cadmus_protocol::{ClusterVersion, Entry, Error, Health, ObjectId, ObjectPath, Result, ServerId};

pub(crate) use self::command::{Command, FromOutcome, Placement, Proposal};
pub(crate) use self::digest::Digest;
use self::digest::DigestMap;
pub(crate) use self::drafts::lapsed;
pub(crate) use self::graveyard::Graveyard;
use self::receipts::Receipts;
pub(crate) use self::tree::{ROOT, Tree};
use crate::stored::v1::{Counters, Item, OpenDraft, ReceiptKey, StoredError};
pub(crate) use crate::stored::v1::{Grave, Members, Outcome, Purpose};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct State {
    pub(crate) tree: Tree,
    pub(crate) members: Members,
    pub(crate) graveyard: Graveyard,
    drafts: DigestMap<DraftId, OpenDraft>,
    receipts: Receipts,
    counters: Counters,
    version: ClusterVersion,
}

impl Counters {
    fn next_object(&mut self) -> ObjectId {
        self.objects_made += 1;
        ObjectId::new(self.epoch.unwrap_or(0), self.objects_made)
    }
}

impl State {
    pub(crate) fn apply(&mut self, proposal: Proposal) -> Result<Outcome> {
        self.counters.epoch.get_or_insert(ObjectId(proposal.random).epoch());
        let receipt = proposal.command.receipt();
        if let Some(outcome) = receipt.and_then(|key| self.receipts.replay(key)) {
            return outcome;
        }
        let outcome = self.execute(proposal);
        if let Some(key) = receipt {
            self.receipts.note(key, &outcome);
        }
        outcome
    }

    fn execute(&mut self, Proposal { now, random, command }: Proposal) -> Result<Outcome> {
        let is_edit = matches!(
            command,
            Command::MakeDirectory { .. }
                | Command::Rename { .. }
                | Command::Remove { .. }
                | Command::Revoke(_)
                | Command::Adopt(_)
        );
        match command {
            Command::Create { draft, purpose, block_size, placement } => {
                return self.create(draft, purpose, block_size, placement);
            }
            Command::OpenForWriting { draft, path } => return self.open_for_writing(draft, &path),
            Command::Hold { draft, object } => return self.hold(draft, object),
            Command::Publish { draft, file } => return self.publish(draft, *file, now),
            Command::Restripe(path) => return self.restripe(&path),
            Command::MakeDirectory { path, .. } => drop(self.tree.create(&path, None, now)?),
            Command::Rename { from, to, .. } => self.tree.rename(&from, &to)?,
            Command::Remove { path, recursive, .. } => self.remove(&path, recursive)?,
            Command::Abandon(drafts) => drafts.into_iter().for_each(|draft| self.abandon(draft, random, now)),
            Command::Extend { draft, file } => self.extend(draft, *file, now)?,
            Command::Settle(draft) => self.settle(draft),
            Command::Erased(pieces) => pieces.into_iter().for_each(|piece| self.graveyard.erased(piece)),
            Command::Enrol(nodes) => nodes.into_iter().for_each(|node| self.enrol(node)),
            Command::Drain(drain) => self.members.drain(&drain)?,
            Command::Forget { node, .. } => self.members.forget(node)?,
            Command::Revoke(serial) => drop(self.counters.revoked.insert(serial)),
            Command::MarkMissing(mark) => self.mark_missing(&mark),
            Command::MarkRefilled(mark) => self.mark_refilled(&mark)?,
            Command::Adopt(adopt) => self.adopt(*adopt)?,
            Command::Discard(discard) => self.discard(discard),
            Command::RaiseVersion(version) => self.version = self.version.max(version),
        }
        self.counters.edits += u64::from(is_edit);
        Ok(Outcome::Done)
    }

    fn remove(&mut self, path: &ObjectPath, recursive: bool) -> Result<()> {
        let id = self.tree.find(path)?;
        if id == ROOT {
            return Err(Error::invalid("the top directory cannot be removed"));
        }
        if !recursive && self.tree.children(id, "").next().is_some() {
            return Err(Error::NotEmpty(path.clone()));
        }
        self.erase(id);
        Ok(())
    }

    /// Removes an item with all below it, and records the objects as dead.
    fn erase(&mut self, id: FileId) {
        for file in self.tree.remove(id) {
            if let Some(writer) = file.writer {
                self.drafts.remove(&writer);
            }
            self.graveyard.bury(Grave::of(file.stored.objects()));
        }
    }

    /// The entry of the item `id` at `path`, given which servers can be read.
    pub(crate) fn entry(&self, id: FileId, path: ObjectPath, serves: impl Fn(ServerId) -> bool) -> Entry {
        let file = self.tree.file(id).map(|file| file.stored.clone());
        Entry {
            path,
            modified: self.tree.item(id).map(|item| item.modified).unwrap_or_default(),
            health: file.as_ref().map_or(Health::Ok, |file| file.health(serves)),
            file,
        }
    }

    /// The digest of all that decides what is erased, and what a path leads to.
    ///
    /// Receipts are left out, since they hold the texts of errors, which may differ between releases.
    pub(crate) fn digest(&self) -> Digest {
        let Counters { epoch, objects_made, .. } = self.counters;
        Digest::of(&(self.tree.digest(), self.drafts.digest(), self.graveyard.digest(), epoch, objects_made))
    }

    pub(crate) fn version(&self) -> ClusterVersion {
        self.version
    }

    pub(crate) fn revoked(&self) -> &BTreeSet<u64> {
        &self.counters.revoked
    }
}
