//! Writes the journal of a stream, in memory that does not grow with its length.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_protocol::codec;
use cadmus_protocol::index::{Container, Track, TrackKind};

use super::stored::{JournalEntry, SampleDelta, TrackUpdate, VersionedEntry};
use crate::growing::GrowingTrack;
use crate::source::broken;
use crate::{mp4, sniff, transport};

/// The most samples of one track in one entry, which keeps the entry far below the codec's size limit.
const SAMPLES_AT_ONCE: usize = 4096;

/// Indexes a stream that is given to it in order, in parts of any size.
#[derive(Default)]
pub struct Indexer {
    /// The first bytes, until they show what the stream is.
    head: Vec<u8>,
    content_type: Option<&'static str>,
    parser: Option<(Container, Parser)>,
    size: u64,
    written: Written,
    warnings: Vec<String>,
}

enum Parser {
    Transport(Box<transport::IncrementalParser>),
    Mp4(mp4::IncrementalParser),
}

/// What the journal has so far.
#[derive(Default)]
struct Written {
    tracks: BTreeMap<u32, WrittenTrack>,
    preamble: Vec<u8>,
    discontinuities: usize,
    duration: Option<Duration>,
}

#[derive(Default)]
struct WrittenTrack {
    header: Option<Track>,
    /// The DTS of its first sample. Once this is set, the first sample that the parser holds is already in the journal.
    start: Option<i64>,
}

impl Indexer {
    /// Takes the next bytes, and returns what to add to the journal. It blocks.
    pub fn push(&mut self, bytes: &[u8]) -> Vec<u8> {
        self.advance(bytes, false)
    }

    /// Ends the stream, and returns the rest of the journal.
    pub fn finish(&mut self) -> Vec<u8> {
        self.advance(&[], true)
    }

    /// The media type, as far as it is known.
    pub fn content_type(&self) -> &'static str {
        self.content_type.unwrap_or("application/octet-stream")
    }

    /// About how long the stream is. Nothing while the journal is empty, or once indexing has had to stop.
    pub fn duration(&self) -> Option<Duration> {
        self.written.duration.filter(|_| self.parser.is_some())
    }

    /// What the user should know, one line each.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn advance(&mut self, bytes: &[u8], at_end: bool) -> Vec<u8> {
        self.size += bytes.len() as u64;
        if self.content_type.is_some() {
            return self.parse(bytes, at_end);
        }
        self.head.extend_from_slice(bytes);
        if !self.recognise(at_end) {
            return Vec::new();
        }
        let head = std::mem::take(&mut self.head);
        self.parse(&head, at_end)
    }

    fn parse(&mut self, bytes: &[u8], at_end: bool) -> Vec<u8> {
        let mut journal = Vec::new();
        let Some((container, parser)) = &mut self.parser else { return journal };
        let parsed = match parser {
            Parser::Transport(stream) => stream.push(bytes, at_end, &mut self.warnings),
            Parser::Mp4(movie) => movie.push(bytes, &mut self.warnings),
        };
        let written = parsed.and_then(|()| {
            while let Some(entry) = self.written.next_entry(*container, parser, self.size, at_end) {
                let entry =
                    codec::encode(&VersionedEntry::V1(entry)).map_err(|error| broken(error.to_string()))?;
                journal.extend((entry.len() as u32).to_le_bytes());
                journal.extend(entry);
            }
            Ok(())
        });
        let headers = || self.written.tracks.values().filter_map(|track| track.header.as_ref());
        let has_video = headers().next().is_none() || headers().any(Track::is_video);
        self.content_type = Some(sniff::media_type(*container, has_video));
        if let Err(cause) = written {
            let size = self.size;
            self.warnings.push(format!(
                "the index ends before byte {size}, and the rest plays at the mean rate: {cause}"
            ));
            self.parser = None;
        } else if at_end && self.written.duration.is_none() {
            self.warnings.push(format!("no video or audio was found in this {container} stream"));
        }
        journal
    }

    /// Tells whether the head is enough to know what the stream is.
    fn recognise(&mut self, at_end: bool) -> bool {
        let head = &self.head[..self.head.len().min(sniff::HEAD)];
        let container = sniff::container(head);
        let parser = match container {
            Some(kind @ (Container::Transport | Container::TimedTransport)) => {
                Some(Parser::Transport(Box::new(transport::IncrementalParser::new(kind))))
            }
            // A file's brand follows its first box's name.
            Some(Container::Mp4 | Container::QuickTime) if head.len() >= 12 => {
                Some(Parser::Mp4(mp4::IncrementalParser::default()))
            }
            _ if head.len() < sniff::HEAD && !at_end => return false,
            _ => None,
        };
        if let (Some(container), None) = (container, &parser) {
            self.warnings.push(format!(
                "{container} is not indexed while it is recorded, so it plays at its mean rate; MPEG-TS and \
                 fragmented MP4 are"
            ));
        }
        self.content_type =
            Some(container.map_or(sniff::plain_type(head), |kind| sniff::media_type(kind, true)));
        self.parser = container.zip(parser);
        true
    }
}

