//! Reservations that several viewers of one title hold together.
//!
//! A *feed* reads a title's blocks once and keeps each for a fixed number of cycles. A stream with the same read
//! tables that starts within that time *joins* it, and reserves only its own sends. The feed is a reservation in its
//! own right, which lasts while any member is left, so nobody depends on another viewer. Members that start in the
//! same cycle also share their fault reserve.
//!
//! A title's first viewer reads alone. The second, if it comes soon after, starts the feed. So a title with one viewer
//! takes no cache. A stream holds its shares from the moment that it is prepared: a crowd is prepared before any of it
//! is committed, and would otherwise fill the disks with feeds of one member each.

use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::{ClusterTime, Cycle, Resource, StartSet, StreamId};

use super::super::cost::{Activities, Workload};
use super::super::cycle_table::CycleTable;
use super::super::demand::{CyclePlacement, Demand};
use super::{AdmissionLedger, Committed, ReservationRequest, ResourceAccount, StreamState};
use crate::server::{FeedId, FeedPlan};

/// How many feeds a stream tries to join of those that have reached its first block, and of those that have not.
const FEEDS_TRIED: usize = 2;
/// How long a viewer in a crowd may have waited already when its request gets here.
const CROWD_ADMISSION: Duration = Duration::from_millis(500);
/// How many cycles give the usual load. A crowd that is in step visits each node of its striping group within these.
const USUAL_CYCLES: u64 = 8;
/// How full a crowd makes the cycles of its prompt start before any of it starts later.
const CROWD_FILL: f64 = 0.85;

/// How a stream gets its blocks off the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReadSharing {
    Alone,
    StartsFeed,
    JoinsFeed(FeedId),
}

