//! The outcomes of recent requests, with which their repeats are answered.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use cadmus_protocol::messages::directory::RequestId;
use cadmus_protocol::messages::files::DraftId;
use serde::{Deserialize, Serialize};

use super::{Command, Outcome};

/// Far more than the catalog commits in the seconds for which a request is repeated.
const KEPT: usize = 32_768;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum ReceiptKey {
    Request(RequestId),
    Publish(DraftId),
}

impl Command {
    /// What its outcome is kept under. Other commands are harmless to repeat by their nature.
    pub(super) fn receipt(&self) -> Option<ReceiptKey> {
        match self {
            Self::MakeDirectory { request, .. }
            | Self::Rename { request, .. }
            | Self::Remove { request, .. }
            | Self::Forget { request, .. } => Some(ReceiptKey::Request(*request)),
            Self::Publish { draft, .. } => Some(ReceiptKey::Publish(*draft)),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Receipts {
    outcomes: BTreeMap<ReceiptKey, Arc<Outcome>>,
    oldest_first: VecDeque<ReceiptKey>,
}

impl Receipts {
    pub(super) fn get(&self, key: ReceiptKey) -> Option<&Outcome> {
        self.outcomes.get(&key).map(Arc::as_ref)
    }

    pub(super) fn insert(&mut self, key: ReceiptKey, outcome: Outcome) {
        self.outcomes.insert(key, Arc::new(outcome));
        self.oldest_first.push_back(key);
        if self.oldest_first.len() > KEPT
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.outcomes.remove(&oldest);
        }
    }

    /// The oldest comes first.
    pub(super) fn iter(&self) -> impl Iterator<Item = (ReceiptKey, &Outcome)> {
        self.oldest_first.iter().filter_map(|key| Some((*key, self.get(*key)?)))
    }
}
