//! Which viewing a request belongs to, and when a viewing is over.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use tokio::time::Instant;

/// How long a response may stay open without being read.
pub(crate) const SILENCE: Duration = Duration::from_secs(120);
/// The most bytes that are read in small consecutive ranges before that counts as watching.
const WALK: u64 = 256 << 10;
/// The most walks that are remembered. One that is not is still served, from the slack.
const MAX_WALKS: usize = 16_384;

/// Names one row of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RowId<K>(K, u64);

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestEnd {
    /// There is nothing more to watch, or there never was a stream.
    Finished,
    /// The player hung up. It is seeking, or it has gone.
    Dropped,
    /// The player has a master playlist, and may or may not go on to play.
    Master,
    /// The player has what it asked for, and will ask again when it has played some.
    Served,
    /// The player has a segment, and may play one as long as this before it asks again.
    Segment(Duration),
    /// The player follows a recording whose longest segment is this long, and polls its playlist.
    Live(Duration),
}

impl RequestEnd {
    fn linger(self) -> Duration {
        let seconds = Duration::from_secs;
        match self {
            Self::Finished => Duration::ZERO,
            Self::Dropped => seconds(2),
            Self::Master => seconds(5),
            Self::Served => seconds(20),
            Self::Segment(longest) => Self::Served.linger().max(longest + seconds(10)),
            Self::Live(longest) => seconds(6) + 2 * longest,
        }
    }
}

#[derive(Debug)]
struct Row<V> {
    viewing: V,
    requests: u32,
    /// Where its last response stopped.
    position: u64,
    expires: Instant,
}

/// A run of small consecutive ranges.
#[derive(Debug)]
struct Walk {
    length: u64,
    expires: Instant,
}

/// The viewings of a gateway. `K` says whose a viewing is, and `V` is a handle to it.
#[derive(Debug)]
pub(super) struct ViewingTable<K, V> {
    rows: BTreeMap<RowId<K>, Row<V>>,
    /// By the offset at which each ends.
    walks: BTreeMap<(K, u64), Walk>,
    opened: u64,
}

