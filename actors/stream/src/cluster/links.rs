//! The budgets of shared links, from what the gateways have claimed and reported.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_protocol::messages::cluster_admission::{ClaimShare, LinkLoad, NamedLink, ReportShares};
use cadmus_protocol::{BitRate, Error, Peer, Result, ViewingId};
use tokio::time::Instant;

/// A gateway that has been silent for this long sends nothing more, so the others divide its slack.
const SILENCE: Duration = Duration::from_secs(2);
/// How long a silent gateway's shares are kept for its viewers: as long as the nodes keep their room, after a lease.
const TERM: Duration = Duration::from_secs(34);
/// How long a link counts as full after it has refused a viewer.
const FULL_FOR: Duration = Duration::from_secs(5);

/// One run of a gateway, from its start to its end.
struct Gateway {
    heard: Instant,
    report: ReportShares,
    /// The claims that its report may not know of, by number.
    granted: BTreeMap<u64, ClaimShare>,
}

/// One link, with the shares at all gateways.
struct Link {
    load: LinkLoad,
    shares: BTreeMap<ViewingId, BitRate>,
}

impl Link {
    /// What must be added for `viewing` to have `rate`.
    fn shortfall(&self, viewing: ViewingId, rate: BitRate) -> BitRate {
        BitRate(rate.0.saturating_sub(self.shares.get(&viewing).map_or(0, |held| held.0)))
    }

    fn add(&mut self, viewing: ViewingId, rate: BitRate) {
        let added = self.shortfall(viewing, rate);
        *self.shares.entry(viewing).or_default() += added;
        self.load.reserved += added;
        self.load.viewings = self.shares.len() as u32;
    }
}

#[derive(Default)]
pub(super) struct LinkLedger {
    /// By node and incarnation.
    gateways: BTreeMap<(Peer, u64), Gateway>,
    /// What follows from `gateways`, but for shares that have ended since the last [`tally`](Self::tally).
    links: BTreeMap<String, Link>,
    full_until: BTreeMap<String, Instant>,
}

impl LinkLedger {
    pub(super) fn claim(&mut self, from: Peer, claim: ClaimShare, now: Instant) -> Result<Vec<LinkLoad>> {
        for named in &claim.links {
            let link = find_or_add(&mut self.links, named);
            let added = link.shortfall(claim.viewing, claim.rate);
            let budget = link.load.budget();
            if added == BitRate(0) {
                continue;
            } else if !claim.is_to_leader {
                return Err(Error::Unavailable(format!("no leader gives out the link `{}`", named.name)));
            } else if claim.rate > budget {
                return Err(Error::LinkTooSlow { link: named.name.clone(), needed: claim.rate, budget });
            } else if link.load.reserved + added > budget {
                self.full_until.insert(named.name.clone(), now + FULL_FOR);
                return Err(Error::LinkFull(named.name.clone()));
            }
        }
        let add = |named| {
            let link = find_or_add(&mut self.links, named);
            link.add(claim.viewing, claim.rate);
            link.load.clone()
        };
        let loads = claim.links.iter().map(add).collect();
        self.gateway(from, claim.incarnation, now).granted.insert(claim.number, claim);
        Ok(loads)
    }

    pub(super) fn report(&mut self, from: Peer, report: ReportShares, now: Instant) -> Vec<LinkLoad> {
        let loads = report.links.iter().map(|(named, _)| find_or_add(&mut self.links, named).load.clone());
        let loads = loads.collect();
        let gateway = self.gateway(from, report.incarnation, now);
        if report.sequence > gateway.report.sequence {
            gateway.granted = gateway.granted.split_off(&report.settled);
            gateway.report = report;
            gateway.heard = now;
        }
        loads
    }

    /// Works out the loads anew. It goes through every share, so it is done on a timer and not for each message.
    pub(super) fn tally(&mut self, now: Instant) {
        self.gateways.retain(|_, gateway| now < gateway.heard + TERM);
        self.full_until.retain(|_, until| now < *until);
        self.links.clear();
        for gateway in self.gateways.values() {
            for (named, shares) in &gateway.report.links {
                let link = find_or_add(&mut self.links, named);
                link.load.gateways += u32::from(now < gateway.heard + SILENCE);
                shares.iter().for_each(|(viewing, rate)| link.add(*viewing, *rate));
            }
            for claim in gateway.granted.values() {
                for named in &claim.links {
                    find_or_add(&mut self.links, named).add(claim.viewing, claim.rate);
                }
            }
        }
    }

    pub(super) fn loads(&self) -> Vec<LinkLoad> {
        self.links.values().map(|link| link.load.clone()).collect()
    }

    /// Whether the link has lately refused a viewer.
    pub(super) fn is_full(&self, name: &str) -> bool {
        self.full_until.contains_key(name)
    }

