//! Which viewing a request belongs to, and when a viewing is over.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use tokio::time::Instant;

/// How long a response may stay open without being read.
pub(crate) const SILENCE: Duration = Duration::from_secs(120);
/// The most bytes that are read in small consecutive ranges before that counts as watching.
const WALK: u64 = 256 << 10;
/// The most walks that are remembered. One that is not is still served, from the slack.
const MAX_TRAILS: usize = 16_384;

/// All that is known of who watches what. Several people may look alike, and each then has a viewing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Viewer {
    pub(crate) address: Option<IpAddr>,
    /// A digest of the headers that describe the player.
    pub(crate) player: u64,
    /// The title's revision.
    pub(crate) title: u64,
    /// The id that an HLS player carries in its requests.
    pub(crate) session: Option<u64>,
}

/// Names one viewing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(Viewer, u64);

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Parting {
    /// There is nothing more to watch, or there never was a stream.
    Finished,
    /// The player hung up. It is seeking, or it has gone.
    Dropped,
    /// The player has a master playlist, and may or may not go on to play.
    Invited,
    /// The player has what it asked for, and will ask again when it has played some.
    Served,
    /// The player has a segment, and may play one as long as this before it asks again.
    Segment(Duration),
}

impl Parting {
    fn linger(self) -> Duration {
        let seconds = Duration::from_secs;
        match self {
            Self::Finished => Duration::ZERO,
            Self::Dropped => seconds(2),
            Self::Invited => seconds(5),
            Self::Served => seconds(20),
            Self::Segment(longest) => Self::Served.linger().max(longest + seconds(10)),
        }
    }
}

#[derive(Debug)]
struct Seat<V> {
    viewing: V,
    requests: u32,
    /// Where its last response stopped.
    position: u64,
    expires: Instant,
}

/// A run of small consecutive ranges.
#[derive(Debug)]
struct Trail {
    length: u64,
    expires: Instant,
}

/// The viewings of a gateway. `V` is a handle to one.
#[derive(Debug)]
pub(super) struct Roster<V> {
    seats: BTreeMap<Ticket, Seat<V>>,
    /// By the offset at which each ends.
    trails: BTreeMap<(Viewer, u64), Trail>,
    opened: u64,
}