impl Written {
    /// Moves the parser's complete samples into an entry, if it has any.
    fn next_entry(
        &mut self,
        container: Container,
        parser: &mut Parser,
        size: u64,
        at_end: bool,
    ) -> Option<JournalEntry> {
        let mut growing = match parser {
            Parser::Transport(stream) => stream.tracks(),
            Parser::Mp4(movie) => movie.tracks(),
        };
        growing.iter_mut().for_each(|track| track.is_open &= !at_end);
        let has_new_samples = |track: &GrowingTrack| {
            track.track.kind != TrackKind::Subtitle && !self.ready(track, size).is_empty()
        };
        if !growing.iter().any(has_new_samples) {
            return None;
        }
        let tracks = growing.into_iter().map(|track| self.take(track, size)).collect();
        let mut entry = JournalEntry { container, size, preamble: None, discontinuities: Vec::new(), tracks };
        if let Parser::Transport(stream) = parser {
            if stream.preamble() != self.preamble {
                self.preamble = stream.preamble().to_vec();
                entry.preamble = Some(self.preamble.clone());
            }
            entry.discontinuities = stream.jumps()[self.discontinuities..].to_vec();
            self.discontinuities = stream.jumps().len();
        }
        Some(entry)
    }

    /// The positions of the samples that can go into the next entry.
    fn ready(&self, growing: &GrowingTrack, size: u64) -> std::ops::Range<usize> {
        let samples = &growing.track.samples;
        let first = usize::from(self.tracks.get(&growing.key).is_some_and(|track| track.start.is_some()));
        let closed = samples.len().saturating_sub(growing.is_open.into());
        let whole = samples[..closed].iter().skip(first).take_while(|sample| sample.range().end <= size);
        first..first + whole.take(SAMPLES_AT_ONCE).count()
    }

    fn take(&mut self, growing: GrowingTrack, size: u64) -> TrackUpdate {
        let ready = self.ready(&growing, size);
        let GrowingTrack { key, track, unstamped, timed_by_gaps, .. } = growing;
        let written = self.tracks.entry(key).or_default();
        let mut none = Vec::new();
        let mut samples = std::mem::take(&mut track.samples);
        let unstamped = unstamped.unwrap_or(&mut none);
        let header = (written.header.as_ref() != Some(track)).then(|| track.clone());
        written.header = header.clone().or(written.header.take());

        let mut packed = Vec::new();
        for place in ready.clone() {
            let sample = &samples[place];
            let is_unstamped = unstamped.binary_search(&place).is_ok();
            packed.push(SampleDelta::new(sample, samples[..place].last(), is_unstamped));
            let start = *written.start.get_or_insert(sample.decode);
            if !is_unstamped && track.kind != TrackKind::Subtitle {
                let span = track.time(sample.end()).since(track.time(start));
                self.duration = self.duration.max(Some(span));
            }
        }
        let gone = ready.end.saturating_sub(1);
        samples.drain(..gone);
        unstamped.retain(|place| *place >= ready.end);
        unstamped.iter_mut().for_each(|place| *place -= gone);
        track.samples = samples;
        TrackUpdate { key, header, timed_by_gaps, samples: packed }
    }
}
