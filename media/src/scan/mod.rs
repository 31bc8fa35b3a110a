//! Fast forward and rewind: which key frames to show, which blocks hold them, and a stream that carries them.

mod key_frames;
mod mux;
mod velocity;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use cadmus_protocol::index::VideoIndex;
use cadmus_protocol::{BlockList, BlockNo, BlockSize, Result, Stop, Timetable};

use self::key_frames::{KeyFrame, TOP_LEVEL};
pub use self::key_frames::{KeyFrames, ScanFrame};
pub use self::mux::ScanMuxer;
pub use self::velocity::Velocity;

/// No frame is shown for less than this.
const SHORTEST_SHOWING: Duration = Duration::from_millis(40);
/// How many unused block reads a scan may save up and spend later.
const MAX_READ_CREDIT: u32 = 2;

/// Where a scan reads its key frames.
#[derive(Clone, Copy, Debug)]
pub struct KeyFrameStore {
    /// The striping unit of the object that holds them.
    pub block_size: BlockSize,
    /// Where the companion starts in the index object, or nothing to read them from the title itself.
    pub companion: Option<u64>,
    /// The mean time from one block to the next in normal play. A scan reads no faster.
    pub turn: Duration,
}

/// The plan of a scan.
#[derive(Clone, Debug)]
pub struct Scan {
    /// The frames, of which there is at least one.
    pub frames: Vec<ScanFrame>,
    /// The blocks that hold them, in the order in which they are first needed.
    pub list: BlockList,
    /// For each of those blocks, the last frame that needs it.
    pub last_use: BTreeMap<BlockNo, usize>,
}

impl Scan {
    /// Plans a scan from the key frame at or before `start` to the end of the title that `velocity` leads to.
    ///
    /// A frame is left out if its blocks cannot be read in time at the pace of normal play.
    pub fn plan(
        index: &VideoIndex,
        store: KeyFrameStore,
        start: Duration,
        velocity: Velocity,
    ) -> Result<Self> {
        let key_frames = KeyFrames::of(index)?;
        let keys = key_frames.keys();
        let first = key_frames.number_at(start);
        let places = key_frames.places(store.companion);
        let level = store.companion.map_or(0, |_| lowest_level(keys, store, velocity, index.duration()));
        let later: Box<dyn Iterator<Item = usize>> = match velocity.is_backward() {
            true => Box::new((0..first).rev()),
            false => Box::new(first + 1..keys.len()),
        };
        let list = BlockList { in_index: store.companion.is_some(), stops: Vec::new() };
        let mut scan = Self { frames: Vec::new(), list, last_use: BTreeMap::new() };
        let mut next_turn = Duration::ZERO;
        for number in [first].into_iter().chain(later.filter(|number| keys[*number].level >= level)) {
            let key = &keys[number];
            let stored = places[number].clone();
            let shown = velocity.stretch(key.time.abs_diff(keys[first].time));
            let fresh: Vec<BlockNo> =
                store.blocks(&stored).filter(|block| !scan.last_use.contains_key(block)).collect();
            let reading = store.turn * (fresh.len() as u32).saturating_sub(1);
            let begins = next_turn.max(shown.saturating_sub(reading + store.turn * MAX_READ_CREDIT));
            if let Some(last) = scan.frames.last_mut() {
                if shown > Timetable::MAX_DURATION
                    || scan.list.stops.len() + fresh.len() > BlockList::MAX_STOPS
                {
                    break;
                }
                if shown < last.shown.start + SHORTEST_SHOWING
                    || (!fresh.is_empty() && begins + reading > shown)
                {
                    continue;
                }
                last.shown.end = shown;
            }
            for (turn, block) in (0..).zip(fresh) {
                let due = begins + store.turn * turn;
                // The first frame's blocks are all due at once. They still count against the read rate, and delay later
                // ones.
                scan.list.stops.push(Stop { block, due_millis: due.min(shown).as_millis() as u32 });
                next_turn = due + store.turn;
            }
            scan.last_use.extend(store.blocks(&stored).map(|block| (block, scan.frames.len())));
            let shown = shown..shown + SHORTEST_SHOWING;
            let stops = scan.list.stops.len();
            scan.frames.push(ScanFrame { time: key.time, shown, stored, stops, size: key.size });
        }
        Ok(scan)
    }
}

impl KeyFrameStore {
    /// The blocks that hold `range`, which is not empty.
    pub fn blocks(&self, range: &Range<u64>) -> impl Iterator<Item = BlockNo> + use<> {
        (self.block_size.block_at(range.start).0..=self.block_size.block_at(range.end - 1).0).map(BlockNo)
    }
}

