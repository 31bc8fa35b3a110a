//! Reads the fragments of a fragmented MP4.

use std::collections::BTreeMap;

use cadmus_protocol::index::{Sample, Track, TrackKind};

use super::boxes::{all, find, full};
use crate::cursor::Cursor;
use crate::source::{IndexError, Result, Source, broken};

/// Sample flags: it is no sync sample, or it depends on others.
pub(super) const NOT_KEY: u32 = 0x0101_0000;

/// What a sample has unless its run says otherwise.
#[derive(Clone, Copy, Default)]
struct Defaults {
    duration: u32,
    size: u32,
    flags: u32,
}

/// The defaults that a movie sets for the fragments of each track.
pub(super) struct Fragments(BTreeMap<u32, Defaults>);

/// The field that `bit` of `flags` announces, or else `default`.
fn optional(cursor: &mut Cursor, flags: u32, bit: u32, default: u32) -> Option<u32> {
    if flags & bit == 0 { Some(default) } else { cursor.u32() }
}

fn damaged() -> IndexError {
    broken("the tables of a fragment (moof) are truncated or inconsistent")
}

impl Fragments {
    pub(super) fn new(moov: &[u8]) -> Self {
        let read = |trex| {
            let mut cursor = Cursor(trex);
            let id = cursor.skip(4)?.u32()?;
            Some((
                id,
                Defaults { duration: cursor.skip(4)?.u32()?, size: cursor.u32()?, flags: cursor.u32()? },
            ))
        };
        Self(all(find(moov, &[b"mvex"]).unwrap_or_default(), b"trex").filter_map(read).collect())
    }

    /// Adds the samples of the `moof` box at `start`. If the file ends before their data does, adds none and returns
    /// false.
    pub(super) fn add(
        &self,
        source: &mut Source,
        moof: &[u8],
        start: u64,
        tracks: &mut [Track],
    ) -> Result<bool> {
        let before: Vec<usize> = tracks.iter().map(|track| track.samples.len()).collect();
        let mut position = start;
        let mut whole = true;
        for traf in all(moof, b"traf") {
            let (id, base, defaults) = self.header(traf, start, position).ok_or_else(damaged)?;
            // A track that is skipped still moves the position of the data.
            let mut skipped = Vec::new();
            let (samples, all_keys) = match tracks.iter_mut().find(|track| track.id == id) {
                Some(Track { samples, kind, .. }) => (samples, !matches!(kind, TrackKind::Video { .. })),
                None => (&mut skipped, true),
            };
            let stated =
                find(traf, &[b"tfdt"]).and_then(full).and_then(|(wide, _, mut time)| time.word(wide));
            let time = match (stated.map(|time| time as i64), samples.last()) {
                (Some(time), last) if last.is_none_or(|last| time >= last.decode) => time,
                (_, last) => last.map_or(0, |last| last.decode.saturating_add(last.duration.into())),
            };
            let mut run = TrackRun { base, position: base, time, defaults, all_keys };
            for trun in all(traf, b"trun") {
                let count = Cursor(trun).skip(4).and_then(Cursor::u32).ok_or_else(damaged)?;
                source.claim_samples(count.into())?;
                run.read(trun, samples).ok_or_else(damaged)?;
                whole &= run.position <= source.size();
            }
            position = run.position;
        }
        if !whole {
            tracks.iter_mut().zip(before).for_each(|(track, count)| track.samples.truncate(count));
        }
        Ok(whole)
    }

    /// The track of a `traf` box, the offset that its runs count from, and its defaults.
    fn header(&self, traf: &[u8], moof_start: u64, data_end: u64) -> Option<(u32, u64, Defaults)> {
        let (_, flags, mut cursor) = full(find(traf, &[b"tfhd"])?)?;
        let id = cursor.u32()?;
        let base = match (flags & 1, flags & 0x2_0000) {
            (0, 0) => data_end,
            (0, _) => moof_start,
            _ => cursor.u64()?,
        };
        optional(&mut cursor, flags, 0x2, 0)?;
        let movie = self.0.get(&id).copied().unwrap_or_default();
        let defaults = Defaults {
            duration: optional(&mut cursor, flags, 0x8, movie.duration)?,
            size: optional(&mut cursor, flags, 0x10, movie.size)?,
            flags: optional(&mut cursor, flags, 0x20, movie.flags)?,
        };
        Some((id, base, defaults))
    }
}

/// Where and when the next sample of a track fragment lies.
struct TrackRun {
    base: u64,
    position: u64,
    time: i64,
    defaults: Defaults,
    all_keys: bool,
}

impl TrackRun {
    fn read(&mut self, trun: &[u8], samples: &mut Vec<Sample>) -> Option<()> {
        let (_, flags, mut cursor) = full(trun)?;
        let count = cursor.u32()?;
        if flags & 1 != 0 {
            self.position = self.base.checked_add_signed((cursor.u32()? as i32).into())?;
        }
        let mut usual_flags = optional(&mut cursor, flags, 0x4, self.defaults.flags)?;
        for _ in 0..count {
            let duration = optional(&mut cursor, flags, 0x100, self.defaults.duration)?;
            let size = optional(&mut cursor, flags, 0x200, self.defaults.size)?;
            let sample_flags = optional(&mut cursor, flags, 0x400, usual_flags)?;
            let delay = optional(&mut cursor, flags, 0x800, 0)? as i32;
            samples.push(Sample {
                presentation: self.time.checked_add(delay.into())?,
                key: self.all_keys || sample_flags & NOT_KEY == 0,
                ..Sample::whole(self.position, size, self.time, duration)
            });
            self.position = self.position.checked_add(size.into())?;
            self.time = self.time.checked_add(duration.into())?;
            usual_flags = self.defaults.flags;
        }
        Some(())
    }
}
