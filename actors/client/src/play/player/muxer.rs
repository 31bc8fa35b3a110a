//! What a player makes of stored bytes. A muxer has no clock and reads nothing itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cadmus_media::Part;
use cadmus_media::remux::Remux;
use cadmus_media::scan::{KeyFrameStore, Scan, ScanFrame, ScanMuxer};
use cadmus_protocol::{BitRate, BlockList, BlockNo, ByteSize, Route, Speed, Step};

use crate::stream::RecipeReader;

/// How much of a title goes into one cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CutSize {
    Batch,
    Frame,
}

/// One stream for a decoder, made cut by cut. Offsets are in the block order of its [route](Self::route).
pub(super) trait OutputMuxer: Send + Sync {
    /// The route that brings the rest of it. A muxer that scans ignores `speed`.
    fn route(&self, speed: Speed) -> Route;

    /// The time in the title of the next cut.
    fn time(&self) -> Duration;

    /// When a decoder needs the next cut, at normal speed and from any origin.
    fn due(&self) -> Duration;

    /// Settles what the next cut holds, unless that is settled. Returns whether there is one.
    fn begin(&mut self, size: CutSize) -> bool;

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

impl OutputMuxer for Verbatim {
    fn route(&self, speed: Speed) -> Route {
        Route::Onward { offset: self.offset, speed }
    }

    fn time(&self) -> Duration {
        self.rate.time_for(ByteSize(self.offset))
    }

    fn due(&self) -> Duration {
        self.time()
    }

    fn begin(&mut self, _: CutSize) -> bool {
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
    reader: RecipeReader,
    output: Vec<u8>,
}

impl Remuxed {
    pub(super) fn new(mut recipes: Remux) -> Self {
        Self { output: recipes.take_header(), recipes, begun: None, reader: RecipeReader::default() }
    }
}

impl OutputMuxer for Remuxed {
    fn route(&self, speed: Speed) -> Route {
        let unfinished = self.reader.stored().next().map(|range| range.start);
        Route::Onward { offset: unfinished.unwrap_or_else(|| self.recipes.offset()), speed }
    }

    fn time(&self) -> Duration {
        self.begun.map_or_else(|| self.recipes.time(), |(time, _)| time)
    }

    fn due(&self) -> Duration {
        self.begun.map_or_else(|| self.recipes.due(), |(_, due)| due)
    }

    fn begin(&mut self, size: CutSize) -> bool {
        if self.begun.is_none() {
            let times = (self.time(), self.due());
            let recipe = if size == CutSize::Frame { self.recipes.next_frame() } else { self.recipes.next() };
            self.begun = recipe.is_some().then_some(times);
            self.reader.append(recipe.unwrap_or_default().parts);
        }
        self.begun.is_some()
    }

    fn needs(&mut self) -> Option<u64> {
        self.reader.copy_ready(&mut self.output, usize::MAX);
        self.reader.needs()
    }

    fn feed(&mut self, offset: u64, data: Bytes) {
        self.reader.feed(offset, data);
    }

    fn cut(&mut self) -> Bytes {
        self.begun = None;
        std::mem::take(&mut self.output).into()
    }
}

/// The key frames of a scan.
pub(super) struct Scanned {
    muxer: ScanMuxer,
    store: KeyFrameStore,
    frames: Vec<ScanFrame>,
    list: Arc<BlockList>,
    last_use: BTreeMap<BlockNo, usize>,
    shown: usize,
    /// How many stops it has been fed.
    fed: usize,
    /// The blocks that frames to come still need.
    held: BTreeMap<BlockNo, Bytes>,
}

impl Scanned {
    pub(super) fn new(Scan { frames, list, last_use }: Scan, store: KeyFrameStore, muxer: ScanMuxer) -> Self {
        Self { muxer, store, frames, list: Arc::new(list), last_use, shown: 0, fed: 0, held: BTreeMap::new() }
    }

    /// The next frame, or at the end the last.
    fn frame(&self) -> Option<&ScanFrame> {
        self.frames.get(self.shown).or(self.frames.last())
    }
}

impl OutputMuxer for Scanned {
    fn route(&self, _: Speed) -> Route {
        Route::Listed { list: self.list.clone(), from: Step(self.fed as u32) }
    }

    fn time(&self) -> Duration {
        self.frame().map_or(Duration::ZERO, |frame| frame.time)
    }

    fn due(&self) -> Duration {
        self.frame().map_or(Duration::ZERO, |frame| frame.shown.start)
    }

    fn begin(&mut self, _: CutSize) -> bool {
        self.shown < self.frames.len()
    }

    fn needs(&mut self) -> Option<u64> {
        (self.fed < self.frame()?.stops).then(|| self.fed as u64 * self.store.block_size.size().0)
    }

    fn feed(&mut self, _: u64, data: Bytes) {
        self.held.extend(self.list.stops.get(self.fed).map(|stop| (stop.block, data)));
        self.fed += 1;
    }

    fn cut(&mut self) -> Bytes {
        let Some(frame) = self.frames.get(self.shown) else { return Bytes::new() };
        let mut reader = RecipeReader::new(vec![Part::Stored(frame.stored.clone())]);
        let mut stored = Vec::new();
        for block in self.store.blocks(&frame.stored) {
            let start = u64::from(block.0) * self.store.block_size.size().0;
            reader.feed(start, self.held.get(&block).cloned().unwrap_or_default());
            reader.copy_ready(&mut stored, usize::MAX);
        }
        self.shown += 1;
        self.held.retain(|block, _| self.last_use.get(block).is_some_and(|last| *last >= self.shown));
        self.muxer.write(frame, &stored).into()
    }
}
