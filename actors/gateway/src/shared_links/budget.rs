//! The shares that this gateway holds, and what it tells and asks the name servers.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use cadmus_client::Client;
use cadmus_protocol::messages::cluster_admission::{ClaimShare, LinkLoad, NamedLink, ReportShares};
use cadmus_protocol::{ActorRef, BitRate, ByteSize, Error, NodeId, Result, ViewingId};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep};

use super::SharedLink;
use super::bucket::{Bucket, PIECE};

/// How long a name server has to answer.
const ANSWER: Duration = Duration::from_secs(1);
/// How long a newcomer waits for a leader, and how often it asks.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(200);
/// A share is this many hundredths of the title's rate, for packaging and for a player to build up its buffer.
const ALLOWANCE: u64 = 110;
/// A viewing makes up for a pause this long, such as that between two requests.
const CATCH_UP: Duration = Duration::from_millis(100);

/// The place of a link in the gateway's config.
pub(super) type LinkNo = usize;

pub(crate) struct SharedLinks {
    client: Client,
    links: Vec<SharedLink>,
    incarnation: u64,
    accounts: Mutex<Accounts>,
}

struct Accounts {
    /// For each link.
    parts: Vec<Part>,
    /// By the number of the claim.
    shares: BTreeMap<u64, Account>,
    claims: u64,
    is_reporting: bool,
}

struct Account {
    viewing: ViewingId,
    links: Vec<LinkNo>,
    is_granted: bool,
    bucket: Bucket,
}

/// This gateway's part of one link.
struct Part {
    /// The sum of its viewings' shares.
    shares: BitRate,
    /// For responses with no share.
    slack: Bucket,
    /// For both. A viewing that reads ahead gets what the others leave of it.
    whole: Bucket,
}

impl Part {
    /// Until the leader has told its load, a link is taken to be full.
    fn of(link: &SharedLink) -> Self {
        let slack = LinkLoad { reserved: link.rate, ..LinkLoad::idle(named(link)) }.slack();
        let bucket = || Bucket::new(slack, PIECE, Instant::now());
        Self { shares: BitRate(0), slack: bucket(), whole: bucket() }
    }

    fn change(&mut self, change: impl FnOnce(&mut Self)) {
        change(self);
        self.whole.rate = self.shares + self.slack.rate;
    }
}

/// A viewing's share of the links that its viewer is behind. Dropping it gives that back.
pub(super) struct Share {
    links: Arc<SharedLinks>,
    number: u64,
}

impl Drop for Share {
    fn drop(&mut self) {
        let Accounts { parts, shares, .. } = &mut *self.links.accounts();
        if let Some(Account { links, bucket, is_granted: true, .. }) = shares.remove(&self.number) {
            links.iter().for_each(|link| parts[*link].change(|part| part.shares.0 -= bucket.rate.0));
        }
    }
}

impl SharedLinks {
    /// It must be called inside an actix system.
    pub(crate) fn start(client: Client, links: Vec<SharedLink>) -> Arc<Self> {
        let parts = links.iter().map(Part::of).collect();
        let accounts =
            Accounts { parts, shares: BTreeMap::new(), claims: 0, is_reporting: !links.is_empty() };
        let incarnation = if links.is_empty() { 0 } else { client.runtime().random() };
        let started = Arc::new(Self { client, links, incarnation, accounts: accounts.into() });
        actix::spawn(keep_reporting(Arc::downgrade(&started)));
        started
    }

    /// Stops reporting, so that the name servers keep the shares for the gateways that take the viewers over.
    pub(crate) fn hand_over(&self) {
        self.accounts().is_reporting = false;
    }

    /// The names of the links that `address` is behind.
    pub(crate) fn names_for(&self, address: Option<IpAddr>) -> Vec<String> {
        self.leading_to(address).into_iter().map(|link| self.links[link].name.clone()).collect()
    }

    pub(super) fn leading_to(&self, address: Option<IpAddr>) -> Vec<LinkNo> {
        let is_behind = |link: &LinkNo| address.is_some_and(|address| self.links[*link].leads_to(address));
        (0..self.links.len()).filter(is_behind).collect()
    }

    /// Gets `viewing` a share of `links` that carries a title of `rate`.
    pub(super) async fn claim(
        self: &Arc<Self>,
        links: &[LinkNo],
        viewing: ViewingId,
        rate: BitRate,
    ) -> Result<Share> {
        let rate = BitRate(rate.0.saturating_mul(ALLOWANCE) / 100);
        let began = Instant::now();
        let number = {
            let mut accounts = self.accounts();
            accounts.claims += 1;
            let number = accounts.claims;
            let bucket = Bucket::new(rate, CATCH_UP, began);
            accounts
                .shares
                .insert(number, Account { viewing, links: links.to_vec(), is_granted: false, bucket });
            number
        };
        let share = Share { links: self.clone(), number };
        let links = links.iter().map(|link| named(&self.links[*link])).collect();
        let claim =
            ClaimShare { incarnation: self.incarnation, number, viewing, rate, links, is_to_leader: false };
        loop {
            match self.ask_for(&claim).await {
                Ok(()) => break,
                Err(error) if is_refusal(&error) || began.elapsed() >= PATIENCE => return Err(error),
                Err(_) => sleep(RETRY).await,
            }
        }
        let Accounts { parts, shares, .. } = &mut *self.accounts();
        if let Some(account) = shares.get_mut(&number) {
            account.is_granted = true;
            account.links.iter().for_each(|link| parts[*link].change(|part| part.shares += rate));
        }
        Ok(share)
    }

