//! What a presentation serves under one name.

use bytes::Bytes;

use super::webvtt::Cues;
use crate::Recipe;

/// What a resource is to a player.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResourceKind {
    /// A playlist. It needs no stored bytes.
    Playlist,
    /// The initialization segment of fragmented MP4. It needs no stored bytes.
    Init,
    /// A segment of the lead track, with the audio if that has no playlist of its own.
    Segment,
    /// A segment of an audio track that has its own playlist. It covers the same time as the lead track's segment.
    AudioSegment,
    /// WebVTT, which must go through [`Resource::finish`]. Its stored parts are small but may lie far apart.
    Subtitles,
    /// One key frame, for scanning.
    KeyFrame,
}

/// One playlist or segment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resource {
    /// What it is.
    pub kind: ResourceKind,
    /// Its media type.
    pub content_type: &'static str,
    /// Its bytes or, for subtitles, what they are made from.
    pub recipe: Recipe,
    pub(super) cues: Option<Cues>,
}

impl Resource {
    pub(super) fn new(kind: ResourceKind, content_type: &'static str, recipe: Recipe) -> Self {
        Self { kind, content_type, recipe, cues: None }
    }

    pub(super) fn playlist(text: String) -> Self {
        Self::new(ResourceKind::Playlist, "application/vnd.apple.mpegurl", Recipe::literal(text))
    }

    /// The body to send, given the result of the recipe. Only subtitles are changed.
    pub fn finish(&self, assembled: Bytes) -> Bytes {
        self.cues.as_ref().map_or_else(|| assembled.clone(), |cues| cues.write(&assembled).into())
    }
}