impl<K: Clone + Ord, V: Clone> ViewingTable<K, V> {
    pub(super) fn new() -> Self {
        Self { rows: BTreeMap::new(), walks: BTreeMap::new(), opened: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    /// Adds a viewing with one request running.
    pub(super) fn open(&mut self, viewer: K, viewing: V, now: Instant) -> RowId<K> {
        self.opened += 1;
        let id = RowId(viewer, self.opened);
        self.rows.insert(id.clone(), Row { viewing, requests: 1, position: 0, expires: now + SILENCE });
        id
    }

    /// The viewer's viewing, without counting a request on it.
    pub(super) fn find(&self, viewer: K) -> Option<V> {
        self.rows.range(ids_of(&viewer)).next().map(|(_, row)| row.viewing.clone())
    }

    /// Gives a request the viewer's viewing, whatever else runs on it.
    pub(super) fn share(&mut self, viewer: K, now: Instant) -> Option<(RowId<K>, V)> {
        let (id, row) = self.rows.range_mut(ids_of(&viewer)).next()?;
        Some((id.clone(), row.enter(now)))
    }

    /// Gives a request the viewer's idle viewing that stopped nearest to `offset`.
    pub(super) fn take_over(&mut self, viewer: K, offset: u64, now: Instant) -> Option<(RowId<K>, V)> {
        let id = self.nearest_idle(&viewer, offset)?.0.clone();
        let viewing = self.rows.get_mut(&id)?.enter(now);
        Some((id, viewing))
    }

    /// The viewing that [`Self::take_over`] would give, without counting a request on it.
    pub(super) fn find_idle(&self, viewer: K, offset: u64) -> Option<V> {
        self.nearest_idle(&viewer, offset).map(|(_, row)| row.viewing.clone())
    }

    fn nearest_idle(&self, viewer: &K, offset: u64) -> Option<(&RowId<K>, &Row<V>)> {
        let idle = self.rows.range(ids_of(viewer)).filter(|(_, row)| row.requests == 0);
        idle.min_by_key(|(_, row)| row.position.abs_diff(offset))
    }

    /// The viewings of all who look like `viewer`.
    pub(super) fn all_of(&self, viewer: K) -> impl Iterator<Item = &V> {
        self.rows.range(ids_of(&viewer)).map(|(_, row)| &row.viewing)
    }

    /// Whether the viewer has a viewing with a request running.
    pub(super) fn is_busy(&self, viewer: K) -> bool {
        self.rows.range(ids_of(&viewer)).any(|(_, row)| row.requests > 0)
    }

    /// Notes a small range, and tells whether it is a step of a player that walks through the title.
    pub(super) fn is_walking(&mut self, viewer: K, range: &Range<u64>, now: Instant) -> bool {
        let stopped_here = |row: &Row<V>| row.requests == 0 && row.position == range.start;
        let behind = self.walks.get(&(viewer.clone(), range.start)).map_or(0, |walk| walk.length);
        if behind >= WALK
            || range.start > 0 && self.rows.range(ids_of(&viewer)).any(|(_, row)| stopped_here(row))
        {
            return true;
        }
        if self.walks.len() < MAX_WALKS {
            let length = behind + range.end - range.start;
            let expires = now + RequestEnd::Served.linger();
            self.walks.insert((viewer, range.end), Walk { length, expires });
        }
        false
    }

    /// A request was last known to be in use at `now`.
    pub(super) fn heard(&mut self, id: RowId<K>, now: Instant) {
        if let Some(row) = self.rows.get_mut(&id) {
            row.expires = now + SILENCE;
        }
    }

    /// A request has stopped at `position`. If that ends the viewing at once, it is returned.
    pub(super) fn leave(&mut self, id: RowId<K>, position: u64, end: RequestEnd, now: Instant) -> Option<V> {
        let row = self.rows.get_mut(&id)?;
        row.requests -= 1;
        row.position = position;
        if row.requests > 0 {
            return None;
        }
        row.expires = now + end.linger();
        (end == RequestEnd::Finished).then(|| self.rows.remove(&id))?.map(|row| row.viewing)
    }

    /// Removes the viewings that are `unwanted`, whatever runs on them.
    pub(super) fn remove(&mut self, unwanted: impl Fn(&V) -> bool) -> Vec<V> {
        self.rows.extract_if(.., |_, row| unwanted(&row.viewing)).map(|(_, row)| row.viewing).collect()
    }

    /// Removes the viewings that are over.
    pub(super) fn expire(&mut self, now: Instant) -> Vec<V> {
        self.walks.retain(|_, walk| walk.expires > now);
        self.rows.extract_if(.., |_, row| row.expires <= now).map(|(_, row)| row.viewing).collect()
    }
}

impl<V: Clone> Row<V> {
    fn enter(&mut self, now: Instant) -> V {
        self.requests += 1;
        self.expires = now + SILENCE;
        self.viewing.clone()
    }
}

fn ids_of<K: Clone>(viewer: &K) -> RangeInclusive<RowId<K>> {
    RowId(viewer.clone(), 0)..=RowId(viewer.clone(), u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::super::viewer::Viewer;
    use super::*;

    const ANN: Viewer = Viewer { address: None, player: 1, title: 1, session: None };
    const KIB: u64 = 1024;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    #[test]
    fn a_seek_takes_over_the_viewing_whose_request_was_dropped() {
        let mut table = ViewingTable::new();
        let now = Instant::now();
        let id = table.open(ANN, "film", now);
        assert_eq!(table.leave(id, 100, RequestEnd::Dropped, now), None);
        assert_eq!(table.take_over(Viewer { title: 2, ..ANN }, 9000, now), None);
        assert_eq!(table.take_over(Viewer { player: 2, ..ANN }, 9000, now), None);
        assert_eq!(table.take_over(ANN, 9000, now + seconds(1)), Some((id, "film")));
        assert!(table.expire(now + seconds(60)).is_empty());
    }

    #[test]
    fn viewers_who_look_alike_and_hold_their_responses_open_share_nothing() {
        let mut table = ViewingTable::new();
        let now = Instant::now();
        table.open(ANN, "first", now);
        assert_eq!(table.take_over(ANN, 0, now), None);
        assert!(table.is_busy(ANN));
    }

    #[test]
    fn viewers_who_look_alike_each_go_on_where_they_stopped() {
        let mut table = ViewingTable::new();
        let now = Instant::now();
        for position in [1000, 2000, 3000] {
            let id = table.open(ANN, position, now);
            table.leave(id, position, RequestEnd::Served, now);
        }
        assert_eq!(table.take_over(ANN, 2000, now).unwrap().1, 2000);
        assert_eq!(table.take_over(ANN, 3000, now).unwrap().1, 3000);
    }

    #[test]
    fn a_viewing_lasts_as_long_as_the_manual_says_after_each_kind_of_request() {
        let mut table = ViewingTable::new();
        let now = Instant::now();
        let finished = table.open(ANN, 0, now);
        assert_eq!(table.leave(finished, 0, RequestEnd::Finished, now), Some(0));
        for (end, lasts) in [(RequestEnd::Dropped, 2), (RequestEnd::Master, 5), (RequestEnd::Served, 20)] {
            let id = table.open(ANN, lasts, now);
            table.leave(id, 0, end, now);
        }
        let unread = table.open(ANN, 130, now);
        table.heard(unread, now + seconds(10));
        for second in 0..200 {
            assert!(table.expire(now + seconds(second)).iter().all(|lasts| *lasts == second), "{second}");
        }
        assert_eq!(table.len(), 0);
    }

    #[test]
    fn a_viewing_outlasts_the_play_of_its_longest_segment() {
        for (longest, lasts) in [(2, 20), (22, 32)] {
            let mut table = ViewingTable::new();
            let now = Instant::now();
            let id = table.open(ANN, "film", now);
            table.leave(id, 0, RequestEnd::Segment(seconds(longest)), now);
            assert!(table.expire(now + seconds(lasts - 1)).is_empty());
            assert_eq!(table.expire(now + seconds(lasts)), ["film"]);
        }
    }

    #[test]
    fn a_shared_viewing_outlives_the_first_of_its_requests() {
        let mut table = ViewingTable::new();
        let now = Instant::now();
        let id = table.open(ANN, "film", now);
        assert_eq!(table.share(ANN, now), Some((id, "film")));
        assert_eq!(table.leave(id, 0, RequestEnd::Finished, now), None);
        assert!(table.expire(now + seconds(60)).is_empty());
    }

    #[test]
    fn small_ranges_become_a_viewing_only_when_they_follow_one_another() {
        let mut table = ViewingTable::<_, ()>::new();
        let now = Instant::now();
        let mut step = |start: u64| table.is_walking(ANN, &(start * KIB..(start + 64) * KIB), now);
        assert!((0..50).all(|jump| !step(1000 + jump * 100)));
        assert_eq!([0, 64, 128, 192, 256].map(step), [false, false, false, false, true]);
    }

    #[test]
    fn a_small_range_goes_on_with_a_viewing_but_a_probe_leaves_it_alone() {
        let mut table = ViewingTable::new();
        let now = Instant::now();
        let id = table.open(ANN, (), now);
        table.leave(id, 5000, RequestEnd::Served, now);
        assert!(table.is_walking(ANN, &(5000..5100), now));
        assert!(!table.is_walking(ANN, &(0..2), now));
    }
}
