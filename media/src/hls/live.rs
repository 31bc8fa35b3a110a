//! The presentation of a recording, whose playlists grow.

use std::sync::Arc;
use std::time::Duration;

use cadmus_protocol::index::{TitleTime, VideoIndex};
use cadmus_protocol::{ByteSize, Error};

use super::boundaries::{SHORTEST_LAST, end_of};
use super::rendition::{Rendition, RenditionKind};
use super::{Clip, HlsError, PlaylistState, Presentation, Resource, layout};
use crate::journal::{Growth, IndexProgress, Replay};

/// A track that is this far behind the others has stopped, and is not waited for.
const STALLED_TRACK_LAG: Duration = Duration::from_secs(5);
/// Boundaries this near to a sample that has changed are chosen again. It covers the reordering of frames.
const UNSETTLED: TitleTime = TitleTime(2_000_000_000);

/// The segments of a recording, which follow its journal at a cost that does not depend on its length.
///
/// They are always those that [`Presentation::live`] plans from the whole journal, however that came in.
#[derive(Default)]
pub struct LivePlan {
    replay: Replay,
    journal_size: ByteSize,
    /// Why the journal can be read no further.
    damage: Option<Error>,
    planned: Option<Planned>,
}

struct Planned {
    presentation: Presentation,
    /// Nothing if it must be planned afresh.
    progress: Option<IndexProgress>,
}

/// What an [update](LivePlan::update) went over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlanningWork {
    /// The samples that were put into the index.
    pub samples: usize,
    /// The segments that were made and listed.
    pub segments: usize,
}

impl LivePlan {
    /// How much of the journal it has taken.
    pub fn journal_size(&self) -> ByteSize {
        self.journal_size
    }

    /// Takes the next bytes of the journal, which may end anywhere.
    pub fn push(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if self.damage.is_none() {
            self.damage = self.replay.push(bytes).err();
        }
        self.damage.clone().map_or(Ok(()), Err)?;
        self.journal_size += ByteSize(bytes.len() as u64);
        Ok(())
    }

    /// The segments as of the last update, or nothing until one is whole.
    pub fn presentation(&self) -> Option<&Presentation> {
        self.planned.as_ref().map(|planned| &planned.presentation)
    }

    /// Plans what has been pushed. It blocks.
    ///
    /// Everything is planned again only in the first seconds, and when a track comes or changes its format.
    pub fn update(&mut self, ended: bool) -> Result<PlanningWork, Error> {
        if let Some(work) = self.planned.as_mut().and_then(|planned| planned.extend(&self.replay, ended)) {
            return Ok(work);
        }
        // Dropped first, since two indexes of a long recording take much memory.
        self.planned = None;
        let index = Arc::new(self.replay.index()?);
        let samples = index.tracks.iter().map(|track| track.samples.len()).sum();
        let progress = IndexProgress::of(&self.replay, &index);
        let planned = Presentation::live_with_empty_renditions(index, ended);
        let mut segments = 0;
        if let Some(mut presentation) = planned.map_err(|error| Error::NotPlayable(error.to_string()))? {
            segments = presentation.renditions.iter().map(|rendition| rendition.segments.len()).sum();
            // A rendition that is left out for now would never be looked at again.
            let progress = (!presentation.drop_empty_renditions()).then_some(progress);
            self.planned = Some(Planned { presentation, progress });
        }
        Ok(PlanningWork { samples, segments })
    }
}

impl Planned {
    /// Adds what is new in `replay`. If that gives nothing, more than the end has changed and this is of no more use.
    fn extend(&mut self, replay: &Replay, ended: bool) -> Option<PlanningWork> {
        let presentation = &mut self.presentation;
        let index = Arc::make_mut(&mut presentation.index);
        let Growth { from, samples, is_interleaved } = self.progress.as_mut()?.extend(replay, index)?;
        let is_muxed = !index.container.is_transport() && presentation.renditions[0].track_indexes.len() > 1;
        if is_muxed && !is_interleaved {
            return None;
        }
        let settled = from.min(presentation.boundaries.list.last()?.time) + TitleTime(-UNSETTLED.0);
        let kept = presentation.boundaries.resumable_before(settled)?;
        presentation.boundaries.resume(index, index.lead()?, kept);
        presentation.close_at_whole_segment(ended);
        if presentation.boundaries.list.len() <= kept {
            return None;
        }
        let segments = presentation.cut_renditions(kept);
        (!presentation.drop_empty_renditions()).then_some(PlanningWork { samples, segments })
    }
}

