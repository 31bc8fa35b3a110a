//! What the parsers of a live stream hand to its journal.

use cadmus_protocol::index::Track;

/// A track that a parser is adding samples to. The journal takes them out, all but the last that it has written.
pub(crate) struct GrowingTrack<'a> {
    pub(crate) key: u32,
    pub(crate) track: &'a mut Track,
    /// The places of the samples whose times must be worked out from their neighbours.
    pub(crate) unstamped: Option<&'a mut Vec<usize>>,
    /// Whether each sample lasts until the next, having no duration of its own.
    pub(crate) timed_by_gaps: bool,
    /// Whether the last sample may still get longer.
    pub(crate) is_open: bool,
}