    /// Asks every name server, since any of them can confirm the share of a viewer whose gateway and leader have died.
    async fn ask_for(&self, claim: &ClaimShare) -> Result<()> {
        let ask = |(node, is_to_leader)| {
            let address = self.client.runtime().address(ActorRef::on(node)).within(ANSWER);
            async move { (is_to_leader, address.send(ClaimShare { is_to_leader, ..claim.clone() }).await) }
        };
        let mut answers = FuturesUnordered::from_iter(self.name_servers().into_iter().map(ask));
        let mut failure = Error::Unavailable("the catalog has no leader".to_owned());
        while let Some((is_leader, answer)) = answers.next().await {
            match answer {
                Ok(loads) => {
                    self.note(&loads);
                    return Ok(());
                }
                Err(error) if is_refusal(&error) => return Err(error),
                Err(error) if is_leader => failure = error,
                Err(_) => {}
            }
        }
        Err(Error::Unavailable(format!(
            "cannot get a share of the link `{}`: {failure}",
            claim.links[0].name
        )))
    }

    /// Takes the next turn on `links` for up to `most` bytes. With no `share` it is a turn of the slack.
    pub(super) fn take_turn(
        &self,
        links: &[LinkNo],
        share: Option<&Share>,
        most: ByteSize,
    ) -> (Instant, ByteSize) {
        let now = Instant::now();
        let Accounts { parts, shares, .. } = &mut *self.accounts();
        let turn = |bucket: &Bucket| (bucket.delay(now), most.min(bucket.piece()));
        let on_all = |bucket: fn(&Part) -> &Bucket| {
            let turns = links.iter().map(|link| turn(bucket(&parts[*link])));
            turns.fold((Duration::ZERO, most), |all, one| (all.0.max(one.0), all.1.min(one.1)))
        };
        let spare = on_all(|part| &part.whole);
        let (delay, size) = match share.and_then(|share| shares.get_mut(&share.number)) {
            Some(Account { bucket, .. }) if bucket.delay(now) <= spare.0 => {
                let (delay, size) = turn(bucket);
                bucket.spend(size, now);
                (delay, size)
            }
            Some(_) => spare,
            None => {
                let (delay, size) = on_all(|part| &part.slack);
                links.iter().for_each(|link| parts[*link].slack.spend(size, now));
                (delay, size)
            }
        };
        links.iter().for_each(|link| parts[*link].whole.spend(size, now));
        (now + delay, size)
    }

    fn report(&self, sequence: u64) -> Option<ReportShares> {
        let accounts = self.accounts();
        let mut links = Vec::from_iter(self.links.iter().map(|link| (named(link), Vec::new())));
        for account in accounts.shares.values().filter(|account| account.is_granted) {
            account.links.iter().for_each(|link| links[*link].1.push((account.viewing, account.bucket.rate)));
        }
        let unanswered = accounts.shares.iter().find(|(_, account)| !account.is_granted);
        let settled = unanswered.map_or(accounts.claims + 1, |(number, _)| *number);
        accounts.is_reporting.then_some(ReportShares {
            incarnation: self.incarnation,
            sequence,
            settled,
            links,
        })
    }

    fn note(&self, loads: &[LinkLoad]) {
        for (link, part) in self.links.iter().zip(&mut self.accounts().parts) {
            if let Some(load) = loads.iter().find(|load| load.link.name == link.name) {
                part.change(|part| part.slack.rate = load.slack());
            }
        }
    }

    /// Each one that is up, and whether it leads.
    fn name_servers(&self) -> Vec<(NodeId, bool)> {
        let map = self.client.map();
        let running = map.nodes.iter().filter(|node| node.services.names && map.is_up(node.id));
        running.map(|node| (node.id, map.leader == Some(node.id))).collect()
    }

    fn accounts(&self) -> MutexGuard<'_, Accounts> {
        self.accounts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Tells every name server, so that whichever leads next already knows the shares of a gateway that dies with the leader.
async fn keep_reporting(links: Weak<SharedLinks>) {
    for sequence in 1.. {
        let Some(links) = links.upgrade() else { return };
        let Some(report) = links.report(sequence) else { return };
        for (node, is_leader) in links.name_servers() {
            let told = links.client.runtime().address(ActorRef::on(node)).within(ANSWER).send(report.clone());
            let links = links.clone();
            actix::spawn(async move {
                told.await.iter().filter(|_| is_leader).for_each(|loads| links.note(loads))
            });
        }
        drop(links);
        sleep(ReportShares::PERIOD).await;
    }
}

fn named(link: &SharedLink) -> NamedLink {
    NamedLink { name: link.name.clone(), rate: link.rate }
}

fn is_refusal(error: &Error) -> bool {
    matches!(error, Error::LinkFull(_) | Error::LinkTooSlow { .. })
}
