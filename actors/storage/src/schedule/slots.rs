//! Sending in slots, so that the nodes of a cluster do not all send to one receiver at the start of a cycle.

use std::collections::BTreeMap;
use std::num::NonZeroU8;

use cadmus_protocol::{Cycle, Peer};

use super::order::OrderPolicy;

/// The order of a link whose cycle has this many slots. A job's position is its slot.
#[derive(Debug)]
pub(super) struct SlotOrder(pub(super) NonZeroU8);

impl OrderPolicy for SlotOrder {
    fn rank(&self, _: Cycle, slot: u64) -> u64 {
        slot
    }

    fn delay(&self, slot: u64) -> f64 {
        slot as f64 / f64::from(self.0.get())
    }
}

/// Assigns slots to one node's sends, with no coordination between nodes.
///
/// The first block for a receiver takes the sum of the two peers' numbers, and each further one the next slot. That
/// is a Latin square: neighbouring senders differ for one receiver, and neighbouring receivers for one sender.
pub(super) struct SlotAssigner {
    slots: NonZeroU8,
    sender: Peer,
    given: BTreeMap<(Cycle, Peer), u64>,
}

impl SlotAssigner {
    pub(super) fn new(slots: NonZeroU8, sender: Peer) -> Self {
        Self { slots, sender, given: BTreeMap::new() }
    }

    /// The slot of the next block for `receiver` in `cycle`. What a gateway passes on is paced by its viewer.
    pub(super) fn assign(&mut self, cycle: Cycle, receiver: Peer) -> u64 {
        let slots = u64::from(self.slots.get());
        if slots == 1 || receiver == self.sender {
            return 0;
        }
        let number = |peer| match peer {
            Peer::Node(node) => u64::from(node.0),
            Peer::Client(client) => client.0 % slots,
        };
        let earlier = self.given.entry((cycle, receiver)).and_modify(|count| *count += 1).or_default();
        (number(self.sender) + number(receiver) + *earlier) % slots
    }

    pub(super) fn close(&mut self, cycle: Cycle) {
        self.given.retain(|(given, _), _| *given > cycle);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use cadmus_protocol::NodeId;

    use super::*;

    #[test]
    fn with_a_slot_for_each_node_no_two_blocks_share_a_sender_or_a_receiver() {
        let mut sending = BTreeSet::new();
        let mut receiving = BTreeSet::new();
        for sender in 1..=4 {
            let mut assigner = SlotAssigner::new(NonZeroU8::new(4).unwrap(), Peer::Node(NodeId(sender)));
            for receiver in 5..=8 {
                let slot = assigner.assign(Cycle(7), Peer::Node(NodeId(receiver)));
                assert!(sending.insert((sender, slot)) && receiving.insert((receiver, slot)));
            }
        }
    }
}
