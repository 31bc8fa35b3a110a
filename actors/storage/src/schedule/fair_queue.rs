//! A queue that serves its users in turn.

use std::collections::{BTreeMap, VecDeque};

use cadmus_protocol::Peer;

/// First come, first served for each user, and round robin among them, so that a greedy one delays only itself.
#[derive(Debug)]
pub(super) struct FairQueue<T> {
    turns: VecDeque<Peer>,
    waiting: BTreeMap<Peer, VecDeque<T>>,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { turns: VecDeque::new(), waiting: BTreeMap::new() }
    }
}

impl<T> FairQueue<T> {
    pub(super) fn push(&mut self, user: Peer, item: T) {
        let items = self.waiting.entry(user).or_default();
        if items.is_empty() {
            self.turns.push_back(user);
        }
        items.push_back(item);
    }

    /// The next item, after dropping from the front those that are no longer `wanted`.
    pub(super) fn peek(&mut self, wanted: impl Fn(&T) -> bool) -> Option<&T> {
        while self.front().is_some_and(|item| !wanted(item)) {
            self.pop();
        }
        self.front()
    }

    fn front(&self) -> Option<&T> {
        self.waiting.get(self.turns.front()?)?.front()
    }

    fn pop(&mut self) -> Option<T> {
        let user = self.turns.pop_front()?;
        let items = self.waiting.get_mut(&user)?;
        let item = items.pop_front();
        if items.is_empty() {
            self.waiting.remove(&user);
        } else {
            self.turns.push_back(user);
        }
        item
    }
}
