//! What one other gateway has yet to be told.

use std::collections::{BTreeMap, BTreeSet};

use cadmus_protocol::ViewingId;
use cadmus_protocol::messages::gateway::{Announce, ListedViewing};

/// One announcement is on its way at a time, and changes gather behind it.
#[derive(Debug, Default)]
pub(super) struct Outbox {
    sequence: u64,
    /// Nothing if the receiver may have missed an announcement.
    changed: Option<BTreeSet<ViewingId>>,
    is_due: bool,
    is_sending: bool,
    is_answering: bool,
}

impl Outbox {
    pub(super) fn note(&mut self, viewing: ViewingId) {
        // One that does not answer is tried at the next beat, and not at every change.
        if let Some(changed) = &mut self.changed {
            changed.insert(viewing);
            self.is_due = true;
        }
    }

    /// Has an announcement go out even if no viewing has changed.
    pub(super) fn beat(&mut self) {
        self.is_due = true;
    }

    /// The sequence number of the announcement that will carry all changes so far, if the receiver is answering.
    pub(super) fn awaited(&self) -> Option<u64> {
        self.is_answering.then_some(self.sequence + u64::from(self.is_due))
    }

    /// Whether the announcement with this number needs no more waiting for.
    pub(super) fn is_past(&self, sequence: u64) -> bool {
        !self.is_answering || self.sequence - u64::from(self.is_sending) >= sequence
    }

    /// The announcement to send now, if one is due. `blank` says all but which viewings the sender holds.
    pub(super) fn take(
        &mut self,
        blank: &Announce,
        own: &BTreeMap<ViewingId, ListedViewing>,
    ) -> Option<Announce> {
        if !self.is_due || self.is_sending {
            return None;
        }
        self.is_due = false;
        self.is_sending = true;
        self.sequence += 1;
        let mut announce = Announce { sequence: self.sequence, ..blank.clone() };
        match self.changed.replace(BTreeSet::new()) {
            Some(changed) => {
                announce.listed.extend(changed.iter().filter_map(|id| own.get(id)));
                announce.ended.extend(changed.iter().filter(|id| !own.contains_key(id)));
            }
            None => {
                announce.is_whole = true;
                announce.listed.extend(own.values());
            }
        }
        Some(announce)
    }

    /// Takes the reply to the announcement that was on its way, or nothing if none came.
    pub(super) fn answered(&mut self, is_in_step: Option<bool>) {
        self.is_sending = false;
        self.is_answering = is_in_step.is_some();
        if is_in_step != Some(true) {
            self.changed = None;
            self.is_due = self.is_answering;
        }
    }
}
