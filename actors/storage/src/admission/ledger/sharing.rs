//! Reservations that several viewers of one title hold together.
//!
//! A *feed* reads a title's blocks once and keeps each for a fixed number of cycles. A stream with the same read
//! tables that starts within that time *joins* it, and reserves only its own sends. The feed is a reservation in its
//! own right, which lasts while any member is left, so nobody depends on another viewer. Members that start in the
//! same cycle also share their fault reserve.
//!
//! A title's first viewer reads alone. The second, if it comes soon after, starts the feed. So a title with one viewer
//! takes no cache.

use std::sync::Arc;

use cadmus_protocol::{ClusterTime, Cycle, StartSet, StreamId};

use super::super::cost::{Activities, Workload};
use super::super::cycle_table::CycleTable;
use super::super::demand::{CyclePlacement, Demand};
use super::{AdmissionLedger, Committed, ReservationRequest, StreamState};
use crate::server::{FeedId, FeedPlan};

/// How a stream gets its blocks off the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReadSharing {
    Alone,
    StartsFeed,
    JoinsFeed(FeedId),
}

impl ReadSharing {
    /// The activities that must fit for a stream to be admitted this way.
    pub(super) fn part(self) -> Activities {
        match self {
            Self::Alone => Activities::WHOLE,
            Self::StartsFeed => Activities { cached: true, ..Activities::WHOLE },
            Self::JoinsFeed(_) => Activities { primaries: false, ..Activities::WHOLE },
        }
    }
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

impl Committed {
    fn shares(&self) -> impl Iterator<Item = ShareKey> + use<> {
        let at = self.at;
        self.feed.into_iter().flat_map(move |feed| [ShareKey::Feed(feed), ShareKey::Backups(feed, at)])
    }
}

impl<T> AdmissionLedger<T> {
    /// The sharing options to try for a request, best first, each with the start cycles that it allows.
    pub(super) fn sharing_options(&self, request: &ReservationRequest<T>) -> Vec<(ReadSharing, StartSet)> {
        let ReservationRequest { stream, workload, candidates, opening, .. } = request;
        let alone = (ReadSharing::Alone, *candidates);
        if self.model.cache.0 == 0 || workload.disks.is_empty() {
            return vec![alone];
        }
        let can_share = |other: &Workload, at: CyclePlacement| {
            *opening <= at.start + self.model.retention() && reads_alike(workload, other)
        };
        // The feed of a lone member that is seeking has been counted as freed already.
        let leaving: Vec<FeedId> =
            self.prepared.keys().filter_map(|stream| self.committed.get(stream)?.feed).collect();
        let joins = self.shares.iter().rev().filter_map(|(key, share)| match key {
            ShareKey::Feed(feed) if share.holders == 1 && leaving.contains(feed) => None,
            ShareKey::Feed(feed) if can_share(&share.workload, share.at) => {
                Some((ReadSharing::JoinsFeed(*feed), self.within_reach(*candidates, share.at)))
            }
            _ => None,
        });
        // A feed that has yet to reach the first block would make the stream wait, so it is the second choice.
        let (prompt, delayed): (Vec<_>, Vec<_>) =
            joins.take(4).partition(|(_, starts)| starts.iter().next() == candidates.iter().next());
        let playing = self
            .committed
            .iter()
            .filter(|(_, held)| held.state == StreamState::Playing)
            .map(|(id, held)| (id, &held.workload, held.at));
        let prepared = self.prepared.iter().map(|(id, held)| (id, &held.request.workload, held.at));
        let in_demand = playing.chain(prepared).any(|(id, other, at)| id != stream && can_share(other, at));
        let starts_feed = (in_demand && delayed.len() < 2).then_some((ReadSharing::StartsFeed, *candidates));
        let options = prompt.into_iter().chain(starts_feed).chain(delayed).chain([alone]);
        options.filter(|(_, starts)| starts.iter().next().is_some()).collect()
    }

    /// Those of `starts` that `sharing` allows.
    pub(super) fn allowed(&self, sharing: ReadSharing, starts: StartSet) -> StartSet {
        match sharing {
            ReadSharing::JoinsFeed(feed) => self
                .shares
                .get(&ShareKey::Feed(feed))
                .map_or(starts.narrow(|_| None), |feed| self.within_reach(starts, feed.at)),
            ReadSharing::Alone | ReadSharing::StartsFeed => starts,
        }
    }

    fn within_reach(&self, starts: StartSet, feed: CyclePlacement) -> StartSet {
        starts.narrow(|start| {
            (feed.start..=feed.start + self.model.retention()).contains(&start).then_some(0.0)
        })
    }

    /// Keeps the feed that a stream is about to join from ending, until [`unpin`](Self::unpin).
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

    /// Makes a stream that is being committed a holder of what it shares.
    pub(super) fn enter(&mut self, held: &mut Committed, sharing: ReadSharing, now: ClusterTime) {
        held.feed = match sharing {
            ReadSharing::Alone => return,
            ReadSharing::JoinsFeed(feed) => Some(feed),
            ReadSharing::StartsFeed => {
                // Ids are based on the time, so that they stay unique across a restart of the controller.
                self.last_feed = FeedId(now.0.max(self.last_feed.0 + 1));
                Some(self.last_feed)
            }
        };
        held.part = Activities::SENDS;
        for key in held.shares() {
            if !self.shares.contains_key(&key) {
                self.apply(&self.demand_for(&held.workload, key.part()), held.at, CycleTable::add);
            }
            self.shares
                .entry(key)
                .or_insert_with(|| SharedReservation {
                    workload: held.workload.clone(),
                    at: held.at,
                    holders: 0,
                })
                .holders += 1;
        }
    }

    /// Takes a stream out of its feed.
    pub(super) fn leave_feed(&mut self, held: &mut Committed) {
        held.shares().for_each(|key| self.leave(key));
        held.feed = None;
    }

    fn leave(&mut self, key: ShareKey) {
        let Some(mut share) = self.shares.remove(&key) else { return };
        share.holders -= 1;
        if share.holders > 0 {
            self.shares.insert(key, share);
        } else {
            self.apply(&self.demand_for(&share.workload, key.part()), share.at, CycleTable::remove);
            if let ShareKey::Feed(feed) = key {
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
        let shares = held
            .shares()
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
