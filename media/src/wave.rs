//! WAV files, which have a constant bitrate.

use cadmus_protocol::ByteSize;
use cadmus_protocol::index::{Codec, Container, Sample, Track, TrackKind, VideoIndex};

use crate::cursor::Cursor;
use crate::source::{Result, Source, broken};

/// WAV has no packets, so the audio is cut into this many for each second.
const PACKETS_IN_SECOND: u32 = 25;
/// The size that a writer states when it does not know it.
const UNKNOWN: [u8; 4] = [0xff; 4];

pub(crate) fn index(source: &mut Source, start: u64) -> Result<VideoIndex> {
    let mut offset = start + 12;
    let mut format = Vec::new();
    let mut long_size = None;
    let stated = loop {
        let mut header = Cursor(source.peek(offset, 24)?);
        let (name, size) =
            header.array::<4>().zip(header.u32_le()).ok_or_else(|| broken("it has no data chunk"))?;
        offset += 8;
        match &name {
            b"data" if size == 0 || size == u32::MAX => break long_size.filter(|size| *size > 0),
            b"data" => break Some(size.into()),
            b"ds64" => long_size = header.skip(8).and_then(Cursor::array).map(u64::from_le_bytes),
            b"fmt " => format = source.load(offset, size.min(1024).into(), "its format chunk")?,
            _ => {}
        }
        offset += u64::from(size).next_multiple_of(2);
    };
    let (mut track, block) =
        describe(&format).ok_or_else(|| broken("its format chunk is missing or damaged"))?;
    let present = source.size() - offset;
    if stated.is_some_and(|size| size > present) {
        source.warn("the file is cut short; it plays as far as it goes");
    }
    let length = stated.unwrap_or(present).min(present);
    let packet = u64::from((track.timescale / PACKETS_IN_SECOND).max(1).next_multiple_of(block));
    source.claim_samples(length.div_ceil(packet))?;
    let sample = |done: u64| {
        let size = packet.min(length - done) as u32;
        Sample::whole(offset + done, size, done as i64, size)
    };
    track.samples = (0..length).step_by(packet as usize).map(sample).collect();

    format.resize(format.len().next_multiple_of(2), 0);
    let format_size = (format.len() as u32).to_le_bytes();
    let preamble = [&b"RIFF"[..], &UNKNOWN, b"WAVEfmt ", &format_size, &format, b"data", &UNKNOWN].concat();
    Ok(VideoIndex { preamble, ..VideoIndex::new(Container::Wave, ByteSize(source.size()), vec![track]) })
}

/// A track whose tick is one byte, and its block alignment in bytes.
fn describe(format: &[u8]) -> Option<(Track, u32)> {
    let mut cursor = Cursor(format);
    let tag = cursor.u16_le()?;
    let channels = cursor.u16_le()?;
    let sample_rate = cursor.u32_le()?;
    let byte_rate = cursor.u32_le()?;
    let block = u32::from(cursor.u16_le()?);
    let (codec, byte_rate) = match tag {
        1 | 3 | 0xfffe => (Codec::Pcm, sample_rate.checked_mul(block)?),
        _ => (Codec::Other(format!("WAV format {tag:#06x}")), byte_rate),
    };
    let track = Track::new(1, TrackKind::Audio { sample_rate, channels }, codec, byte_rate);
    (byte_rate > 0 && block > 0).then_some((track, block))
}
