//! What a player makes of stored bytes. A reel has no clock and reads nothing itself.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cadmus_media::Part;
use cadmus_media::remux::Remux;
use cadmus_media::scan::{Scan, ScanMuxer, Shelf, Shot};
use cadmus_protocol::{BitRate, BlockList, BlockNo, ByteSize, Route, Speed, Step};

/// How much of a title goes into one cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Grain {
    Batch,
    Frame,
}

/// One stream for a decoder, made cut by cut. Offsets are along the way of its [route](Self::route).
pub(super) trait Reel: Send + Sync {
    /// The route that brings the rest of it. A reel that scans ignores `speed`.
    fn route(&self, speed: Speed) -> Route;

    /// The time in the title of the next cut.
    fn time(&self) -> Duration;

    /// When a decoder needs the next cut, at normal speed and from any origin.
    fn due(&self) -> Duration;

    /// Settles what the next cut holds, unless that is settled. Returns whether there is one.
    fn begin(&mut self, grain: Grain) -> bool;

    /// The offset of the bytes that it must be fed before it can cut.
    fn needs(&mut self) -> Option<u64>;

    /// Takes bytes from `offset` to the end of their block, among which is the one that it needs.
    fn feed(&mut self, offset: u64, data: Bytes);

    /// Gives the cut that was begun, once nothing more is needed.
    fn cut(&mut self) -> Bytes;
}

/// The stored bytes of a title with a declared rate, which has no index.
pub(super) struct Verbatim {
    pub(super) rate: BitRate,
    pub(super) offset: u64,
    pub(super) size: ByteSize,
    pub(super) held: Bytes,
}

impl Reel for Verbatim {
    fn route(&self, speed: Speed) -> Route {
        Route::Onward { offset: self.offset, speed }
    }

    fn time(&self) -> Duration {
        self.rate.time_for(ByteSize(self.offset))
    }

    fn due(&self) -> Duration {
        self.time()
    }

    fn begin(&mut self, _: Grain) -> bool {
        self.offset < self.size.0
    }

    fn needs(&mut self) -> Option<u64> {
        (self.held.is_empty() && self.offset < self.size.0).then_some(self.offset)
    }

    fn feed(&mut self, offset: u64, data: Bytes) {
        self.held = data.slice((self.offset - offset) as usize..);
    }

    fn cut(&mut self) -> Bytes {
        self.offset += self.held.len() as u64;
        std::mem::take(&mut self.held)
    }
}

/// Every frame from a key frame on.
pub(super) struct Remuxed {
    recipes: Remux,
    /// The time and the due time of the cut that has been begun.
    begun: Option<(Duration, Duration)>,
    /// What is left to copy into `output`.
    parts: VecDeque<Part>,
    output: Vec<u8>,
    /// The bytes that it was last fed, and their offset.
    held: (u64, Bytes),
}

impl Remuxed {
    pub(super) fn new(mut recipes: Remux) -> Self {
        Self {
            output: recipes.take_header(),
            recipes,
            begun: None,
            parts: VecDeque::new(),
            held: (0, Bytes::new()),
        }
    }
}

impl Reel for Remuxed {
    fn route(&self, speed: Speed) -> Route {
        let unfinished = self.parts.iter().find_map(|part| match part {
            Part::Stored(range) => Some(range.start),
            Part::Literal(_) => None,
        });
        Route::Onward { offset: unfinished.unwrap_or_else(|| self.recipes.offset()), speed }
    }

    fn time(&self) -> Duration {
        self.begun.map_or_else(|| self.recipes.time(), |(time, _)| time)
    }

    fn due(&self) -> Duration {
        self.begun.map_or_else(|| self.recipes.due(), |(_, due)| due)
    }

    fn begin(&mut self, grain: Grain) -> bool {
        if self.begun.is_none() {
            let times = (self.time(), self.due());
            let recipe = if grain == Grain::Frame { self.recipes.next_frame() } else { self.recipes.next() };
            self.begun = recipe.is_some().then_some(times);
            self.parts.extend(recipe.into_iter().flat_map(|recipe| recipe.parts));
        }
        self.begun.is_some()
    }

    fn needs(&mut self) -> Option<u64> {
        let (start, held) = (self.held.0, &self.held.1);
        let end = start + held.len() as u64;
        loop {
            match self.parts.front_mut()? {
                Part::Literal(bytes) => self.output.extend_from_slice(bytes),
                Part::Stored(range) if !(start..end).contains(&range.start) => return Some(range.start),
                Part::Stored(range) => {
                    let until = range.end.min(end);
                    self.output
                        .extend_from_slice(&held[(range.start - start) as usize..(until - start) as usize]);
                    range.start = until;
                    if until < range.end {
                        return Some(until);
                    }
                }
            }
            self.parts.pop_front();
        }
    }

    fn feed(&mut self, offset: u64, data: Bytes) {
        self.held = (offset, data);
    }

    fn cut(&mut self) -> Bytes {
        self.begun = None;
        std::mem::take(&mut self.output).into()
    }
}

/// The key frames of a scan.
pub(super) struct Scanned {
    muxer: ScanMuxer,
    shelf: Shelf,
    shots: Vec<Shot>,
    list: Arc<BlockList>,
    last_use: BTreeMap<BlockNo, usize>,
    shown: usize,
    /// How many stops it has been fed.
    fed: usize,
    /// The blocks that shots to come still need.
    held: BTreeMap<BlockNo, Bytes>,
}

impl Scanned {
    pub(super) fn new(Scan { shots, list, last_use }: Scan, shelf: Shelf, muxer: ScanMuxer) -> Self {
        Self { muxer, shelf, shots, list: Arc::new(list), last_use, shown: 0, fed: 0, held: BTreeMap::new() }
    }

    /// The next shot, or at the end the last.
    fn shot(&self) -> Option<&Shot> {
        self.shots.get(self.shown).or(self.shots.last())
    }
}

impl Reel for Scanned {
    fn route(&self, _: Speed) -> Route {
        Route::Listed { list: self.list.clone(), from: Step(self.fed as u32) }
    }

    fn time(&self) -> Duration {
        self.shot().map_or(Duration::ZERO, |shot| shot.time)
    }

    fn due(&self) -> Duration {
        self.shot().map_or(Duration::ZERO, |shot| shot.shown.start)
    }

    fn begin(&mut self, _: Grain) -> bool {
        self.shown < self.shots.len()
    }

    fn needs(&mut self) -> Option<u64> {
        (self.fed < self.shot()?.stops).then(|| self.fed as u64 * self.shelf.block_size.size().0)
    }

    fn feed(&mut self, _: u64, data: Bytes) {
        self.held.extend(self.list.stops.get(self.fed).map(|stop| (stop.block, data)));
        self.fed += 1;
    }

    fn cut(&mut self) -> Bytes {
        let Some(shot) = self.shots.get(self.shown) else { return Bytes::new() };
        let mut stored = Vec::new();
        for block in self.shelf.blocks(&shot.stored) {
            let span = self.shelf.block_size.span(block, ByteSize(shot.stored.end));
            let within =
                shot.stored.start.saturating_sub(span.start) as usize..(span.end - span.start) as usize;
            stored.extend_from_slice(
                self.held.get(&block).and_then(|data| data.get(within)).unwrap_or_default(),
            );
        }
        self.shown += 1;
        self.held.retain(|block, _| self.last_use.get(block).is_some_and(|last| *last >= self.shown));
        self.muxer.write(shot, &stored).into()
    }
}
