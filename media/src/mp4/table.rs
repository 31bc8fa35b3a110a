//! Expands the sample tables of an MP4 track.

use cadmus_protocol::index::{Codec, Sample, Track};

use super::boxes::{FourCc, find};
use super::entry;
use crate::cursor::Cursor;
use crate::source::{IndexError, Result, Source, broken};

/// PCM tracks list every audio frame as a sample. This many are merged into one.
const TICKS_IN_PACKET: u32 = 1024;

/// The samples that the tables in `stbl` list.
pub(super) fn read(source: &mut Source, stbl: &[u8], track: &Track) -> Result<Vec<Sample>> {
    let tables = SampleTables { stbl, track: track.id };
    let sizes = tables.sizes()?;
    if sizes.count == 0 {
        return Ok(Vec::new());
    }
    let times = tables.rows::<2>(b"stts")?;
    let is_raw_sound =
        track.is_audio() && sizes.bits == 0 && times.iter().all(|[_, duration]| *duration == 1);
    let mut samples = if is_raw_sound {
        let stated = (track.codec == Codec::Pcm && sizes.constant == 1).then(|| entry::pcm_frame_size(track));
        tables.packets(source, sizes.count, stated.flatten().unwrap_or(sizes.constant).max(1))?
    } else {
        tables.samples(source, &sizes, &times)?
    };
    if samples.iter().any(|sample| sample.range().end > source.size()) {
        return Err(broken(format!(
            "it is cut short: track {} has samples past the end of the file",
            track.id
        )));
    }
    if !is_raw_sound {
        tables.reorder(&mut samples)?;
    }
    if track.is_video() {
        tables.mark_keys(&mut samples)?;
    }
    Ok(samples)
}

struct SampleTables<'a> {
    stbl: &'a [u8],
    track: u32,
}

struct Sizes<'a> {
    count: u32,
    constant: u32,
    /// The width of each entry, or zero if all samples have the constant size.
    bits: usize,
    entries: &'a [u8],
}

impl Sizes<'_> {
    fn get(&self, number: usize) -> Option<u32> {
        let mut entry = Cursor(self.entries.get(number * self.bits / 8..)?);
        match self.bits {
            0 => Some(self.constant),
            4 => {
                entry.u8().map(|pair| u32::from(if number.is_multiple_of(2) { pair >> 4 } else { pair & 15 }))
            }
            8 => entry.u8().map(u32::from),
            16 => entry.u16().map(u32::from),
            _ => entry.u32(),
        }
    }
}

/// Each value of a table of (count, value) rows, as often as its count says.
fn expand(rows: &[[u32; 2]]) -> impl Iterator<Item = u32> {
    rows.iter().flat_map(|[count, value]| std::iter::repeat_n(*value, *count as usize))
}

impl<'a> SampleTables<'a> {
    fn fault(&self, kind: &FourCc, what: &str) -> IndexError {
        broken(format!("the {} table of track {} {what}", kind.escape_ascii(), self.track))
    }

    fn has(&self, kind: &FourCc) -> bool {
        find(self.stbl, &[kind]).is_some()
    }

    fn rows<const N: usize>(&self, kind: &FourCc) -> Result<Vec<[u32; N]>> {
        let mut cursor = Cursor(find(self.stbl, &[kind]).ok_or_else(|| self.fault(kind, "is missing"))?);
        let bytes = cursor.u64().and_then(|head| cursor.take((head as u32 as usize).checked_mul(4 * N)?));
        let (words, _) = bytes.ok_or_else(|| self.fault(kind, "is truncated"))?.as_chunks();
        Ok(words.as_chunks::<N>().0.iter().map(|row| row.map(u32::from_be_bytes)).collect())
    }