/// The activities that a stream reserves for itself.
pub(super) fn own_part(feed: Option<FeedId>) -> Activities {
    if feed.is_some() { Activities::SENDS } else { Activities::WHOLE }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ShareKey {
    Feed(FeedId),
    /// The fault reserve of a feed's members with one placement.
    Backups(FeedId, CyclePlacement),
}

pub(super) struct SharedReservation {
    workload: Workload,
    at: CyclePlacement,
    holders: usize,
    /// Whether any holder has been committed. Until then the servers know nothing of it.
    is_running: bool,
}

impl ShareKey {
    fn part(self) -> Activities {
        let nothing = Activities { sends: false, ..Activities::SENDS };
        match self {
            Self::Feed(_) => Activities { primaries: true, cached: true, ..nothing },
            Self::Backups(..) => Activities { backups: true, ..nothing },
        }
    }
}

/// What a stream that is placed `at` holds with the other members of `feed`.
fn shares_of(feed: Option<FeedId>, at: CyclePlacement) -> impl Iterator<Item = ShareKey> {
    feed.into_iter().flat_map(move |feed| [ShareKey::Feed(feed), ShareKey::Backups(feed, at)])
}

impl<T> AdmissionLedger<T> {
    /// The sharing options to try for a request, best first, each with those of `candidates` that it allows.
    pub(super) fn sharing_options(
        &self,
        request: &ReservationRequest<T>,
        candidates: StartSet,
        now: ClusterTime,
    ) -> Vec<(ReadSharing, StartSet)> {
        let ReservationRequest { stream, workload, opening, .. } = request;
        let alone = (ReadSharing::Alone, candidates);
        if self.model.cache.0 == 0 || workload.disks.is_empty() {
            return vec![alone];
        }
        let can_share = |other: &Workload, at: CyclePlacement| {
            *opening <= at.start + self.model.retention() && reads_alike(workload, other)
        };
        // A feed's opening must not come after the stream's. If it comes before, it must be under way.
        let is_in_time = |feed: &SharedReservation| {
            feed.at.opening == *opening || (feed.at.opening < *opening && feed.is_running)
        };
        let unsettled = self.unsettled_shares(self.prepared.keys());
        let rationed = self.ration_opening(request, candidates, now);
        let joins = self.shares.iter().rev().filter_map(|(key, share)| match key {
            ShareKey::Feed(feed)
                if is_in_time(share) && !unsettled.contains(key) && can_share(&share.workload, share.at) =>
            {
                Some((ReadSharing::JoinsFeed(*feed), self.within_reach(rationed, share.at)))
            }
            _ => None,
        });
        // A feed that has yet to reach the first block would make the stream wait, so it is the second choice.
        let first = |starts: &StartSet| starts.iter().next();
        let (prompt, mut delayed): (Vec<_>, Vec<_>) = joins
            .filter(|(_, starts)| first(starts).is_some())
            .partition(|(_, starts)| first(starts) == first(&candidates));
        delayed.sort_by_key(|(_, starts)| first(starts));
        let playing = self
            .committed
            .iter()
            .filter(|(_, held)| held.state == StreamState::Playing)
            .map(|(id, held)| (id, &held.workload, held.at));
        let prepared = self.prepared.iter().map(|(id, held)| (id, &held.request.workload, held.at));
        let in_demand = playing.chain(prepared).any(|(id, other, at)| id != stream && can_share(other, at));
        let starts_feed =
            (in_demand && delayed.len() < FEEDS_TRIED).then_some((ReadSharing::StartsFeed, candidates));
        let prompt = prompt.into_iter().take(FEEDS_TRIED);
        prompt.chain(starts_feed).chain(delayed.into_iter().take(FEEDS_TRIED)).chain([alone]).collect()
    }

    /// Once openings take a third of a cycle's sends, prefers the last start within a short wait to all others.
    ///
    /// That one has the smallest opening. Otherwise the first of a crowd would start at once and use up the cycle, and
    /// the rest would all wait for their whole lead.
    fn ration_opening(
        &self,
        request: &ReservationRequest<T>,
        starts: StartSet,
        now: ClusterTime,
    ) -> StartSet {
        let is_crowded = |resource| {
            let Some(ResourceAccount { table, budget, .. }) = self.accounts.get(&resource) else {
                return false;
            };
            let taken = |ahead| {
                let cycle = request.opening + ahead;
                u64::from(table.normal(cycle)) + u64::from(table.fault_reserve(cycle))
            };
            let usual = (1..=USUAL_CYCLES).map(taken).sum::<u64>() / USUAL_CYCLES;
            taken(0) > usual + u64::from(budget / 3)
        };
        if ![Resource::Cpu, Resource::Network, Resource::NetworkIn].into_iter().any(is_crowded) {
            return starts;
        }
        let pacing = request.workload.pacing;
        let last_short = pacing.start_for(now + pacing.short_wait() - CROWD_ADMISSION);
        starts.narrow(|start| match start.cmp(&last_short) {
            Ordering::Less => Some(1.0),
            Ordering::Equal => Some(0.0),
            Ordering::Greater => Some(CROWD_FILL),
        })
    }

    /// The shares that one of `seeking` holds alone. There is room for those of its old reservation
    /// or those of its new one, but not for both, so no other stream may come to depend on either.
    fn unsettled_shares<'a>(&self, seeking: impl Iterator<Item = &'a StreamId>) -> Vec<ShareKey> {
        let shares = seeking
            .filter_map(|id| Some((self.committed.get(id)?, self.prepared.get(id))))
            .flat_map(|(old, new)| {
                shares_of(old.feed, old.at).chain(new.into_iter().flat_map(|new| shares_of(new.feed, new.at)))
            });
        shares.filter(|key| self.shares.get(key).is_some_and(|share| share.holders == 1)).collect()
    }

    /// The start set of a request that reads by `sharing`, with the choice from it. Alone it would take `whole`.
    pub(super) fn start_set_by(
        &self,
        sharing: ReadSharing,
        request: &ReservationRequest<T>,
        whole: &Demand,
        candidates: StartSet,
    ) -> Result<(StartSet, Cycle), Resource> {
        let ReservationRequest { stream, workload, opening, .. } = request;
        let fit = |demand: &Demand, candidates| self.start_set_for(request, demand, candidates);
        let fit_part = |part, candidates| fit(&self.demand_for(workload, part), candidates);
        let feed = match sharing {
            ReadSharing::Alone => return fit(whole, candidates),
            ReadSharing::StartsFeed => {
                return fit_part(Activities { cached: true, ..Activities::WHOLE }, candidates);
            }
            ReadSharing::JoinsFeed(feed) => feed,
        };
        let (starts, start) = fit_part(Activities::SENDS, candidates)?;
        if workload.disks.iter().all(|disk| disk.table.backups.is_empty()) {
            return Ok((starts, start));
        }
        // Only the first member to start in a cycle needs room for a fault reserve.
        let with_reserve = fit_part(Activities { backups: true, ..Activities::SENDS }, starts);
        let unsettled = self.unsettled_shares(self.prepared.keys().chain([stream]));
        let is_covered = |start| {
            let key = ShareKey::Backups(feed, CyclePlacement { start, opening: *opening });
            (self.shares.contains_key(&key) && !unsettled.contains(&key))
                || with_reserve.is_ok_and(|(starts, _)| starts.iter().any(|fitting| fitting == start))
        };
        let starts = starts.narrow(|start| is_covered(start).then_some(0.0));
        starts.choice().map_or(with_reserve, |start| Ok((starts, start)))
    }

    fn within_reach(&self, starts: StartSet, feed: CyclePlacement) -> StartSet {
        starts.narrow(|start| {
            (feed.start..=feed.start + self.model.retention()).contains(&start).then_some(0.0)
        })
    }

    /// Counts a stream among the holders of the feed that it may join, which is then not taken for freed, until
    /// [`unpin`](Self::unpin).
    pub(super) fn pin(&mut self, sharing: ReadSharing) {
        if let ReadSharing::JoinsFeed(feed) = sharing {
            self.shares.entry(ShareKey::Feed(feed)).and_modify(|share| share.holders += 1);
        }
    }

    pub(super) fn unpin(&mut self, sharing: ReadSharing) {
        if let ReadSharing::JoinsFeed(feed) = sharing {
            self.leave(ShareKey::Feed(feed));
        }
    }

    /// Makes a stream that is being prepared a holder of what it shares. Returns its feed.
    pub(super) fn enter(
        &mut self,
        workload: &Workload,
        sharing: ReadSharing,
        at: CyclePlacement,
        now: ClusterTime,
    ) -> Option<FeedId> {
        let feed = match sharing {
            ReadSharing::Alone => return None,
            ReadSharing::JoinsFeed(feed) => feed,
            ReadSharing::StartsFeed => {
                // Ids are based on the time, so that they stay unique across a restart of the controller.
                self.last_feed = FeedId(now.0.max(self.last_feed.0 + 1));
                self.last_feed
            }
        };
        for key in shares_of(Some(feed), at) {
            if !self.shares.contains_key(&key) {
                self.apply(&self.demand_for(workload, key.part()), at, CycleTable::add);
            }
            let first =
                || SharedReservation { workload: workload.clone(), at, holders: 0, is_running: false };
            self.shares.entry(key).or_insert_with(first).holders += 1;
        }
        Some(feed)
    }

    /// The placement of `feed`, if none of its members has been committed.
    pub(super) fn waiting_feed(&self, feed: Option<FeedId>) -> Option<CyclePlacement> {
        self.shares.get(&ShareKey::Feed(feed?)).filter(|feed| !feed.is_running).map(|feed| feed.at)
    }

    /// Notes that a member of `feed` has been committed.
    pub(super) fn run_feed(&mut self, feed: Option<FeedId>) {
        if let Some(share) = feed.and_then(|feed| self.shares.get_mut(&ShareKey::Feed(feed))) {
            share.is_running = true;
        }
    }

    /// Takes a committed stream out of its feed.
    pub(super) fn leave_feed(&mut self, held: &mut Committed) {
        self.leave_shares(held.feed.take(), held.at);
    }

    pub(super) fn leave_shares(&mut self, feed: Option<FeedId>, at: CyclePlacement) {
        shares_of(feed, at).for_each(|key| self.leave(key));
    }

    fn leave(&mut self, key: ShareKey) {
        let Some(mut share) = self.shares.remove(&key) else { return };
        share.holders -= 1;
        if share.holders > 0 {
            self.shares.insert(key, share);
        } else {
            self.apply(&self.demand_for(&share.workload, key.part()), share.at, CycleTable::remove);
            if let (ShareKey::Feed(feed), true) = (key, share.is_running) {
                self.ended_feeds.push(feed);
            }
        }
    }

    /// The feeds that have lost their last holder since this was last asked.
    pub(in crate::admission) fn take_ended_feeds(&mut self) -> Vec<FeedId> {
        std::mem::take(&mut self.ended_feeds)
    }

    /// What would be freed beside a stream's own reservation if it left.
    pub(super) fn held_alone(&self, held: &Committed) -> Vec<(Demand, CyclePlacement)> {
        let shares = shares_of(held.feed, held.at)
            .filter_map(|key| Some((key, self.shares.get(&key).filter(|share| share.holders == 1)?)));
        shares.map(|(key, share)| (self.demand_for(&share.workload, key.part()), share.at)).collect()
    }

    /// What each feed, and each fault reserve that members share, has reserved.
    pub(super) fn shared_demands(&self) -> impl Iterator<Item = (Demand, CyclePlacement)> {
        self.shares.iter().map(|(key, share)| (self.demand_for(&share.workload, key.part()), share.at))
    }

    /// The activities that a paused member holds. It will resume without its feed, so it holds disk time too if that is
    /// free.
    pub(super) fn part_to_hold(&self, held: &Committed, present: Cycle) -> Activities {
        let whole = self.demand_for(&held.workload, Activities::WHOLE).mean();
        if self.start_set(&whole, StartSet::consecutive(present, 1), present).is_ok() {
            Activities::WHOLE
        } else {
            Activities::SENDS
        }
    }

    /// The feed that a committed stream takes its blocks from.
    pub(in crate::admission) fn feed_of(&self, stream: StreamId) -> Option<FeedPlan> {
        let id = self.committed.get(&stream)?.feed?;
        let CyclePlacement { start, opening } = self.shares.get(&ShareKey::Feed(id))?.at;
        Some(FeedPlan { id, start, opening, retention: self.model.retention() })
    }
}

fn reads_alike(one: &Workload, other: &Workload) -> bool {
    let mut disks = one.disks.iter().zip(&other.disks);
    one.disks.len() == other.disks.len()
        && disks.all(|(one, other)| Arc::ptr_eq(&one.extents, &other.extents) && one.table == other.table)
}
