//! Replicas compare digests of their state. One that a majority contradicts is damaged, and nothing is erased on the
//! word of one that a majority does not confirm.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cadmus_protocol::messages::names::NameServer;
use cadmus_protocol::{ActorRef, Capabilities, Peer, message};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::replica::{AuditHistory, Replica};
use crate::raft::Voter;
use crate::raft::election::has_majority;
use crate::state::Digest;

/// The time between audits of a catalog that keeps changing. One that has not changed is not audited again.
const INTERVAL: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// How long a replica that is asked waits for the entry in question to be applied.
pub(super) const CATCH_UP_TIME: Duration = Duration::from_secs(1);
const ANSWER_TIME: Duration = Duration::from_secs(2);

/// Asks a voter for the digest that its state had after the entry at `index`. It has none if that is too far from its last.
#[derive(Serialize, Deserialize)]
pub(crate) struct GetDigest {
    pub(crate) to: Voter,
    pub(crate) index: u64,
}
message!(906: GetDigest => NameServer, Option<Digest>, NODES);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Answer {
    Has(Digest),
    /// It runs a release that keeps no digest.
    Abstains,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Confirmed,
    /// Nobody contradicts this replica, and with those that abstain there is a majority.
    Unopposed,
    Outvoted,
    /// Somebody contradicts it, and neither side has a majority.
    Disputed,
    TooFewAnswers,
}

pub(super) async fn run(replica: &Replica) {
    loop {
        sleep(if replica.audit().await { INTERVAL } else { RETRY }).await;
    }
}

impl Replica {
    /// Tells whether a majority confirms the state as it is at the time of the call.
    pub(super) async fn audit(&self) -> bool {
        let Some((index, own)) = self.applied.borrow().latest_digest() else { return false };
        if self.audits.borrow().confirmed == Some(index) {
            return true;
        }
        let verdict = self.compare(index, own).await;
        let mut history = self.audits.borrow_mut();
        match verdict {
            Verdict::Confirmed | Verdict::Unopposed => {
                *history = AuditHistory { confirmed: Some(index), is_disputed: false };
                return true;
            }
            Verdict::Outvoted => self.damage.report("it differs from that of most name servers"),
            Verdict::Disputed if !std::mem::replace(&mut history.is_disputed, true) => tracing::error!(
                "this name server's catalog differs from another's, and no majority agrees on either; \
                 nothing is erased until one does, so start any name server that is down"
            ),
            Verdict::Disputed | Verdict::TooFewAnswers => {}
        }
        false
    }

    async fn compare(&self, index: u64, own: Digest) -> Verdict {
        let groups = self.groups();
        let others: BTreeSet<Voter> =
            groups.iter().flatten().copied().filter(|voter| *voter != self.voter).collect();
        let mut asked: FuturesUnordered<_> =
            others.into_iter().map(|voter| self.ask_digest(voter, index)).collect();
        let mut answers = BTreeMap::from([(self.voter, Answer::Has(own))]);
        loop {
            let verdict = judge(own, &answers, &groups);
            if matches!(verdict, Verdict::Confirmed | Verdict::Outvoted) {
                return verdict;
            }
            let Some(answer) = asked.next().await else { return verdict };
            answers.extend(answer);
        }
    }

    async fn ask_digest(&self, to: Voter, index: u64) -> Option<(Voter, Answer)> {
        let ask = async {
            if !self
                .runtime
                .capabilities(Peer::Node(to.node()))
                .await
                .ok()?
                .contains(Capabilities::CATALOG_DIGESTS)
            {
                return Some(Answer::Abstains);
            }
            self.runtime
                .address(ActorRef::on(to.node()))
                .send(GetDigest { to, index })
                .await
                .ok()?
                .map(Answer::Has)
        };
        Some((to, timeout(ANSWER_TIME, ask).await.ok()??))
    }
}

/// `groups` has the voters, twice over while they are being changed.
fn judge(own: Digest, answers: &BTreeMap<Voter, Answer>, groups: &[BTreeSet<Voter>]) -> Verdict {
    let most_have = |answer: &Answer| has_majority(groups, |voter| answers.get(voter) == Some(answer));
    let mut dissent =
        answers.values().filter(|answer| ![Answer::Has(own), Answer::Abstains].contains(answer));
    if groups.is_empty() {
        Verdict::TooFewAnswers
    } else if most_have(&Answer::Has(own)) {
        Verdict::Confirmed
    } else if dissent.clone().any(most_have) {
        Verdict::Outvoted
    } else if dissent.next().is_some() {
        Verdict::Disputed
    } else if has_majority(groups, |voter| answers.contains_key(voter)) {
        Verdict::Unopposed
    } else {
        Verdict::TooFewAnswers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_majority_decides_and_older_releases_count_only_where_nobody_objects() {
        let own = Digest::of(&"own");
        let [same, other, third] = [own, Digest::of(&"other"), Digest::of(&"third")].map(Answer::Has);
        let verdict = |others: &[Answer]| {
            let answers = (1..).map(Voter::from).zip([same].iter().chain(others).copied()).collect();
            judge(own, &answers, &[(1..=3).map(Voter::from).collect()])
        };
        assert_eq!(verdict(&[]), Verdict::TooFewAnswers);
        assert_eq!(verdict(&[other, same]), Verdict::Confirmed);
        assert_eq!(verdict(&[other]), Verdict::Disputed);
        assert_eq!(verdict(&[other, third]), Verdict::Disputed);
        assert_eq!(verdict(&[other, other]), Verdict::Outvoted);
        assert_eq!(verdict(&[Answer::Abstains]), Verdict::Unopposed);
        assert_eq!(verdict(&[Answer::Abstains, other]), Verdict::Disputed);
    }
}
