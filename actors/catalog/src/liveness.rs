//! Who is up, as one name server has heard it. None of this is replicated.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cadmus_protocol::{DiskState, NodeId, NodeInfo, NodeState, ServerId};
use tokio::time::Instant;

use crate::rotation::Candidates;
use crate::rotation::candidates_for;
use crate::state::Members;

/// A node that is silent for this long is down.
pub(crate) const SILENCE: Duration = Duration::from_millis(2500);
/// Of a longer gap between two looks at the time, the rest was this server's own stall.
const LONGEST_STEP: Duration = Duration::from_millis(500);

pub(crate) struct Liveness {
    /// How long this server has been listening. Silence is measured on this clock, which stops while the
    /// server is frozen and starts with it, so that neither makes the others look dead.
    listened: Duration,
    last_look: Instant,
    reports: BTreeMap<NodeId, (Duration, NodeInfo)>,
    files_placed: usize,
    /// The nodes whose reports may differ from what is agreed.
    news: BTreeSet<NodeId>,
}

impl Liveness {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            listened: Duration::ZERO,
            last_look: now,
            reports: BTreeMap::new(),
            files_placed: 0,
            news: BTreeSet::new(),
        }
    }

    /// Must be called a few times a second.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.listened += now.saturating_duration_since(self.last_look).min(LONGEST_STEP);
        self.last_look = now;
    }

    pub(crate) fn listened(&self) -> Duration {
        self.listened
    }

    /// Takes a report, and tells whether it says something that has yet to be agreed.
    pub(crate) fn hear(&mut self, report: NodeInfo, members: &Members, now: Instant) -> bool {
        self.advance(now);
        let is_news = !members.agree_with(&report);
        if is_news {
            self.news.insert(report.id);
        }
        self.reports.insert(report.id, (self.listened, report));
        is_news
    }

    pub(crate) fn is_up(&self, node: NodeId) -> bool {
        match self.reports.get(&node) {
            Some((heard, report)) => report.state == NodeState::Up && self.listened - *heard < SILENCE,
            None => self.listened < SILENCE,
        }
    }

    /// The reports of nodes that are up and say something that has yet to be agreed.
    pub(crate) fn news(&mut self, members: &Members) -> Vec<NodeInfo> {
        let reports =
            self.news.iter().filter(|node| self.is_up(**node)).filter_map(|node| self.reports.get(node));
        let news: Vec<_> =
            reports.map(|(_, report)| report).filter(|report| !members.agree_with(report)).cloned().collect();
        self.news = news.iter().map(|report| report.id).collect();
        news
    }

    /// The latest that is known of a member.
    fn latest<'a>(&'a self, member: &'a NodeInfo) -> &'a NodeInfo {
        self.reports.get(&member.id).map_or(member, |(_, report)| report)
    }

    /// Every member, and every node that is up and waits to become one.
    pub(crate) fn nodes(&self, members: &Members) -> Vec<NodeInfo> {
        let heard = self.reports.values().map(|(_, report)| report).filter(|report| self.is_up(report.id));
        let known = members.nodes.values().map(|member| self.latest(member));
        let all: BTreeMap<NodeId, &NodeInfo> = known.chain(heard).map(|node| (node.id, node)).collect();
        let state = |node| if self.is_up(node) { NodeState::Up } else { NodeState::Down };
        all.into_values().map(|node| NodeInfo { state: state(node.id), ..node.clone() }).collect()
    }

    /// Whether a storage server can be read.
    pub(crate) fn serves(&self, server: ServerId, members: &Members) -> bool {
        let Some(member) = members.nodes.get(&server.node) else { return false };
        self.is_up(server.node)
            && self.latest(member).servers().any(|(id, disk)| id == server && disk.state != DiskState::Failed)
    }

    /// The servers on which the next file could be placed.
    pub(crate) fn candidates(&mut self, members: &Members) -> Candidates {
        self.files_placed += 1;
        let mut nodes = Vec::new();
        let mut down = Vec::new();
        for member in members.nodes.values() {
            let servers = self.latest(member).servers().filter(|(id, _)| !members.draining.contains(id));
            let mut up = Vec::new();
            for (server, disk) in servers {
                if self.is_up(member.id) && disk.state != DiskState::Failed {
                    up.push((server, disk.free));
                } else {
                    down.push(server);
                }
            }
            nodes.extend((!up.is_empty()).then_some(up));
        }
        if nodes.len() >= 2 {
            down.clear();
        }
        Candidates { down, ..candidates_for(&nodes, self.files_placed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::report;

    fn members(count: u32) -> Members {
        let mut members = Members::default();
        (1..=count).for_each(|node| drop(members.enrol(report(node))));
        members
    }

    fn listen(liveness: &mut Liveness, millis: u64) {
        (0..millis / 100).for_each(|_| liveness.advance(liveness.last_look + Duration::from_millis(100)));
    }

    #[test]
    fn a_node_is_down_after_silence_or_on_leaving_and_stays_listed() {
        let members = members(3);
        let mut liveness = Liveness::new(Instant::now());
        let states = |liveness: &Liveness| {
            liveness.nodes(&members).iter().map(|node| node.state.to_string()).collect::<Vec<_>>()
        };
        assert_eq!(states(&liveness), ["up", "up", "up"]);
        listen(&mut liveness, 1000);
        liveness.hear(report(1), &members, liveness.last_look);
        liveness.hear(NodeInfo { state: NodeState::Down, ..report(2) }, &members, liveness.last_look);
        assert_eq!(states(&liveness), ["up", "down", "up"]);
        listen(&mut liveness, 2400);
        assert_eq!(states(&liveness), ["up", "down", "down"]);
        listen(&mut liveness, 100);
        assert_eq!(states(&liveness), ["down", "down", "down"]);
    }

    #[test]
    fn a_thawed_server_does_not_blame_the_others_for_its_own_silence() {
        let members = members(2);
        let mut liveness = Liveness::new(Instant::now());
        listen(&mut liveness, 5000);
        liveness.hear(report(1), &members, liveness.last_look);
        liveness.advance(liveness.last_look + Duration::from_secs(600));
        assert!(liveness.is_up(NodeId(1)) && !liveness.is_up(NodeId(2)));
    }

    #[test]
    fn placement_is_offered_sixteen_nodes_of_a_thousand() {
        let candidates = Liveness::new(Instant::now()).candidates(&members(1000));
        let nodes: Vec<u32> = candidates.up.iter().map(|(server, _)| server.node.0).collect();
        assert_eq!(nodes, Vec::from_iter(9..=24));
    }
}
