//! Parses an MP4 as it arrives. Only its `moov` and `moof` boxes are buffered.

use std::io;

use cadmus_protocol::index::{Track, VideoIndex};

use super::boxes::BoxHeader;
use super::fragment::Fragments;
use super::moov::read_tracks;
use crate::growing::GrowingTrack;
use crate::source::{Result, Source, broken};

const LONGEST_HEADER: usize = 16;
const LARGEST_TABLES: u64 = 64 << 20;

#[derive(Default)]
pub(crate) struct IncrementalParser {
    movie: Option<(Vec<Track>, Fragments)>,
    /// The bytes received so far of the box at `offset`.
    pending: Vec<u8>,
    offset: u64,
    /// The bytes still to come of a box that is being skipped.
    skipping: u64,
    samples: usize,
}

impl IncrementalParser {
    pub(crate) fn push(&mut self, bytes: &[u8], warnings: &mut Vec<String>) -> Result<()> {
        let skipped = self.skipping.min(bytes.len() as u64);
        self.skipping -= skipped;
        let mut pending = std::mem::take(&mut self.pending);
        pending.extend_from_slice(&bytes[skipped as usize..]);
        let mut at = 0;
        while let Some(rest) = pending.get(at..).filter(|rest| !rest.is_empty()) {
            let Some(header) = BoxHeader::parse(rest, u64::MAX - self.offset) else {
                if rest.len() >= LONGEST_HEADER {
                    return Err(broken("a box has an impossible size"));
                }
                break;
            };
            let present = header.size.min(rest.len() as u64);
            if matches!(&header.kind, b"moov" | b"moof") {
                if header.size > LARGEST_TABLES {
                    return Err(broken("a table of samples is too large"));
                } else if present < header.size {
                    break;
                }
                self.read(&header, &rest[header.length as usize..present as usize], warnings)?;
            }
            at += present as usize;
            self.skipping = header.size - present;
            self.offset = self.offset.saturating_add(header.size);
        }
        pending.drain(..at);
        self.pending = pending;
        Ok(())
    }

    fn read(&mut self, header: &BoxHeader, body: &[u8], warnings: &mut Vec<String>) -> Result<()> {
        let count = |tracks: &[Track]| tracks.iter().map(|track| track.samples.len()).sum::<usize>();
        let mut nothing = io::empty();
        let mut source = Source::unending(&mut nothing, VideoIndex::MAX_SAMPLES - self.samples);
        match (&header.kind, &mut self.movie) {
            (b"moov", None) => {
                let tracks = read_tracks(&mut source, body)?;
                self.samples += count(&tracks);
                self.movie = Some((tracks, Fragments::new(body)));
            }
            (b"moov", Some((tracks, _))) => {
                let is_alike = |new: Vec<Track>| {
                    new.iter().map(|track| &track.config).eq(tracks.iter().map(|track| &track.config))
                };
                if !read_tracks(&mut source, body).is_ok_and(is_alike) {
                    source.warn("the stream starts again in another format; HLS and seeks use the first one");
                }
            }
            (b"moof", Some((tracks, fragments))) => {
                let before = count(tracks);
                fragments.add(&mut source, body, self.offset, tracks)?;
                self.samples += count(tracks) - before;
            }
            _ => {}
        }
        self.samples = self.samples.min(VideoIndex::MAX_SAMPLES);
        source.warnings.retain(|warning| !warnings.contains(warning));
        warnings.append(&mut source.warnings);
        Ok(())
    }

    pub(crate) fn tracks(&mut self) -> Vec<GrowingTrack<'_>> {
        let tracks = self.movie.iter_mut().flat_map(|(tracks, _)| tracks);
        (0..)
            .zip(tracks)
            .map(|(key, track)| GrowingTrack {
                key,
                track,
                unstamped: None,
                timed_by_gaps: false,
                is_open: false,
            })
            .collect()
    }
}
