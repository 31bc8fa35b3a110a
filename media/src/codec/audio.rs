//! Headers of the audio frames that mark their own boundaries: MPEG audio, AAC in ADTS, and AC-3.

use cadmus_protocol::index::{Codec, Track, TrackKind};

use crate::cursor::Bits;

/// The sample rates that AAC names by index.
pub(crate) const AAC_RATES: [u32; 13] =
    [96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8_000, 7_350];

const AC3_RATES: [u32; 3] = [48_000, 44_100, 32_000];
const AC3_CHANNELS: [u16; 8] = [2, 1, 2, 3, 3, 4, 4, 5];

/// What the header of one frame says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct AudioFrame {
    pub(crate) codec: Codec,
    /// Its length, with the header.
    pub(crate) size: usize,
    /// The header bytes that MP4 omits, such as the ADTS header.
    pub(crate) wrapper: usize,
    /// Its duration in audio samples. Zero for a dependent frame, which only adds channels to the one before it.
    pub(crate) length: u32,
    pub(crate) sample_rate: u32,
    pub(crate) channels: u16,
    pub(crate) config: Vec<u8>,
}

impl AudioFrame {
    /// Enough bytes to read any header.
    pub(crate) const HEADER: usize = 8;

    /// Reads the header at the start of `bytes`.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let frame = match bytes {
            [0xff, second, ..] if second & 0xf6 == 0xf0 => adts(bytes),
            [0xff, 0xe0..=0xff, ..] => mpeg(bytes),
            [0x0b, 0x77, _, _, _, version, ..] if version >> 3 <= 8 => ac3(bytes),
            [0x0b, 0x77, _, _, _, version, ..] if (11..=16).contains(&(version >> 3)) => enhanced_ac3(bytes),
            _ => None,
        };
        frame.filter(|frame| frame.size > Self::HEADER.max(frame.wrapper))
    }

    /// Whether `next` could be of the same stream.
    pub(crate) fn matches(&self, next: &Self) -> bool {
        let dolby = |frame: &Self| matches!(frame.codec, Codec::Ac3 | Codec::Eac3);
        (self.codec == next.codec || dolby(self) && dolby(next)) && self.sample_rate == next.sample_rate
    }

    /// Sets the track's codec, format and configuration from this frame.
    pub(crate) fn describe(&self, track: &mut Track) {
        track.kind = TrackKind::Audio { sample_rate: self.sample_rate, channels: self.channels };
        track.codec = self.codec.clone();
        track.config = self.config.clone();
    }
}

/// The AudioSpecificConfig of an AAC stream.
pub(crate) fn aac_config(object_type: u32, rate_index: u32, channel_layout: u32) -> Vec<u8> {
    ((object_type << 11 | rate_index << 7 | channel_layout << 3) as u16).to_be_bytes().to_vec()
}

fn adts(bytes: &[u8]) -> Option<AudioFrame> {
    let mut bits = Bits::new(bytes);
    let unprotected = bits.skip(15).flag()?;
    let profile = bits.take(2)?;
    let rate_index = bits.take(4)?;
    let layout = bits.skip(1).take(3)?;
    let size = bits.skip(4).take(13)?;
    let blocks = bits.skip(11).take(2)? + 1;
    Some(AudioFrame {
        codec: Codec::Aac,
        size: size as usize,
        wrapper: if unprotected { 7 } else { 9 },
        length: 1024 * blocks,
        sample_rate: *AAC_RATES.get(rate_index as usize)?,
        channels: if layout == 7 { 8 } else { layout as u16 },
        config: aac_config(profile + 1, rate_index, layout),
    })
}

fn mpeg(bytes: &[u8]) -> Option<AudioFrame> {
    let mut bits = Bits::new(bytes);
    let version = bits.skip(11).take(2)?;
    let layer = 4 - bits.take(2)?;
    let bit_rate_index = bits.skip(1).take(4)?;
    let rate_index = bits.take(2)?;
    let padding = bits.take(1)?;
    let (kilobits, length): ([u32; 14], u32) = match (version, layer) {
        (1, _) | (_, 4) => return None,
        (3, 1) => ([32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448], 384),
        (3, 2) => ([32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384], 1152),
        (3, _) => ([32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320], 1152),
        (_, 1) => ([32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256], 384),
        _ => {
            ([8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160], if layer == 2 { 1152 } else { 576 })
        }
    };
    let sample_rate = [44_100, 48_000, 32_000].get(rate_index as usize)? >> (3 - version).min(2);
    let slot = if layer == 1 { 4 } else { 1 };
    let slots =
        length / 8 / slot * kilobits.get(bit_rate_index.checked_sub(1)? as usize)? * 1000 / sample_rate;
    Some(AudioFrame {
        codec: if layer == 3 { Codec::Mp3 } else { Codec::Mp2 },
        size: ((slots + padding) * slot) as usize,
        wrapper: 0,
        length,
        sample_rate,
        channels: if bits.skip(1).take(2)? == 3 { 1 } else { 2 },
        config: Vec::new(),
    })
}