    fn sizes(&self) -> Result<Sizes<'a>> {
        let kind = if self.has(b"stz2") { b"stz2" } else { b"stsz" };
        let mut cursor = Cursor(find(self.stbl, &[kind]).ok_or_else(|| self.fault(kind, "is missing"))?);
        let mut read = || {
            let constant = cursor.skip(4)?.u32()?;
            let count = cursor.u32()?;
            let bits = match (kind, constant) {
                (b"stsz", 0) => 32,
                (b"stsz", _) => 0,
                (_, 4 | 8 | 16) => constant as usize,
                _ => return None,
            };
            Some(Sizes { count, constant, bits, entries: cursor.take((count as usize * bits).div_ceil(8))? })
        };
        read().ok_or_else(|| self.fault(kind, "is truncated"))
    }

    /// The offset of each chunk and the number of samples in it, which add up to `total`.
    fn chunks(&self, total: u32) -> Result<Vec<(u64, u32)>> {
        let offsets: Vec<u64> = if self.has(b"co64") {
            self.rows(b"co64")?.iter().map(|[high, low]| u64::from(*high) << 32 | u64::from(*low)).collect()
        } else {
            self.rows(b"stco")?.iter().map(|[offset]| u64::from(*offset)).collect()
        };
        let rows = self.rows::<3>(b"stsc")?;
        let mut rows = rows.iter().peekable();
        let mut in_chunk = 0;
        let mut left = total;
        let mut chunks = Vec::with_capacity(offsets.len());
        for (number, offset) in (1..).zip(offsets) {
            while let Some([_, count, _]) = rows.next_if(|[first, ..]| *first <= number) {
                in_chunk = *count;
            }
            chunks.push((offset, in_chunk.min(left)));
            left -= in_chunk.min(left);
        }
        if left > 0 {
            return Err(self.fault(b"stsc", &format!("places only {} of {total} samples", total - left)));
        }
        Ok(chunks)
    }

    fn samples(&self, source: &mut Source, sizes: &Sizes, times: &[[u32; 2]]) -> Result<Vec<Sample>> {
        let chunks = self.chunks(sizes.count)?;
        source.claim_samples(sizes.count.into())?;
        let mut samples = Vec::with_capacity(sizes.count as usize);
        let mut durations = expand(times);
        let mut time = 0;
        for (mut offset, count) in chunks {
            for _ in 0..count {
                let size = sizes.get(samples.len()).ok_or_else(|| self.fault(b"stsz", "is truncated"))?;
                let duration = durations.next().ok_or_else(|| {
                    self.fault(b"stts", &format!("times only {} of {} samples", samples.len(), sizes.count))
                })?;
                // Some muxers write a small negative duration, which as an unsigned number would be years.
                let duration = if duration > i32::MAX as u32 { 1 } else { duration };
                samples.push(Sample::whole(offset, size, time, duration));
                offset = offset.saturating_add(size.into());
                time += i64::from(duration);
            }
        }
        Ok(samples)
    }

    fn packets(&self, source: &mut Source, ticks: u32, tick_size: u32) -> Result<Vec<Sample>> {
        let mut samples = Vec::new();
        let mut time = 0;
        for (mut offset, count) in self.chunks(ticks)? {
            source.claim_samples(count.div_ceil(TICKS_IN_PACKET).into())?;
            for done in (0..count).step_by(TICKS_IN_PACKET as usize) {
                let duration = TICKS_IN_PACKET.min(count - done);
                let size = duration.saturating_mul(tick_size);
                samples.push(Sample::whole(offset, size, time, duration));
                offset = offset.saturating_add(size.into());
                time += i64::from(duration);
            }
        }
        Ok(samples)
    }

    fn reorder(&self, samples: &mut [Sample]) -> Result<()> {
        if self.has(b"ctts") {
            // Muxers write negative offsets into both versions of the table.
            for (sample, offset) in samples.iter_mut().zip(expand(&self.rows(b"ctts")?)) {
                sample.presentation += i64::from(offset as i32);
            }
        }
        Ok(())
    }

    fn mark_keys(&self, samples: &mut [Sample]) -> Result<()> {
        if !self.has(b"stss") {
            return Ok(());
        }
        for sample in samples.iter_mut() {
            sample.key = false;
        }
        // QuickTime lists the key frames of open GOPs in `stps`.
        for kind in [b"stss", b"stps"].into_iter().filter(|kind| self.has(kind)) {
            for [number] in self.rows(kind)? {
                let sample = samples.get_mut((number as usize).saturating_sub(1));
                sample.ok_or_else(|| self.fault(kind, "names a sample that does not exist"))?.key = true;
            }
        }
        Ok(())
    }
}
