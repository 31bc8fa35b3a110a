//! The outcomes of recent requests, with which their repeats are answered.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use cadmus_protocol::{Error, Result};

use super::{Command, Outcome, ReceiptKey, StoredError};

/// Far more than the catalog commits in the seconds for which a request is repeated.
const KEPT: usize = 32_768;

impl From<Error> for StoredError {
    fn from(error: Error) -> Self {
        match error {
            Error::NotFound(path) => Self::NotFound(path),
            Error::AlreadyExists(path) => Self::AlreadyExists(path),
            Error::NotADirectory(path) => Self::NotADirectory(path),
            Error::NotEmpty(path) => Self::NotEmpty(path),
            other => Self::Invalid(other.to_string()),
        }
    }
}

impl From<StoredError> for Error {
    fn from(stored: StoredError) -> Self {
        match stored {
            StoredError::NotFound(path) => Self::NotFound(path),
            StoredError::AlreadyExists(path) => Self::AlreadyExists(path),
            StoredError::NotADirectory(path) => Self::NotADirectory(path),
            StoredError::NotEmpty(path) => Self::NotEmpty(path),
            StoredError::Invalid(cause) => Self::Invalid(cause),
        }
    }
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

    /// The answer that the request has already had, if any.
    pub(super) fn replay(&self, key: ReceiptKey) -> Option<Result<Outcome>> {
        Some(match self.get(key)?.clone() {
            Outcome::Refused(stored) => Err(stored.into()),
            outcome => Ok(outcome),
        })
    }

    /// Keeps a refusal too, or the late twin of a removal that found nothing would remove what was imported since.
    pub(super) fn note(&mut self, key: ReceiptKey, outcome: &Result<Outcome>) {
        match (outcome, key) {
            (Ok(outcome), _) => self.insert(key, outcome.clone()),
            (Err(error), ReceiptKey::Request(_)) => self.insert(key, Outcome::Refused(error.clone().into())),
            // The draft is still open, and its writer may try again.
            (Err(_), ReceiptKey::Publish(_)) => {}
        }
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