    fn gateway(&mut self, peer: Peer, incarnation: u64, now: Instant) -> &mut Gateway {
        let report = ReportShares { incarnation, sequence: 0, settled: 0, links: Vec::new() };
        let unheard = Gateway { heard: now, report, granted: BTreeMap::new() };
        self.gateways.entry((peer, incarnation)).or_insert(unheard)
    }
}

/// Of gateways that disagree on a link's rate, the one with the lowest is believed.
fn find_or_add<'a>(links: &'a mut BTreeMap<String, Link>, named: &NamedLink) -> &'a mut Link {
    let idle = || Link { load: LinkLoad::idle(named.clone()), shares: BTreeMap::new() };
    let link = links.entry(named.name.clone()).or_insert_with(idle);
    link.load.link.rate = link.load.link.rate.min(named.rate);
    link
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::NodeId;

    use super::*;

    const FIRST: Peer = Peer::Node(NodeId(1));
    const SECOND: Peer = Peer::Node(NodeId(2));
    const SHARE: BitRate = BitRate::mbit(4);

    /// A link with room for two shares.
    fn link(name: &str) -> NamedLink {
        NamedLink { name: name.to_owned(), rate: BitRate::mbit(10) }
    }

    fn claim(viewing: u64) -> ClaimShare {
        ClaimShare {
            incarnation: 0,
            number: viewing,
            viewing: ViewingId(viewing),
            rate: SHARE,
            links: vec![link("site")],
            is_to_leader: true,
        }
    }

    fn report(sequence: u64, settled: u64, viewings: &[u64]) -> ReportShares {
        let shares = viewings.iter().map(|viewing| (ViewingId(*viewing), SHARE)).collect();
        ReportShares { incarnation: 0, sequence, settled, links: vec![(link("site"), shares)] }
    }

    fn viewings(ledger: &mut LinkLedger, now: Instant) -> Vec<u32> {
        ledger.tally(now);
        ledger.loads().iter().map(|load| load.viewings).collect()
    }

    #[test]
    fn a_viewing_counts_once_and_any_name_server_confirms_it() {
        let mut ledger = LinkLedger::default();
        let now = Instant::now();
        ledger.report(FIRST, report(1, 3, &[1, 2]), now);
        ledger.tally(now);
        let to_follower = |viewing| ClaimShare { is_to_leader: false, ..claim(viewing) };
        assert_eq!(ledger.claim(SECOND, claim(3), now), Err(Error::LinkFull("site".to_owned())));
        assert!(ledger.claim(SECOND, to_follower(3), now).is_err());
        assert_eq!(ledger.claim(SECOND, to_follower(1), now).unwrap()[0].reserved, BitRate::mbit(8));
        let grown = |rate| ClaimShare { rate: BitRate::mbit(rate), ..claim(1) };
        assert!(ledger.claim(SECOND, grown(6), now).is_err());
        assert!(matches!(ledger.claim(SECOND, grown(10), now), Err(Error::LinkTooSlow { .. })));
        assert_eq!(ledger.claim(SECOND, grown(5), now).unwrap()[0].reserved, BitRate::mbit(9));
    }

    #[test]
    fn a_report_ends_only_the_shares_that_it_could_know_of() {
        let mut ledger = LinkLedger::default();
        let now = Instant::now();
        ledger.claim(FIRST, claim(1), now).unwrap();
        ledger.report(FIRST, report(1, 1, &[]), now);
        assert_eq!(viewings(&mut ledger, now), [1]);
        ledger.report(FIRST, report(3, 2, &[1]), now);
        ledger.report(FIRST, report(2, 2, &[]), now);
        assert_eq!(viewings(&mut ledger, now), [1]);
        ledger.report(FIRST, report(4, 2, &[]), now);
        assert_eq!(viewings(&mut ledger, now), [0]);
    }

    #[test]
    fn a_viewer_behind_two_links_gets_a_share_of_both_or_of_neither() {
        let mut ledger = LinkLedger::default();
        let now = Instant::now();
        ledger.report(FIRST, report(1, 3, &[1, 2]), now);
        ledger.tally(now);
        let both = ClaimShare { links: vec![link("region"), link("site")], ..claim(3) };
        assert!(ledger.claim(SECOND, both, now).is_err());
        assert_eq!(ledger.loads()[0], LinkLoad::idle(link("region")));
        assert!(ledger.is_full("site") && !ledger.is_full("region"));
    }

    #[test]
    fn the_lowest_rate_holds_when_gateways_disagree() {
        let mut ledger = LinkLedger::default();
        let now = Instant::now();
        ledger.report(FIRST, report(1, 3, &[1, 2]), now);
        ledger.tally(now);
        let faster = NamedLink { rate: BitRate::mbit(100), ..link("site") };
        assert!(ledger.claim(SECOND, ClaimShare { links: vec![faster], ..claim(3) }, now).is_err());
    }
}
