//! The presentation of a recording, whose playlists grow.

use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::index::VideoIndex;

use super::rendition::{Rendition, RenditionKind};
use super::{Clip, HlsError, PlaylistState, Presentation, Resource, layout};

/// A track that is this far behind the others has stopped, and is not waited for.
const STALLED_TRACK_LAG: Duration = Duration::from_secs(5);

impl Presentation {
    /// Plans the segments of a recording. Returns `None` until one segment is complete.
    ///
    /// Until it has `ended`, only segments that can no longer change are listed. So each keeps its name and its
    /// bytes as the index grows.
    pub fn live(index: Arc<VideoIndex>, ended: bool) -> Result<Option<Self>, HlsError> {
        let mut layout = layout(&index)?;
        layout.retain(|(role, _)| matches!(role, RenditionKind::Main | RenditionKind::Audio));
        let has_key = index.lead().is_some_and(|lead| lead.samples.iter().any(|sample| sample.key));
        let Self { mut boundaries, origin, .. } = match Self::new(index.clone(), Clip::default()) {
            Err(_) if !ended && (!has_key || index.duration().is_zero()) => return Ok(None),
            // Its first picture has yet to be shown.
            Err(HlsError::BadClip(_)) if !ended => return Ok(None),
            whole => whole?,
        };
        if !ended {
            let ends = || index.timed_tracks().map(|track| track.time(track.end));
            let latest = ends().max().unwrap_or_default();
            // MPEG-TS is cut by offset, so its segments do not depend on audio that arrives later.
            let awaited = ends()
                .filter(|end| !index.container.is_transport() && latest.since(*end) < STALLED_TRACK_LAG);
            let whole_until = awaited.min().unwrap_or(latest);
            boundaries.list.pop();
            boundaries.list.retain(|boundary| boundary.time <= whole_until);
        }
        if boundaries.list.len() < 2 {
            return Ok(None);
        }
        let mut renditions: Vec<_> = layout
            .into_iter()
            .map(|(role, track_indexes)| Rendition::new(&index, &boundaries, role, track_indexes))
            .collect();
        renditions.retain(|rendition| !rendition.segments.is_empty());
        let state = if ended { PlaylistState::Ended } else { PlaylistState::Growing };
        let has_main = renditions.first().is_some_and(|main| main.role == RenditionKind::Main);
        Ok(has_main.then_some(Self { index, boundaries, origin, renditions, state }))
    }

    /// The initialization segment of the main rendition, if it has one.
    pub fn main_header(&self) -> Option<Resource> {
        self.init_name(&self.renditions[0]).map(|_| self.init(&self.renditions[0]))
    }

    /// Main segment `number`, if there is one.
    pub fn main_segment(&self, number: usize) -> Option<Resource> {
        (number < self.renditions[0].segments.len()).then(|| self.segment(&self.renditions[0], number))
    }

    /// The number of the main segment that is playing at `time`, or of the last one.
    pub fn main_segment_at(&self, time: Duration) -> usize {
        let segments = &self.renditions[0].segments;
        let ends = segments.iter().scan(Duration::ZERO, |end, segment| {
            *end += segment.duration;
            Some(*end)
        });
        ends.take_while(|end| *end <= time).count().min(segments.len() - 1)
    }
}