impl<V: Clone> Roster<V> {
    pub(super) fn new() -> Self {
        Self { seats: BTreeMap::new(), trails: BTreeMap::new(), opened: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.seats.len()
    }

    /// Adds a viewing with one request running.
    pub(super) fn open(&mut self, viewer: Viewer, viewing: V, now: Instant) -> Ticket {
        self.opened += 1;
        let ticket = Ticket(viewer, self.opened);
        self.seats.insert(ticket, Seat { viewing, requests: 1, position: 0, expires: now + SILENCE });
        ticket
    }

    /// Gives a request the viewer's viewing, whatever else runs on it.
    pub(super) fn share(&mut self, viewer: Viewer, now: Instant) -> Option<(Ticket, V)> {
        let (ticket, seat) = self.seats.range_mut(tickets(viewer)).next()?;
        Some((*ticket, seat.enter(now)))
    }

    /// Gives a request the viewer's idle viewing that stopped nearest to `offset`.
    pub(super) fn take_over(&mut self, viewer: Viewer, offset: u64, now: Instant) -> Option<(Ticket, V)> {
        let idle = self.seats.range_mut(tickets(viewer)).filter(|(_, seat)| seat.requests == 0);
        let (ticket, seat) = idle.min_by_key(|(_, seat)| seat.position.abs_diff(offset))?;
        Some((*ticket, seat.enter(now)))
    }

    /// Whether the viewer has a viewing with a request running.
    pub(super) fn is_busy(&self, viewer: Viewer) -> bool {
        self.seats.range(tickets(viewer)).any(|(_, seat)| seat.requests > 0)
    }

    /// Notes a small range, and tells whether it is a step of a player that walks through the title.
    pub(super) fn is_walking(&mut self, viewer: Viewer, range: &Range<u64>, now: Instant) -> bool {
        let stopped_here = |seat: &Seat<V>| seat.requests == 0 && seat.position == range.start;
        let behind = self.trails.get(&(viewer, range.start)).map_or(0, |trail| trail.length);
        if behind >= WALK
            || range.start > 0 && self.seats.range(tickets(viewer)).any(|(_, seat)| stopped_here(seat))
        {
            return true;
        }
        if self.trails.len() < MAX_TRAILS {
            let (length, expires) = (behind + range.end - range.start, now + Parting::Served.linger());
            self.trails.insert((viewer, range.end), Trail { length, expires });
        }
        false
    }

    /// A request is reading.
    pub(super) fn heard(&mut self, ticket: Ticket, now: Instant) {
        if let Some(seat) = self.seats.get_mut(&ticket) {
            seat.expires = now + SILENCE;
        }
    }

    /// A request has stopped at `position`. If that ends the viewing at once, it is returned.
    pub(super) fn leave(
        &mut self,
        ticket: Ticket,
        position: u64,
        parting: Parting,
        now: Instant,
    ) -> Option<V> {
        let seat = self.seats.get_mut(&ticket)?;
        seat.requests -= 1;
        seat.position = position;
        if seat.requests > 0 {
            return None;
        }
        seat.expires = now + parting.linger();
        (parting == Parting::Finished).then(|| self.seats.remove(&ticket))?.map(|seat| seat.viewing)
    }

    /// Removes the viewings that are over.
    pub(super) fn expire(&mut self, now: Instant) -> Vec<V> {
        self.trails.retain(|_, trail| trail.expires > now);
        self.seats.extract_if(.., |_, seat| seat.expires <= now).map(|(_, seat)| seat.viewing).collect()
    }
}

impl<V: Clone> Seat<V> {
    fn enter(&mut self, now: Instant) -> V {
        self.requests += 1;
        self.expires = now + SILENCE;
        self.viewing.clone()
    }
}

fn tickets(viewer: Viewer) -> RangeInclusive<Ticket> {
    Ticket(viewer, 0)..=Ticket(viewer, u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ANN: Viewer = Viewer { address: None, player: 1, title: 1, session: None };
    const KIB: u64 = 1024;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    #[test]
    fn a_seek_takes_over_the_viewing_whose_request_was_dropped() {
        let (mut roster, now) = (Roster::new(), Instant::now());
        let ticket = roster.open(ANN, "film", now);
        assert_eq!(roster.leave(ticket, 100, Parting::Dropped, now), None);
        assert_eq!(roster.take_over(Viewer { title: 2, ..ANN }, 9000, now), None);
        assert_eq!(roster.take_over(Viewer { player: 2, ..ANN }, 9000, now), None);
        assert_eq!(roster.take_over(ANN, 9000, now + seconds(1)), Some((ticket, "film")));
        assert!(roster.expire(now + seconds(60)).is_empty());
    }

    #[test]
    fn viewers_who_look_alike_and_hold_their_responses_open_share_nothing() {
        let (mut roster, now) = (Roster::new(), Instant::now());
        roster.open(ANN, "first", now);
        assert_eq!(roster.take_over(ANN, 0, now), None);
        assert!(roster.is_busy(ANN));
    }

    #[test]
    fn viewers_who_look_alike_each_go_on_where_they_stopped() {
        let (mut roster, now) = (Roster::new(), Instant::now());
        for position in [1000, 2000, 3000] {
            let ticket = roster.open(ANN, position, now);
            roster.leave(ticket, position, Parting::Served, now);
        }
        assert_eq!(roster.take_over(ANN, 2000, now).unwrap().1, 2000);
        assert_eq!(roster.take_over(ANN, 3000, now).unwrap().1, 3000);
    }

    #[test]
    fn a_viewing_lasts_as_long_as_the_manual_says_after_each_kind_of_parting() {
        let (mut roster, now) = (Roster::new(), Instant::now());
        let finished = roster.open(ANN, 0, now);
        assert_eq!(roster.leave(finished, 0, Parting::Finished, now), Some(0));
        for (parting, lasts) in [(Parting::Dropped, 2), (Parting::Invited, 5), (Parting::Served, 20)] {
            let ticket = roster.open(ANN, lasts, now);
            roster.leave(ticket, 0, parting, now);
        }
        let unread = roster.open(ANN, 130, now);
        roster.heard(unread, now + seconds(10));
        for second in 0..200 {
            assert!(roster.expire(now + seconds(second)).iter().all(|lasts| *lasts == second), "{second}");
        }
        assert_eq!(roster.len(), 0);
    }

    #[test]
    fn a_viewing_outlasts_the_play_of_its_longest_segment() {
        for (longest, lasts) in [(2, 20), (22, 32)] {
            let (mut roster, now) = (Roster::new(), Instant::now());
            let ticket = roster.open(ANN, "film", now);
            roster.leave(ticket, 0, Parting::Segment(seconds(longest)), now);
            assert!(roster.expire(now + seconds(lasts - 1)).is_empty());
            assert_eq!(roster.expire(now + seconds(lasts)), ["film"]);
        }
    }

    #[test]
    fn a_shared_viewing_outlives_the_first_of_its_requests() {
        let (mut roster, now) = (Roster::new(), Instant::now());
        let ticket = roster.open(ANN, "film", now);
        assert_eq!(roster.share(ANN, now), Some((ticket, "film")));
        assert_eq!(roster.leave(ticket, 0, Parting::Finished, now), None);
        assert!(roster.expire(now + seconds(60)).is_empty());
    }

    #[test]
    fn small_ranges_become_a_viewing_only_when_they_follow_one_another() {
        let (mut roster, now) = (Roster::<()>::new(), Instant::now());
        let mut step = |start: u64| roster.is_walking(ANN, &(start * KIB..(start + 64) * KIB), now);
        assert!((0..50).all(|jump| !step(1000 + jump * 100)));
        assert_eq!([0, 64, 128, 192, 256].map(step), [false, false, false, false, true]);
    }

    #[test]
    fn a_small_range_goes_on_with_a_viewing_but_a_probe_leaves_it_alone() {
        let (mut roster, now) = (Roster::new(), Instant::now());
        let ticket = roster.open(ANN, (), now);
        roster.leave(ticket, 5000, Parting::Served, now);
        assert!(roster.is_walking(ANN, &(5000..5100), now));
        assert!(!roster.is_walking(ANN, &(0..2), now));
    }
}
