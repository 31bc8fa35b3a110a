//! Native FLAC files.
//!
//! A frame does not state its length. It ends at the next header that has a valid CRC and the next frame number.

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Codec, Container, Sample, Track, TrackKind, VideoIndex};

use crate::cursor::{Bits, Cursor};
use crate::source::{Result, Source, broken};

/// The length of the STREAMINFO block.
const STREAM_INFO_SIZE: usize = 34;
const MAX_HEADER: usize = 16;

/// The fields of the STREAMINFO block.
pub(crate) struct StreamInfo {
    block: u32,
    /// Zero if unknown.
    largest_frame: u32,
    pub(crate) sample_rate: u32,
    pub(crate) channels: u16,
}

impl StreamInfo {
    /// Reads it from the start of a FLAC stream.
    pub(crate) fn parse(stream: &[u8]) -> Option<Self> {
        let mut bits = Bits::new(stream.strip_prefix(b"fLaC")?.get(4..4 + STREAM_INFO_SIZE)?);
        let block = bits.skip(16).take(16)?;
        let largest_frame = bits.skip(24).take(24)?;
        Some(Self { block, largest_frame, sample_rate: bits.take(20)?, channels: bits.take(3)? as u16 + 1 })
    }
}

/// The body of a `dfLa` box, from the start of a FLAC stream. STREAMINFO is its only metadata block.
pub(crate) fn config(stream: &[u8]) -> Option<Vec<u8>> {
    let information = stream.strip_prefix(b"fLaC")?.get(4..4 + STREAM_INFO_SIZE)?;
    Some([&[0, 0, 0, 0, 0x80, 0, 0, STREAM_INFO_SIZE as u8], information].concat())
}

pub(crate) fn index(source: &mut Source, start: u64) -> Result<VideoIndex> {
    let head = source.peek(start, 8 + STREAM_INFO_SIZE)?;
    let (information, config) = StreamInfo::parse(head)
        .zip(config(head))
        .ok_or_else(|| broken("its stream information is truncated"))?;
    let mut offset = start + 4;
    loop {
        let header = Cursor(source.peek(offset, 4)?)
            .u32()
            .ok_or_else(|| broken("the file ends inside its metadata"))?;
        offset += 4 + u64::from(header & 0xff_ffff);
        if header >> 31 == 1 {
            break;
        }
    }
    // Clear the total length and the MD5, which are wrong for a stream that starts in the middle.
    let mut preamble = [b"fLaC", &config[4..]].concat();
    preamble[21] &= 0xf0;
    preamble[22..].fill(0);
    let kind = TrackKind::Audio { sample_rate: information.sample_rate, channels: information.channels };
    let samples = frames(source, offset, &information)?;
    let track = Track { config, samples, ..Track::new(1, kind, Codec::Flac, information.sample_rate) };
    Ok(VideoIndex { preamble, ..VideoIndex::new(Container::Flac, ByteSize(source.size()), vec![track]) })
}

fn frames(source: &mut Source, mut offset: u64, information: &StreamInfo) -> Result<Vec<Sample>> {
    const STEP: usize = 4096;
    let largest = u64::from(if information.largest_frame == 0 { 1 << 20 } else { information.largest_frame });
    let mut samples: Vec<Sample> = Vec::new();
    let close = |last: Option<&mut Sample>, end: u64| {
        if let Some(last) = last {
            last.size = u32::try_from(end - last.offset).unwrap_or(u32::MAX);
            last.span = last.size;
        }
    };
    while offset < source.size() {
        let before = samples.len();
        let bytes = source.peek(offset, STEP + MAX_HEADER)?;
        for at in (0..bytes.len().min(STEP)).filter(|at| bytes[*at] == 0xff) {
            let Some((time, duration)) = frame_header(&bytes[at..], information.block) else { continue };
            let here = offset + at as u64;
            // Past the largest frame size, the next frame is assumed lost, and a slightly later one is accepted.
            let reach =
                |last: &Sample| if here - last.offset > largest { 64 * i64::from(duration) } else { 0 };
            if samples.last().is_none_or(|last| (0..=reach(last)).contains(&(time - last.end()))) {
                close(samples.last_mut(), here);
                samples.push(Sample::whole(here, 0, time, duration));
            }
        }
        source.claim_samples((samples.len() - before) as u64)?;
        offset += STEP as u64;
    }
    let tagged = source.size() > 128 && source.peek(source.size() - 128, 3)? == b"TAG";
    let end = source.size() - if tagged { 128 } else { 0 };
    samples.pop_if(|last| last.offset >= end);
    close(samples.last_mut().filter(|last| last.offset < end), end);
    Ok(samples)
}

/// The first audio sample and the duration of the frame whose header starts `bytes`.
pub(crate) fn frame_header(bytes: &[u8], usual_block: u32) -> Option<(i64, u32)> {
    let mut cursor = Cursor(bytes);
    let [0xff, strategy @ (0xf8 | 0xf9), codes, _, first] = cursor.array()? else { return None };
    // The number has a UTF-8-style variable-length encoding.
    let ones = first.leading_ones() as usize;
    let rest = cursor.take(ones.saturating_sub(1)).filter(|_| ones != 1 && ones != 8)?;
    let number = rest
        .iter()
        .fold(i64::from(first & (0x7f >> ones)), |number, byte| number << 6 | i64::from(byte & 0x3f));
    let length = match codes >> 4 {
        0 => return None,
        1 => 192,
        code @ 2..=5 => 144 << code,
        6 => u32::from(cursor.u8()?) + 1,
        7 => u32::from(cursor.u16()?) + 1,
        code => 1 << code,
    };
    let rate_bytes = match codes & 0xf {
        12 => 1,
        13 | 14 => 2,
        _ => 0,
    };
    let header = &bytes[..bytes.len() - cursor.skip(rate_bytes + 1)?.0.len()];
    let checksum =
        header.iter().fold(0u8, |crc, byte| (0..8).fold(crc ^ byte, |crc, _| (crc << 1) ^ ((crc >> 7) * 7)));
    (checksum == 0)
        .then_some((if strategy == 0xf8 { number * i64::from(usual_block) } else { number }, length))
}
