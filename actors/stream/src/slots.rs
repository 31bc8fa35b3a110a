//! Bounds how many agents a factory runs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use cadmus_protocol::Peer;

/// The most agents that one factory runs.
const MAX_AGENTS: usize = 65_536;
/// The most that it runs for one client, so that none can shut the others out.
const MAX_AGENTS_OF_ONE: usize = 16_384;

#[derive(Default)]
pub(crate) struct AgentCounts {
    total: usize,
    of: BTreeMap<Peer, usize>,
}

/// An agent's place in the count, given back when the agent stops.
pub(crate) struct AgentSlot {
    counts: Rc<RefCell<AgentCounts>>,
    client: Peer,
}

impl AgentSlot {
    pub(crate) fn take(counts: &Rc<RefCell<AgentCounts>>, client: Peer) -> Option<Self> {
        let mut taken = counts.borrow_mut();
        if taken.total >= MAX_AGENTS || taken.of.get(&client).is_some_and(|count| *count >= MAX_AGENTS_OF_ONE)
        {
            return None;
        }
        taken.total += 1;
        *taken.of.entry(client).or_default() += 1;
        Some(Self { counts: Rc::clone(counts), client })
    }
}

impl Drop for AgentSlot {
    fn drop(&mut self) {
        let mut taken = self.counts.borrow_mut();
        taken.total -= 1;
        if let Some(others @ 1..) = taken.of.remove(&self.client).map(|count| count - 1) {
            taken.of.insert(self.client, others);
        }
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::ClientId;

    use super::*;

    #[test]
    fn a_client_gets_16_384_agents_of_65_536_and_gives_them_back() {
        let counts = Rc::default();
        let take_all = |client| {
            Vec::from_iter(std::iter::from_fn(|| AgentSlot::take(&counts, Peer::Client(ClientId(client)))))
        };
        let mut taken = [1, 2, 3, 4, 5].map(take_all);
        assert_eq!(taken.each_ref().map(Vec::len), [16_384, 16_384, 16_384, 16_384, 0]);
        taken[0].pop();
        assert_eq!(take_all(5).len(), 1);
    }
}
