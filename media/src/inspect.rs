//! Finds out what a file is, and indexes it if it plays.

use std::io::{self, Read, Seek};
use std::path::Path;
use std::time::Duration;

use cadmus_protocol::index::{Codec, Container, Sample, TitleTime, Track, VideoIndex};

use crate::source::{IndexError, REMUX_HINT, Result, Source, broken};
use crate::{elementary, flac, matroska, mp4, ogg, probe, sniff, transport, wave};

/// What [`inspect`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inspection {
    /// The media type, recognised from the content.
    pub content_type: String,
    /// Present if the file can be played as a stream.
    pub index: Option<VideoIndex>,
    /// What the user should know, one line each.
    pub warnings: Vec<String>,
}

/// Recognises and indexes `source`, through memory that grows only with the number of samples. It blocks.
///
/// A broken file is no error: it gets no index, and a warning that names the cause. `local_path`, if given, is
/// where the same bytes lie on this machine, which lets ffprobe help with the formats that need it.
pub fn inspect(source: &mut (impl Read + Seek), local_path: Option<&Path>) -> io::Result<Inspection> {
    inspect_source(Source::new(source)?, local_path)
}

fn inspect_source(mut source: Source, local_path: Option<&Path>) -> io::Result<Inspection> {
    let start = elementary::after_tags(&mut source)?;
    let head = source.peek(start, sniff::HEAD)?;
    let Some(container) = sniff::container(head) else {
        return Ok(Inspection {
            content_type: sniff::plain_type(head).to_owned(),
            index: None,
            warnings: Vec::new(),
        });
    };
    let index = match read(&mut source, container, start, local_path).and_then(normalize) {
        Ok(index) => Some(index),
        Err(IndexError::Io(error)) => return Err(error),
        Err(IndexError::Broken(cause)) => {
            source.warnings = vec![format!("this {container} file is kept as a plain file: {cause}")];
            None
        }
    };
    if index.as_ref().is_some_and(|index| !is_interleaved(index)) {
        source.warn(format!(
            "its tracks are stored far apart, so playing it in order needs much of the file at once and may be \
             refused; {REMUX_HINT} interleaves them"
        ));
    }
    let lead = index.as_ref().and_then(VideoIndex::lead);
    let content_type = match (container, lead.map(|track| &track.codec)) {
        (Container::Elementary, Some(Codec::Aac)) => "audio/aac",
        (Container::Elementary, Some(Codec::Ac3)) => "audio/ac3",
        (Container::Elementary, Some(Codec::Eac3)) => "audio/eac3",
        _ => sniff::media_type(container, lead.is_none_or(Track::is_video)),
    };
    Ok(Inspection { content_type: content_type.to_owned(), index, warnings: source.warnings })
}

fn read(
    source: &mut Source,
    container: Container,
    start: u64,
    local_path: Option<&Path>,
) -> Result<VideoIndex> {
    match container {
        Container::Transport | Container::TimedTransport => transport::index(source, container),
        Container::Mp4 | Container::QuickTime => mp4::index(source, container),
        Container::Matroska | Container::WebM => matroska::index(source, container),
        Container::Elementary => elementary::index(source, start),
        Container::Flac => flac::index(source, start),
        Container::Ogg => ogg::index(source, start),
        Container::Wave => wave::index(source, start),
        _ => probe::index(source, container, local_path),
    }
}

/// Normalizes an indexer's result so that it starts at time zero and passes [`VideoIndex::check`].
pub(crate) fn normalize(mut index: VideoIndex) -> Result<VideoIndex> {
    index.tracks.retain(|track| !track.samples.is_empty());
    for track in &mut index.tracks {
        // If any PTS precedes its DTS, shift every DTS of the track back by the largest such difference.
        let early = track.samples.iter().map(|s| s.decode.saturating_sub(s.presentation)).fold(0, i64::max);
        for sample in &mut track.samples {
            sample.decode = sample.decode.saturating_sub(early);
        }
        track.end = track.end.min(track.samples.iter().map(Sample::end).max().unwrap_or(0));
        track.samples.shrink_to_fit();
    }
    let shown =
        |track: &Track| track.samples.iter().map(|s| s.presentation).min().map(|first| track.time(first));
    let start = index.timed_tracks().filter_map(shown).min().unwrap_or_default().max(TitleTime::ZERO);
    for track in &mut index.tracks {
        track.edit_offset = track.edit_offset.saturating_sub(start.ticks(track.timescale));
    }
    index.check().map_err(|cause| broken(cause.to_string()))?;
    Ok(index)
}

/// Whether a reader that takes the bytes in order finds each track's samples at about the time they play.
pub(crate) fn is_interleaved(index: &VideoIndex) -> bool {
    const MAX_LEAD: Duration = Duration::from_secs(20);
    let keeps_up = |track: &Track, other: &Track| {
        let mut passed = other.samples.iter().peekable();
        track.samples.iter().all(|sample| {
            let last = std::iter::from_fn(|| passed.next_if(|ahead| ahead.offset < sample.offset)).last();
            last.is_none_or(|ahead| other.time(ahead.decode).since(track.time(sample.decode)) <= MAX_LEAD)
        })
    };
    index
        .lead()
        .is_none_or(|lead| index.timed_tracks().all(|track| keeps_up(lead, track) && keeps_up(track, lead)))
}
