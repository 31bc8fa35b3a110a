//! Which gateway holds each viewing, as far as this one has heard.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cadmus_protocol::messages::gateway::{Announce, AnonymousViewer, ListedViewing, Room};
use cadmus_protocol::messages::takeover::Vacate;
use cadmus_protocol::{ClusterTime, NodeId, ViewingId};
use tokio::time::Instant;

use super::gateways::{Gateways, is_origin};

/// A gateway that has been silent for this long is taken for dead.
const SILENCE: Duration = Duration::from_secs(2);
/// A dead gateway's viewings are remembered for as long as their room is kept after their leases.
const MEMORY: Duration = Vacate::TERM.saturating_add(Duration::from_secs(4));

/// One run of a gateway: its node and its incarnation.
type Run = (NodeId, u64);

/// A viewing at another gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    pub(crate) node: NodeId,
    pub(crate) viewing: ListedViewing,
    /// Whether that gateway has died, has restarted or is leaving.
    pub(crate) is_lost: bool,
}

#[derive(Debug)]
struct Heard {
    at: Instant,
    sequence: u64,
    room: Room,
    has_url: bool,
}

#[derive(Debug, Default)]
pub(super) struct Directory {
    pub(super) own: BTreeMap<ViewingId, ListedViewing>,
    elsewhere: BTreeMap<ViewingId, (Run, ListedViewing)>,
    runs: BTreeMap<Run, Heard>,
    urls: BTreeMap<NodeId, String>,
}

impl Directory {
    pub(super) fn new(node: NodeId, url: Option<String>) -> Self {
        Self { urls: url.map(|url| (node, url)).into_iter().collect(), ..Self::default() }
    }

    /// Lists a viewing as this gateway's, from `now` or from after any other took it, whichever is later.
    pub(super) fn list(&mut self, id: ViewingId, viewer: Option<AnonymousViewer>, now: ClusterTime) {
        let before = self.elsewhere.remove(&id).map(|(_, listed)| listed.since + Duration::from_nanos(1));
        self.own.insert(id, ListedViewing { id, since: now.max(before.unwrap_or(now)), viewer });
    }

    /// Takes in what `node` says. Returns the viewings of `own_node` that it has taken, or nothing if it is out of step.
    pub(super) fn hear(
        &mut self,
        own_node: NodeId,
        node: NodeId,
        announce: Announce,
        now: Instant,
    ) -> Option<Vec<ViewingId>> {
        let Announce { incarnation, sequence, url, room, is_whole, listed, ended } = announce;
        let run = (node, incarnation);
        let last = self.runs.get(&run).map(|heard| heard.sequence);
        if !if is_whole { last < Some(sequence) } else { last == sequence.checked_sub(1) } {
            return None;
        }
        let url = url.filter(|url| is_origin(url));
        self.runs.insert(run, Heard { at: now, sequence, room, has_url: url.is_some() });
        match url {
            Some(url) => self.urls.insert(node, url),
            None => self.urls.remove(&node),
        };
        if is_whole {
            self.elsewhere.retain(|_, (holder, _)| *holder != run);
        }
        for id in ended {
            if self.elsewhere.get(&id).is_some_and(|(holder, _)| *holder == run) {
                self.elsewhere.remove(&id);
            }
        }
        let mut taken = Vec::new();
        for viewing in listed {
            let own = self.own.get(&viewing.id).map(|held| (held.since, own_node));
            let other = self.elsewhere.get(&viewing.id).map(|((node, _), held)| (held.since, *node));
            if own.max(other) < Some((viewing.since, node)) {
                taken.extend(self.own.remove(&viewing.id).map(|held| held.id));
                self.elsewhere.insert(viewing.id, (run, viewing));
            }
        }
        Some(taken)
    }

    /// Forgets gateways that have been dead for long, and the addresses of nodes that are no longer members.
    pub(super) fn expire(&mut self, now: Instant, is_member: impl Fn(NodeId) -> bool) {
        if self.runs.extract_if(.., |_, heard| now >= heard.at + MEMORY).count() > 0 {
            self.elsewhere.retain(|_, (run, _)| self.runs.contains_key(run));
        }
        self.urls.retain(|node, _| is_member(*node));
    }

    pub(super) fn holder(&self, id: ViewingId, now: Instant) -> Option<Holder> {
        let (run, viewing) = *self.elsewhere.get(&id)?;
        Some(Holder { node: run.0, viewing, is_lost: !self.is_running(run, now) })
    }

    /// The viewings at other gateways of players who look like `viewer`.
    pub(super) fn look_alikes(&self, viewer: AnonymousViewer, now: Instant) -> Vec<Holder> {
        let alike = self.elsewhere.values().filter(|(_, listed)| listed.viewer == Some(viewer));
        alike.filter_map(|(_, listed)| self.holder(listed.id, now)).collect()
    }

