//! The identification header and packet lengths of Opus.

use crate::cursor::Cursor;

/// The rate at which every Opus stream is timed.
pub(crate) const RATE: u32 = 48_000;

/// What an `OpusHead` packet says.
pub(crate) struct OpusHead {
    pub(crate) channels: u16,
    /// The audio samples to drop at the start.
    pub(crate) pre_skip: u16,
    /// The same fields as the body of a `dOps` box, which is big-endian.
    pub(crate) config: Vec<u8>,
}

impl OpusHead {
    pub(crate) fn parse(packet: &[u8]) -> Option<Self> {
        let mut cursor = Cursor(packet.strip_prefix(b"OpusHead")?);
        let channels = cursor.skip(1)?.u8()?;
        let pre_skip = cursor.u16_le()?;
        // The input sample rate is only informative, and Chromium refuses one that differs from the track's.
        let rate = RATE.to_be_bytes();
        let gain = cursor.skip(4)?.u16_le()?.to_be_bytes();
        let config = [&[0, channels][..], &pre_skip.to_be_bytes(), &rate, &gain, cursor.0].concat();
        Some(Self { channels: channels.into(), pre_skip, config })
    }
}

/// The audio samples in a packet, from its first two bytes (RFC 6716, 3.1).
pub(crate) fn packet_length(packet: &[u8]) -> Option<u32> {
    let contents = *packet.first()?;
    let mode = usize::from(contents >> 3);
    let frame = match mode {
        0..12 => [480, 960, 1920, 2880][mode % 4],
        12..16 => [480, 960][mode % 2],
        _ => 120 << (mode % 4),
    };
    let frames = match contents & 3 {
        0 => 1,
        1 | 2 => 2,
        _ => packet.get(1)? & 0x3f,
    };
    Some(frame * u32::from(frames))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mp4_form_is_big_endian_and_states_48_khz() {
        let head = OpusHead::parse(b"OpusHead\x01\x02\x38\x01\x44\xac\0\0\x05\0\0").unwrap();
        assert_eq!(head.config, [0, 2, 0x01, 0x38, 0, 0, 0xbb, 0x80, 0, 5, 0]);
    }
}
