//! Reads a journal, or as much of it as there is.

use std::collections::BTreeMap;

use cadmus_protocol::index::{Track, VideoIndex};
use cadmus_protocol::{ByteSize, Error, Result, codec};

use super::stored::{JournalEntry, TrackUpdate, VersionedEntry};
use crate::inspect::normalize;
use crate::transport;

/// Above any MPEG-TS timestamp in the longest title, and small enough that arithmetic on it cannot overflow.
const MAX_STAMP: u64 = 1 << 38;

/// The index of a recording, as far as its journal has been given.
#[derive(Default)]
pub struct Replay {
    /// The bytes of an incomplete entry.
    pending: Vec<u8>,
    /// The index without its tracks.
    pub(super) outline: Option<VideoIndex>,
    pub(super) tracks: BTreeMap<u32, Replayed>,
    samples: usize,
    /// How many times a track has been described.
    pub(super) headers: u64,
}

pub(super) struct Replayed {
    pub(super) track: Track,
    pub(super) unstamped: Vec<usize>,
    pub(super) timed_by_gaps: bool,
}

impl Replay {
    /// Takes the next bytes of the journal, which may end anywhere.
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        let pending = [&std::mem::take(&mut self.pending)[..], bytes].concat();
        let mut rest = &pending[..];
        while let Some((length, after)) = rest.split_first_chunk()
            && let Some((entry, after)) = after.split_at_checked(u32::from_le_bytes(*length) as usize)
        {
            if let Some(newer @ 1..) = entry.first() {
                let what = "journal of a recording".to_owned();
                return Err(Error::NewerFormat { what, found: u32::from(*newer) + 1, known: 1 });
            }
            let VersionedEntry::V1(entry) = codec::decode(entry)?;
            self.apply(entry)?;
            rest = after;
        }
        self.pending = rest.to_vec();
        if self.pending.len() > codec::MAX_ENCODED { Err(damaged()) } else { Ok(()) }
    }

    fn apply(
        &mut self,
        JournalEntry { container, size, preamble, discontinuities, tracks }: JournalEntry,
    ) -> Result<()> {
        let outline = self.outline.get_or_insert_with(|| VideoIndex::new(container, ByteSize(0), Vec::new()));
        outline.size = ByteSize(size);
        outline.discontinuities.extend(discontinuities);
        if outline.discontinuities.len() > VideoIndex::MAX_SAMPLES {
            return Err(damaged());
        }
        if let Some(preamble) = preamble {
            outline.preamble = preamble;
        }
        let is_transport = outline.container.is_transport();
        for TrackUpdate { key, header, timed_by_gaps, samples } in tracks {
            self.samples += samples.len();
            self.headers += u64::from(header.is_some());
            let old = self.tracks.remove(&key);
            let Replayed { mut track, mut unstamped, .. } = match (old, header) {
                (Some(old), None) => old,
                (Some(old), Some(header)) => {
                    Replayed { track: Track { samples: old.track.samples, ..header }, ..old }
                }
                (None, Some(track)) => Replayed { track, unstamped: Vec::new(), timed_by_gaps },
                (None, None) => return Err(damaged()),
            };
            for packed in samples {
                let sample = packed.unpack(track.samples.last());
                let is_wild =
                    sample.decode.unsigned_abs().max(sample.presentation.unsigned_abs()) > MAX_STAMP;
                if is_transport && is_wild || packed.unstamped && track.samples.is_empty() {
                    return Err(damaged());
                }
                unstamped.extend(packed.unstamped.then_some(track.samples.len()));
                track.samples.push(sample);
            }
            self.tracks.insert(key, Replayed { track, unstamped, timed_by_gaps });
            if self.samples > VideoIndex::MAX_SAMPLES || self.tracks.len() > VideoIndex::MAX_TRACKS {
                return Err(damaged());
            }
        }
        Ok(())
    }

    /// The index so far. Its size is that of the part of the file that it has seen. It blocks.
    pub fn index(&self) -> Result<VideoIndex> {
        let mut index =
            self.outline.clone().ok_or_else(|| Error::NotPlayable("it has no index".to_owned()))?;
        for Replayed { track, unstamped, timed_by_gaps } in self.tracks.values() {
            let mut track = track.clone();
            if index.container.is_transport() {
                transport::finalize_times(&mut track.samples, unstamped, *timed_by_gaps);
            }
            index.tracks.push(track);
        }
        normalize(index).map_err(|cause| Error::NotPlayable(format!("its index is of no use: {cause}")))
    }
}

fn damaged() -> Error {
    Error::NotPlayable("its journal is damaged or passes the limits of an index".to_owned())
}
