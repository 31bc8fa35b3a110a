//! What a name server does when it hears no leader.
//!
//! Left to itself, openraft 0.9 calls an election whenever a timer runs out, so a server that was merely frozen
//! or cut off unseats a sound leader on its return. Here a server first holds a pre-vote, and stands only
//! if a majority would have it. None of this bears on safety, which is Raft's, except the rule for founding.

use std::collections::BTreeSet;

use cadmus_protocol::{CycleLength, NodeId};
use serde::{Deserialize, Serialize};

use super::{LogId, Voter};

/// A name server's answer to a pre-vote.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct VoterStatus {
    pub(crate) voter: Voter,
    pub(crate) cycle: CycleLength,
    /// Nothing if it has never been part of a catalog.
    pub(crate) last_log: Option<LogId>,
    /// The leader that it is in touch with, which may be itself.
    pub(crate) leader: Option<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// This node says that it leads.
    Follow(NodeId),
    /// A majority has no leader and would give its vote.
    Stand,
    /// There is no catalog yet, and it falls to this server to found it with these voters.
    Found(BTreeSet<Voter>),
    /// Enough servers answer, and it is for another to act.
    Wait,
    /// Too few servers answer.
    NoMajority,
}

/// Judges the answers to a pre-vote. `groups` has the voters, twice over while they are being changed.
pub(crate) fn judge(
    own: &VoterStatus,
    groups: &[BTreeSet<Voter>],
    founders: &BTreeSet<NodeId>,
    answers: &[VoterStatus],
) -> Verdict {
    let others = || answers.iter().filter(|other| other.cycle == own.cycle);
    let all = || others().chain([own]);
    if let Some(leader) = others().find(|other| other.leader == Some(other.voter.node())) {
        return Verdict::Follow(leader.voter.node());
    }
    if own.last_log.is_none() {
        // A majority of blank stores is not enough: the one that is away may hold the catalog.
        let blank = all().filter(|each| each.last_log.is_none() && founders.contains(&each.voter.node()));
        let voters: BTreeSet<Voter> = blank.map(|each| each.voter).collect();
        if voters.len() < founders.len() || others().any(|other| other.last_log.is_some()) {
            return Verdict::NoMajority;
        }
        return if voters.first() == Some(&own.voter) { Verdict::Found(voters) } else { Verdict::Wait };
    }
    let majority = |counts: &dyn Fn(&VoterStatus) -> bool| {
        has_majority(groups, |voter| all().any(|each| each.voter == *voter && counts(each)))
    };
    if groups.iter().any(|group| group.contains(&own.voter))
        && majority(&|each| each.leader.is_none() && each.last_log <= own.last_log)
    {
        Verdict::Stand
    } else if majority(&|_| true) {
        Verdict::Wait
    } else {
        Verdict::NoMajority
    }
}

/// Whether most voters of each group count.
pub(crate) fn has_majority(groups: &[BTreeSet<Voter>], counts: impl Fn(&Voter) -> bool) -> bool {
    groups.iter().all(|group| 2 * group.iter().filter(|voter| counts(voter)).count() > group.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server(node: u32, log: Option<u64>, leader: Option<u32>) -> VoterStatus {
        VoterStatus {
            voter: Voter { node, store: 0 },
            cycle: CycleLength::default(),
            last_log: log.map(|index| LogId { index, ..LogId::default() }),
            leader: leader.map(NodeId),
        }
    }

    fn verdict(own: VoterStatus, answers: &[VoterStatus]) -> Verdict {
        let group = (1..=3).map(|node| Voter { node, store: 0 }).collect();
        judge(&own, &[group], &(1..=3).map(NodeId).collect(), answers)
    }

    #[test]
    fn a_server_stands_only_with_a_majority_that_has_no_leader_and_no_longer_log() {
        let own = server(1, Some(5), None);
        assert_eq!(verdict(own, &[server(2, Some(5), None)]), Verdict::Stand);
        assert_eq!(verdict(own, &[server(2, Some(6), None)]), Verdict::Wait);
        assert_eq!(verdict(own, &[server(2, Some(5), Some(3))]), Verdict::Wait);
        assert_eq!(
            verdict(own, &[server(2, Some(5), None), server(3, Some(5), Some(3))]),
            Verdict::Follow(NodeId(3))
        );
        assert_eq!(verdict(own, &[]), Verdict::NoMajority);
    }

    #[test]
    fn a_wiped_store_does_not_count_as_the_voter_that_it_was() {
        let wiped = VoterStatus { voter: Voter { node: 2, store: 1 }, ..server(2, None, None) };
        assert_eq!(verdict(server(1, Some(5), None), &[wiped]), Verdict::NoMajority);
    }

    #[test]
    fn a_catalog_is_founded_only_by_the_first_founder_when_all_are_blank() {
        let blank = |node| server(node, None, None);
        assert!(
            matches!(verdict(blank(1), &[blank(2), blank(3)]), Verdict::Found(voters) if voters.len() == 3)
        );
        assert_eq!(verdict(blank(2), &[blank(1), blank(3)]), Verdict::Wait);
        assert_eq!(verdict(blank(1), &[blank(2)]), Verdict::NoMajority);
        assert_eq!(verdict(blank(1), &[blank(2), server(3, Some(9), None)]), Verdict::NoMajority);
    }
}
