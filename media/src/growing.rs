//! What the parsers of a live stream hand to its journal.

use cadmus_protocol::index::Track;

/// A track that a parser is adding samples to. The journal removes those that it has written, except the last.
pub(crate) struct GrowingTrack<'a> {
    pub(crate) key: u32,
    pub(crate) track: &'a mut Track,
    /// The positions of the samples that have no timestamp, and are timed by interpolation.
    pub(crate) unstamped: Option<&'a mut Vec<usize>>,
    /// Whether each sample lasts until the next, having no duration of its own.
    pub(crate) timed_by_gaps: bool,
    /// Whether the last sample may still get longer.
    pub(crate) is_open: bool,
}