fn ac3(bytes: &[u8]) -> Option<AudioFrame> {
    const KILOBITS: [u32; 19] =
        [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 576, 640];
    let mut bits = Bits::new(bytes);
    let rate_index = bits.skip(32).take(2)?;
    let size_code = bits.take(6)?;
    let version_and_service = bits.take(8)?;
    let layout = bits.take(3)?;
    let mix_levels = [layout & 1 != 0 && layout != 1, layout & 4 != 0, layout == 2];
    let bass = bits.skip(2 * mix_levels.iter().filter(|present| **present).count()).take(1)?;
    let sample_rate = *AC3_RATES.get(rate_index as usize)?;
    let padding = if sample_rate == 44_100 { size_code & 1 } else { 0 };
    let words = KILOBITS.get(size_code as usize / 2)? * 96_000 / sample_rate + padding;
    let config =
        rate_index << 22 | version_and_service << 14 | layout << 11 | bass << 10 | (size_code / 2) << 5;
    Some(AudioFrame {
        codec: Codec::Ac3,
        size: 2 * words as usize,
        wrapper: 0,
        length: 1536,
        sample_rate,
        channels: AC3_CHANNELS[layout as usize] + bass as u16,
        config: config.to_be_bytes()[1..].to_vec(),
    })
}

fn enhanced_ac3(bytes: &[u8]) -> Option<AudioFrame> {
    let mut bits = Bits::new(bytes);
    let stream_type = bits.skip(16).take(2)?;
    let substream = bits.take(3)?;
    let words = bits.take(11)? + 1;
    let rate_index = bits.take(2)?;
    let blocks_code = bits.take(2)? as usize;
    let layout = bits.take(3)?;
    let bass = bits.take(1)?;
    let version = bits.take(5)?;
    let (sample_rate, blocks) = match AC3_RATES.get(rate_index as usize) {
        Some(rate) => (*rate, [1, 2, 3, 6][blocks_code]),
        None => (AC3_RATES.get(blocks_code)? / 2, 6),
    };
    let kilobits = words * sample_rate / (blocks * 16_000);
    let substream_config = rate_index << 22 | version << 17 | layout << 9 | bass << 8;
    Some(AudioFrame {
        codec: Codec::Eac3,
        size: 2 * words as usize,
        wrapper: 0,
        length: if stream_type == 1 || substream != 0 { 0 } else { 256 * blocks },
        sample_rate,
        channels: AC3_CHANNELS[layout as usize] + bass as u16,
        config: [&((kilobits << 3) as u16).to_be_bytes(), &substream_config.to_be_bytes()[1..]].concat(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frame_lengths_follow_the_standards_tables() {
        let read =
            |bytes: &[u8]| AudioFrame::parse(bytes).map(|f| (f.codec, f.size, f.length, f.sample_rate));
        // 128 kbit/s at 44.1 kHz, with and without the padding byte.
        assert_eq!(read(&[0xff, 0xfb, 0x90, 0]), Some((Codec::Mp3, 417, 1152, 44_100)));
        assert_eq!(read(&[0xff, 0xfb, 0x92, 0]), Some((Codec::Mp3, 418, 1152, 44_100)));
        // A/52 table 5.18: code 21 is 418 words at 44.1 kHz.
        assert_eq!(read(&[0x0b, 0x77, 0, 0, 0x55, 0x40, 0x40, 0]), Some((Codec::Ac3, 836, 1536, 44_100)));
        assert_eq!(read(&[0xff, 0xf1, 0x4c, 0x80, 0x20, 0x1f, 0xfc]), Some((Codec::Aac, 256, 1024, 48_000)));
        assert_eq!(read(&[0xff, 0xfb, 0xf0, 0]), None);
    }
}