    /// How many other gateways there are. One that has died counts until its viewers have had time to come back.
    pub(super) fn count(&self) -> usize {
        BTreeSet::from_iter(self.runs.keys().map(|(node, _)| node)).len()
    }

    /// Whether any other gateway could take this one's viewers.
    pub(super) fn has_successor(&self, now: Instant) -> bool {
        self.runs.keys().any(|run| self.is_running(*run, now))
    }

    pub(super) fn gateways(&self, now: Instant) -> Gateways {
        let running = self.runs.iter().filter(|(run, heard)| heard.has_url && self.is_running(**run, now));
        let running =
            running.filter_map(|((node, _), heard)| Some((self.urls.get(node)?.clone(), heard.room)));
        Gateways { urls: self.urls.clone(), running: running.collect() }
    }

    fn is_running(&self, run: Run, now: Instant) -> bool {
        self.runs.get(&run).is_some_and(|heard| {
            let has_restarted =
                self.runs.range((run.0, 0)..=(run.0, u64::MAX)).any(|(_, other)| other.at > heard.at);
            heard.room != Room::Leaving && now < heard.at + SILENCE && !has_restarted
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::outbox::Outbox;
    use super::*;

    const ID: ViewingId = ViewingId(7);

    struct Gateway {
        node: NodeId,
        directory: Directory,
        outbox: Outbox,
    }

    impl Gateway {
        fn new(node: u32) -> Self {
            Self { node: NodeId(node), directory: Directory::default(), outbox: Outbox::default() }
        }

        fn list(&mut self, at: u64) {
            self.directory.list(ID, None, ClusterTime(at));
            self.outbox.note(ID);
        }

        fn end(&mut self) {
            self.directory.own.remove(&ID);
            self.outbox.note(ID);
        }

        fn announce(&mut self) -> Announce {
            let blank = Announce {
                incarnation: 1,
                sequence: 0,
                url: None,
                room: Room::Open(5),
                is_whole: false,
                listed: Vec::new(),
                ended: Vec::new(),
            };
            self.outbox.beat();
            self.outbox.take(&blank, &self.directory.own).unwrap()
        }

        fn tell(&mut self, other: &mut Self, now: Instant) -> Option<Vec<ViewingId>> {
            let taken = other.directory.hear(other.node, self.node, self.announce(), now);
            self.outbox.answered(Some(taken.is_some()));
            taken
        }
    }

    #[test]
    fn the_later_holder_wins_even_if_its_clock_is_behind() {
        let [mut first, mut second] = [1, 2].map(Gateway::new);
        let now = Instant::now();
        second.list(100);
        second.tell(&mut first, now);
        first.list(50);
        assert_eq!(first.tell(&mut second, now), Some(vec![ID]));
        assert_eq!(second.directory.holder(ID, now).unwrap().node, first.node);
    }

    #[test]
    fn of_two_that_list_a_viewing_at_once_exactly_one_gives_it_up() {
        let [mut first, mut second] = [1, 2].map(Gateway::new);
        let now = Instant::now();
        first.list(100);
        second.list(100);
        assert_eq!(first.tell(&mut second, now), Some(vec![]));
        assert_eq!(second.tell(&mut first, now), Some(vec![ID]));
    }

    #[test]
    fn an_ending_that_was_lost_on_the_way_is_made_up_for_and_a_late_copy_undoes_nothing() {
        let [mut first, mut second] = [1, 2].map(Gateway::new);
        let now = Instant::now();
        first.list(100);
        let listing = first.announce();
        second.directory.hear(second.node, first.node, listing.clone(), now);
        first.outbox.answered(Some(true));
        first.end();
        first.announce();
        first.outbox.answered(None);
        assert!(second.directory.holder(ID, now).is_some());
        first.tell(&mut second, now);
        assert_eq!(second.directory.hear(second.node, first.node, listing, now), None);
        assert_eq!(second.directory.holder(ID, now), None);
    }

    #[test]
    fn a_gateway_that_has_restarted_is_told_everything_again() {
        let [mut first, mut second] = [1, 2].map(Gateway::new);
        let now = Instant::now();
        first.list(100);
        first.tell(&mut second, now);
        let mut restarted = Gateway::new(2);
        assert_eq!(first.tell(&mut restarted, now), None);
        first.tell(&mut restarted, now);
        assert!(restarted.directory.holder(ID, now).is_some());
    }

    #[test]
    fn a_silent_gateway_is_lost_and_its_viewings_are_forgotten_with_their_room() {
        let [mut first, mut second] = [1, 2].map(Gateway::new);
        let start = Instant::now();
        first.list(100);
        first.tell(&mut second, start);
        let is_lost = [1, 2, 33, 34].map(|seconds| {
            let now = start + Duration::from_secs(seconds);
            second.directory.expire(now, |_| true);
            second.directory.holder(ID, now).map(|holder| holder.is_lost)
        });
        assert_eq!(is_lost, [Some(false), Some(true), Some(true), None]);
    }
}
