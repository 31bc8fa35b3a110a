//! Those who wait for room, in order of arrival.

use std::collections::BTreeMap;
use std::net::IpAddr;

use cadmus_protocol::messages::cluster_admission::{AwaitTurn, QueueTicket};
use cadmus_protocol::{Error, Peer, Result};
use tokio::time::Instant;

/// The most who wait. One client or HTTP address may have half of the places.
pub(super) const CAPACITY: usize = 1024;
/// The most links that one waiter is behind, and the most bytes in the name of one.
const MAX_LINKS: usize = 64;
const MAX_NAME: usize = 256;

struct Waiter {
    owner: (Peer, Option<IpAddr>),
    links: Vec<String>,
    expires: Instant,
}

#[derive(Default)]
pub(super) struct WaitingQueue(BTreeMap<QueueTicket, Waiter>);

impl WaitingQueue {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// Adds a waiter or keeps its place, and tells whether it is new.
    pub(super) fn join(&mut self, from: Peer, request: AwaitTurn, now: Instant) -> Result<bool> {
        let AwaitTurn { ticket, address, links } = request;
        if links.len() > MAX_LINKS || links.iter().any(|name| name.len() > MAX_NAME) {
            return Err(Error::invalid("the waiter names more links, or longer ones, than a config can"));
        }
        let owner = (from, address);
        let owned = || self.0.values().filter(|waiter| waiter.owner == owner).count();
        if !self.0.contains_key(&ticket) && (self.len() >= CAPACITY || owned() >= CAPACITY / 2) {
            return Err(Error::QueueFull);
        }
        Ok(self.0.insert(ticket, Waiter { owner, links, expires: now + AwaitTurn::LEASE }).is_none())
    }

    pub(super) fn leave(&mut self, ticket: QueueTicket) {
        self.0.remove(&ticket);
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.0.retain(|_, waiter| now < waiter.expires);
    }

    /// Those who go before `ticket`: all who came earlier, but for any that a full link holds up and it does not.
    pub(super) fn ahead_of(
        &self,
        ticket: QueueTicket,
        is_full: impl Fn(&str) -> bool,
    ) -> impl Iterator<Item = QueueTicket> {
        let own = self.0.get(&ticket).map_or(&[][..], |waiter| &waiter.links);
        let competes =
            move |other: &Waiter| other.links.iter().all(|link| own.contains(link) || !is_full(link));
        self.0.range(..ticket).filter(move |(_, other)| competes(other)).map(|(ticket, _)| *ticket)
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::{ClusterTime, NodeId};

    use super::*;

    const GATEWAY: Peer = Peer::Node(NodeId(1));

    fn ticket(arrival: usize) -> QueueTicket {
        QueueTicket { arrival: ClusterTime(arrival as u64), random: 0 }
    }

    fn request(arrival: usize, address: u8, links: &[&str]) -> AwaitTurn {
        let links = links.iter().map(ToString::to_string).collect();
        AwaitTurn { ticket: ticket(arrival), address: Some([192, 0, 2, address].into()), links }
    }

    #[test]
    fn a_full_link_holds_up_only_those_behind_it() {
        let mut queue = WaitingQueue::default();
        for (arrival, links) in [&["site"][..], &[], &["site"], &["other"]].into_iter().enumerate() {
            queue.join(GATEWAY, request(arrival, 0, links), Instant::now()).unwrap();
        }
        let ahead = |full| [0, 1, 2, 3].map(|at| queue.ahead_of(ticket(at), |link| link == full).count());
        assert_eq!(ahead("none"), [0, 1, 2, 3]);
        assert_eq!(ahead("site"), [0, 0, 2, 1]);
    }

    #[test]
    fn the_queue_is_bounded_and_one_address_cannot_fill_it() {
        let mut queue = WaitingQueue::default();
        let mut join = |arrival, address| queue.join(GATEWAY, request(arrival, address, &[]), Instant::now());
        assert_eq!((0..2000).filter(|arrival| join(*arrival, 1).is_ok()).count(), 512);
        assert_eq!((2000..4000).filter(|arrival| join(*arrival, *arrival as u8).is_ok()).count(), 512);
        assert_eq!(join(4000, 2), Err(Error::QueueFull));
        assert_eq!(join(0, 1), Ok(false));
    }
}
