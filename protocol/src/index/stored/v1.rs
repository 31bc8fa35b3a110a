//! Version 1 of a stored index: the encoded tracks, and then each track's samples.
//!
//! A sample is a byte of flags, its size, and only those other fields that differ from what the sample before
//! it predicts. That comes to about four bytes.

use crate::index::{Sample, VideoIndex};
use crate::{Error, Result, codec};

/// The fields that are predicted. Each has the flag of its own position; the key flag comes after them.
const FIELDS: usize = 5;
const KEY: u8 = 1 << FIELDS;

/// What stands before the first sample.
const ORIGIN: Sample =
    Sample { offset: 0, size: 0, span: 0, decode: 0, presentation: 0, duration: 0, key: false };

/// How far `sample` is from following straight on from `before`.
fn surprises(before: &Sample, sample: &Sample) -> [i64; FIELDS] {
    [
        sample.offset.wrapping_sub(before.range().end) as i64,
        i64::from(sample.span) - i64::from(sample.size),
        sample.decode - before.decode - i64::from(before.duration),
        (sample.presentation - sample.decode) - (before.presentation - before.decode),
        i64::from(sample.duration) - i64::from(before.duration),
    ]
}

/// The inverse of [`surprises`]. Damaged input wraps, and [`VideoIndex::check`] then judges the result.
fn follow(before: &Sample, size: u32, key: bool, surprises: [i64; FIELDS]) -> Sample {
    let [gap, spread, pause, reorder, stretch] = surprises;
    let decode = before.decode.wrapping_add(before.duration.into()).wrapping_add(pause);
    let delay = before.presentation.wrapping_sub(before.decode).wrapping_add(reorder);
    Sample {
        offset: before.range().end.wrapping_add_signed(gap),
        size,
        span: size.wrapping_add(spread as u32),
        decode,
        presentation: decode.wrapping_add(delay),
        duration: before.duration.wrapping_add(stretch as u32),
        key,
    }
}

/// Appends `index` to `out`.
pub(super) fn encode(index: &VideoIndex, mut out: Vec<u8>) -> Result<Vec<u8>> {
    let head = codec::encode(index)?;
    put(&mut out, head.len() as u64);
    out.extend(head);
    for track in &index.tracks {
        put(&mut out, track.samples.len() as u64);
        for (before, sample) in [&ORIGIN].into_iter().chain(&track.samples).zip(&track.samples) {
            let flags = out.len();
            out.push(if sample.key { KEY } else { 0 });
            put(&mut out, sample.size.into());
            for (field, value) in surprises(before, sample).into_iter().enumerate() {
                if value != 0 {
                    out[flags] |= 1 << field;
                    put(&mut out, ((value << 1) ^ (value >> 63)) as u64);
                }
            }
        }
    }
    Ok(out)
}

pub(super) fn decode(mut bytes: &[u8]) -> Result<VideoIndex> {
    let input = &mut bytes;
    let head_length = take(input)? as usize;
    let mut index: VideoIndex = codec::decode(input.split_off(..head_length).ok_or_else(damaged)?)?;
    let mut allowed = VideoIndex::MAX_SAMPLES;
    for track in &mut index.tracks {
        let count = take(input)? as usize;
        allowed = allowed.checked_sub(count).filter(|_| count <= input.len() / 2).ok_or_else(damaged)?;
        track.samples.reserve_exact(count);
        for _ in 0..count {
            let flags = byte(input)?;
            let size = take(input)? as u32;
            let mut surprises = [0; FIELDS];
            for (field, value) in surprises.iter_mut().enumerate() {
                if flags & (1 << field) != 0 {
                    let folded = take(input)?;
                    *value = (folded >> 1) as i64 ^ -((folded & 1) as i64);
                }
            }
            let before = track.samples.last().unwrap_or(&ORIGIN);
            track.samples.push(follow(before, size, flags & KEY != 0, surprises));
        }
    }
    if !input.is_empty() {
        return Err(damaged());
    }
    Ok(index)
}

pub(super) fn damaged() -> Error {
    Error::Malformed("the video index is damaged".to_owned())
}

/// Appends `value` seven bits at a time, low bits first.
fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

fn take(input: &mut &[u8]) -> Result<u64> {
    let mut value = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = byte(input)?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(damaged())
}

fn byte(input: &mut &[u8]) -> Result<u8> {
    input.split_off_first().copied().ok_or_else(damaged)
}