/// The lowest level of the companion from which all can be read at `velocity`, so that no block is read in part.
fn lowest_level(keys: &[KeyFrame], store: KeyFrameStore, velocity: Velocity, duration: Duration) -> u32 {
    let blocks_from = |level: u32| {
        let spans = keys.iter().filter(|key| key.level >= level).map(|key| key.range.end - key.range.start);
        spans.sum::<u64>() as f64 / f64::from(store.block_size.get())
    };
    // Frames this large seldom share a block, so any of them can be left out at no loss.
    if blocks_from(0) > keys.len() as f64 / 2.0 {
        return 0;
    }
    let time = velocity.stretch(duration);
    let fits = |level: &u32| {
        store.turn.as_secs_f64() * blocks_from(*level) <= time.as_secs_f64()
            && SHORTEST_SHOWING * (keys.len() >> level) as u32 <= time
    };
    (0..TOP_LEVEL).find(fits).unwrap_or(TOP_LEVEL)
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::ByteSize;
    use cadmus_protocol::index::{Codec, Container, Sample, Track, TrackKind};

    use super::*;

    const BLOCK: u64 = 64 << 10;
    const SECONDS: u64 = 640;

    /// A title of one block a second, each of which opens with a key frame of `key_size`.
    fn title(key_size: u64) -> VideoIndex {
        let mut track = Track::new(1, TrackKind::Video { width: 64, height: 48 }, Codec::H264, 1);
        let key = |second| Sample::whole(second * BLOCK, key_size as u32, second as i64, 1);
        track.samples = (0..SECONDS).map(key).collect();
        track.end = SECONDS as i64;
        VideoIndex::new(Container::Mp4, ByteSize(SECONDS * BLOCK), vec![track])
    }

    fn plan(key_size: u64, companion: Option<u64>, start: u64, velocity: &str) -> Scan {
        let store = KeyFrameStore {
            block_size: ByteSize(BLOCK).try_into().unwrap(),
            companion,
            turn: Duration::from_secs(1),
        };
        Scan::plan(&title(key_size), store, Duration::from_secs(start), velocity.parse().unwrap()).unwrap()
    }

    fn seconds(scan: &Scan) -> Vec<u64> {
        scan.frames.iter().map(|frame| frame.time.as_secs()).collect()
    }

    #[test]
    fn in_place_a_scan_shows_one_key_frame_for_each_block_of_normal_play() {
        assert_eq!(seconds(&plan(BLOCK / 4, None, 600, "8")), [600, 608, 616, 624, 632]);
        assert_eq!(seconds(&plan(BLOCK / 4, None, 30, "-8")), [30, 22, 14, 6]);
    }

    #[test]
    fn slowly_backwards_it_shows_every_key_frame_for_longer() {
        let scan = plan(BLOCK / 4, None, 2, "-0.5");
        let shown: Vec<_> = scan.frames.iter().map(|frame| frame.shown.start.as_secs()).collect();
        assert_eq!((seconds(&scan), shown), (vec![2, 1, 0], vec![0, 2, 4]));
    }

    #[test]
    fn the_companion_shows_as_many_times_more_as_frames_fit_in_a_block() {
        let in_place = plan(BLOCK / 5, None, 0, "8");
        let companion = plan(BLOCK / 5, Some(100), 0, "8");
        assert_eq!(in_place.frames.len(), 80);
        assert!(companion.frames.len() > 300, "{}", companion.frames.len());
        assert!(seconds(&companion)[20..].windows(2).all(|pair| pair[1] - pair[0] <= 4));
    }

    #[test]
    fn no_scan_reads_faster_than_normal_play_or_shows_a_frame_before_its_blocks_are_due() {
        for (key_size, companion) in
            [(900, None), (BLOCK, None), (900, Some(7)), (BLOCK / 3, Some(7)), (BLOCK, Some(7))]
        {
            for velocity in ["0.1", "1", "3", "16", "256", "-0.25", "-2", "-100"] {
                let scan = plan(key_size, companion, 333, velocity);
                let case = format!("{key_size} {companion:?} {velocity}");
                let dues: Vec<u32> = scan.list.stops.iter().map(|stop| stop.due_millis).collect();
                assert!(
                    dues[scan.frames[0].stops - 1..].windows(2).all(|pair| pair[1] - pair[0] >= 1000),
                    "{case}"
                );
                assert_eq!(scan.last_use.len(), dues.len(), "{case}");
                for frame in &scan.frames {
                    let due = &scan.list.stops[..frame.stops];
                    let is_due = |byte| due.iter().any(|stop| u64::from(stop.block.0) == byte / BLOCK);
                    assert!(is_due(frame.stored.start) && is_due(frame.stored.end - 1), "{case}");
                    assert!(u128::from(dues[frame.stops - 1]) <= frame.shown.start.as_millis(), "{case}");
                }
            }
        }
    }
}
