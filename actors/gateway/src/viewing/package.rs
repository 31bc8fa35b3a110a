//! A stored title, planned as HLS segments.

use std::ops::Range;
use std::sync::Arc;

use cadmus_media::hls::Presentation;
use cadmus_protocol::{BlockSize, Entry, StoredFile, Timetable};

use super::actor::StoredTitle;

/// The most recent bytes that one viewing keeps.
const MAX_WINDOW: u64 = 64 << 20;

/// A clip of a title, ready to be packaged.
pub(crate) struct Packaged {
    pub(crate) entry: Arc<Entry>,
    pub(crate) revision: u64,
    pub(crate) presentation: Presentation,
    pub(crate) block_size: BlockSize,
    /// The stored bytes that its segments are made from.
    pub(crate) span: Range<u64>,
    timetable: Arc<Timetable>,
    window: u64,
}

impl Packaged {
    /// It goes through every segment, so it is work for a worker thread.
    pub(crate) fn new(
        entry: Entry,
        file: &StoredFile,
        presentation: Presentation,
        timetable: Arc<Timetable>,
    ) -> Self {
        let block_size = file.data.block_size;
        let span = presentation.span();
        // Two segments, since a player may ask for the next while it reads one, and a block at either end.
        let window = 2 * (presentation.longest_segment_span().0 + block_size.size().0);
        let window = window.min(MAX_WINDOW).min(span.end - span.start);
        Self {
            entry: entry.into(),
            revision: file.revision,
            presentation,
            block_size,
            span,
            timetable,
            window,
        }
    }

    pub(crate) fn title(self: &Arc<Self>) -> StoredTitle {
        StoredTitle {
            entry: self.entry.clone(),
            end: self.span.end,
            window: self.window,
            _keeps: Some(self.clone()),
        }
    }

    /// How far the stream must have got before a player may start on the segment in `span`.
    ///
    /// A player shows no segment until it has all of it. If it started on a short one as soon as that had come,
    /// it would later stand still while a long one arrived at the speed of play.
    pub(crate) fn run_up(&self, span: &Range<u64>) -> Option<u64> {
        let start = self.timetable.due(self.block_size.block_at(span.start));
        let block = self.timetable.block_at(start + self.presentation.longest_segment());
        let offset = u64::from(block.0) * self.block_size.size().0;
        Some(offset.min(self.span.end.saturating_sub(1))).filter(|offset| *offset >= span.end)
    }
}