impl Presentation {
    /// Plans the segments of a recording. Returns `None` until one segment is complete.
    ///
    /// Until it has `ended`, only segments that can no longer change are listed. So each keeps its name and its
    /// bytes as the index grows.
    pub fn live(index: Arc<VideoIndex>, ended: bool) -> Result<Option<Self>, HlsError> {
        let mut planned = Self::live_with_empty_renditions(index, ended)?;
        if let Some(planned) = &mut planned {
            planned.drop_empty_renditions();
        }
        Ok(planned)
    }

    fn live_with_empty_renditions(index: Arc<VideoIndex>, ended: bool) -> Result<Option<Self>, HlsError> {
        let mut layout = layout(&index)?;
        layout.retain(|(role, _)| matches!(role, RenditionKind::Main | RenditionKind::Audio));
        let has_key = index.lead().is_some_and(|lead| lead.samples.iter().any(|sample| sample.key));
        let mut planned = match Self::uncut(index.clone(), Clip::default(), layout) {
            Err(_) if !ended && (!has_key || index.duration().is_zero()) => return Ok(None),
            // Its first picture has yet to be shown.
            Err(HlsError::BadClip(_)) if !ended => return Ok(None),
            whole => whole?,
        };
        planned.close_at_whole_segment(ended);
        if planned.boundaries.list.len() < 2 {
            return Ok(None);
        }
        planned.cut_renditions(0);
        Ok(Some(planned).filter(|planned| !planned.renditions[0].segments.is_empty()))
    }

    /// Returns whether there was one.
    fn drop_empty_renditions(&mut self) -> bool {
        self.renditions.extract_if(.., |rendition| rendition.segments.is_empty()).count() > 0
    }

    /// Leaves out the boundaries that may still change, unless the recording has `ended`.
    fn close_at_whole_segment(&mut self, ended: bool) {
        self.state = if ended { PlaylistState::Ended } else { PlaylistState::Growing };
        if ended {
            return;
        }
        let index = &self.index;
        let latest = end_of(index);
        let ends = index.timed_tracks().map(|track| track.time(track.end));
        // MPEG-TS is cut by offset, so its segments do not depend on audio that arrives later.
        let awaited =
            ends.filter(|end| !index.container.is_transport() && latest.since(*end) < STALLED_TRACK_LAG);
        // Nearer to the end than this, a key frame is passed over that will start a segment later on.
        let decided = latest + TitleTime(-TitleTime::from(SHORTEST_LAST).0);
        let whole_until = awaited.fold(decided, TitleTime::min);
        let list = &mut self.boundaries.list;
        list.pop();
        list.truncate(list.partition_point(|boundary| boundary.time <= whole_until));
    }

    /// The offset in the file at which the last main segment ends.
    pub fn edge(&self) -> u64 {
        let main = &self.renditions[0];
        main.segments
            .iter()
            .rev()
            .find_map(|segment| self.stored_span(main, segment))
            .map_or(0, |span| span.end)
    }

    /// Whether `name` is one of the next two segments that a growing playlist will list.
    pub fn is_upcoming(&self, name: &str) -> bool {
        let is_next_of = |rendition: &Rendition| {
            (0..2).any(|ahead| self.segment_name(rendition, rendition.segments.len() + ahead) == name)
        };
        self.state == PlaylistState::Growing && self.renditions.iter().any(is_next_of)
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
        let listing = &self.renditions[0].listing;
        listing.count_ending_by(time).min(listing.len() - 1)
    }
}
