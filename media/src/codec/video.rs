//! Headers of coded video: where pictures begin, which are key frames, and how large they are.

use cadmus_protocol::index::{Codec, Track, TrackKind};

use crate::cursor::Bits;

/// A NAL unit of H.264 or HEVC, or what follows a start code in MPEG-2 video.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NalUnit {
    /// It starts a new access unit if a slice has come before it.
    pub(crate) opens: bool,
    /// It is part of a picture's data.
    pub(crate) slice: bool,
    /// It marks its picture as one at which decoding can start.
    pub(crate) key: bool,
    /// It is a sequence header, which [`describe`] can read.
    pub(crate) sequence: bool,
}

impl NalUnit {
    /// Classifies the unit that begins `bytes`.
    pub(crate) fn parse(codec: &Codec, bytes: &[u8]) -> Self {
        let [first, second, third, ..] = *bytes else { return Self::default() };
        match codec {
            Codec::H264 => {
                let kind = first & 0x1f;
                let slice = matches!(first & 0x1f, 1 | 2 | 5);
                let key = kind == 5 || kind == 6 && has_recovery_point(&bytes[1..]);
                Self {
                    opens: matches!(kind, 6..=9) || slice && second >= 0x80,
                    slice,
                    key,
                    sequence: kind == 7,
                }
            }
            Codec::Hevc if first & 1 == 0 && second >> 3 == 0 => {
                let kind = first >> 1 & 0x3f;
                let opens = matches!(kind, 32..=35 | 39) || kind < 32 && third >= 0x80;
                Self { opens, slice: kind < 32, key: matches!(kind, 16..=23), sequence: kind == 33 }
            }
            Codec::Mpeg2Video => Self {
                opens: matches!(first, 0x00 | 0xb3 | 0xb8),
                slice: matches!(first, 0x01..=0xaf),
                key: first == 0 && third >> 3 & 7 == 1,
                sequence: first == 0xb3,
            },
            _ => Self::default(),
        }
    }
}

/// Whether an H.264 SEI unit has a recovery point, which marks the start of an open GOP.
fn has_recovery_point(messages: &[u8]) -> bool {
    let messages = unescape(messages);
    let mut rest = &messages[..];
    while let [kind @ 0..=0x7f, size @ 0..=0xfe, after @ ..] = rest {
        if *kind == 6 {
            return true;
        }
        rest = after.get(usize::from(*size)..).unwrap_or_default();
    }
    false
}

/// The NAL unit at the start of `bytes`, with emulation prevention bytes removed.
pub(super) fn unescape(bytes: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(bytes.len());
    let mut zeros = 0;
    for &byte in bytes {
        match (zeros, byte) {
            (2.., 1) => break,
            (2.., 3) => {}
            _ => plain.push(byte),
        }
        zeros = if byte == 0 { zeros + 1 } else { 0 };
    }
    plain
}

/// Fills in a track's picture size and the head of its configuration from a sequence header.
pub(crate) fn describe(track: &mut Track, unit: &[u8]) -> Option<()> {
    let plain = unescape(unit);
    let (profile, size) = match track.codec {
        Codec::H264 => (plain.get(1..4)?, H264Sequence::parse(&plain).map(|sequence| sequence.size)),
        Codec::Hevc => (plain.get(3..15)?, hevc_size(&plain)),
        _ => (&[][..], Bits::new(unit).skip(8).take(24).map(|size| (size >> 12, size & 0xfff))),
    };
    track.config = [&[1], profile].concat();
    let (width, height) = size?;
    track.kind = TrackKind::Video { width: width.try_into().ok()?, height: height.try_into().ok()? };
    Some(())
}

/// The body of the `vpcC` box for a VP9 stream with `pixels` in each picture, from one of its key frames.
pub(crate) fn vp9_config(key_frame: &[u8], pixels: u32) -> Option<Vec<u8>> {
    // The stream does not state its level; this is the lowest that holds such pictures.
    const LEVELS: [(u32, u8); 6] =
        [(122_880, 20), (552_960, 30), (983_040, 31), (2_228_224, 40), (8_912_896, 50), (u32::MAX, 60)];
    const UNSPECIFIED: u8 = 2;
    let mut bits = Bits::new(key_frame);
    let profile = bits.skip(2).take(1)? | bits.take(1)? << 1;
    bits.skip(if profile == 3 { 5 } else { 4 }).take(24).filter(|sync| *sync == 0x49_8342)?;
    let depth = if profile >= 2 { 10 + 2 * bits.take(1)? } else { 8 };
    let is_rgb = bits.take(3)? == 7;
    let full_range = is_rgb || bits.flag()?;
    let chroma = match (profile % 2, is_rgb) {
        (0, _) => 1,
        (_, false) if bits.flag()? => 2,
        _ => 3,
    };
    let (_, level) = LEVELS.into_iter().find(|(most, _)| pixels <= *most)?;
    let format = (depth << 4 | chroma << 1) as u8 | u8::from(full_range);
    Some(vec![1, 0, 0, 0, profile as u8, level, format, UNSPECIFIED, UNSPECIFIED, UNSPECIFIED, 0, 0])
}

/// What is needed of an H.264 sequence parameter set.
#[derive(Clone, Copy, Debug)]
pub(super) struct H264Sequence {
    pub(super) id: u32,
    /// `separate_colour_plane_flag`: each colour plane has its own slices.
    pub(super) has_planes: bool,
    pub(super) has_fields: bool,
    pub(super) frame_number_bits: u32,
    /// The bits of picture order count in a slice header, or `None` if it is coded as deltas.
    pub(super) order_bits: Option<u32>,
    size: (u32, u32),
}

impl H264Sequence {
    pub(super) fn parse(unit: &[u8]) -> Option<Self> {
        let mut bits = Bits::new(unit);
        let profile = bits.skip(8).take(8)?;
        let id = bits.skip(16).golomb()?;
        let mut chroma = 1;
        let mut has_planes = false;
        if !matches!(profile, 66 | 77 | 88) {
            chroma = bits.golomb()?;
            has_planes = chroma == 3 && bits.flag()?;
            bits.golomb()?;
            bits.golomb()?;
            if bits.skip(1).flag()? {
                for list in 0..if chroma == 3 { 12 } else { 8 } {
                    skip_scaling_list(&mut bits, if list < 6 { 16 } else { 64 })?;
                }
            }
        }
        let length = |bits: &mut Bits| bits.golomb().filter(|extra| *extra <= 12).map(|extra| extra + 4);
        let frame_number_bits = length(&mut bits)?;
        let order_bits = match bits.golomb()? {
            0 => Some(length(&mut bits)?),
            1 => {
                bits.skip(1).golomb()?;
                bits.golomb()?;
                for _ in 0..bits.golomb()? {
                    bits.golomb()?;
                }
                None
            }
            _ => Some(0),
        };
        // The number of reference frames.
        bits.golomb()?;
        let columns = bits.skip(1).golomb()? + 1;
        let rows = bits.golomb()? + 1;
        let fields = if bits.flag()? { 1 } else { 2 };
        bits.skip(fields as usize);
        let size = crop(&mut bits, columns.checked_mul(16)?, rows.checked_mul(16 * fields)?, chroma, fields)?;
        Some(Self { id, has_planes, has_fields: fields == 2, frame_number_bits, order_bits, size })
    }
}

fn skip_scaling_list(bits: &mut Bits, length: usize) -> Option<()> {
    if bits.flag()? {
        let mut scale = 8u8;
        for _ in 0..length {
            let code = bits.golomb()?;
            let step = code.div_ceil(2) as u8;
            scale = if code % 2 == 1 { scale.wrapping_add(step) } else { scale.wrapping_sub(step) };
            if scale == 0 {
                break;
            }
        }
    }
    Some(())
}

fn hevc_size(unit: &[u8]) -> Option<(u32, u32)> {
    let mut bits = Bits::new(unit);
    let sub_layers = bits.skip(20).take(3)?;
    bits.skip(97);
    if sub_layers > 0 {
        let present = bits.take(16)?;
        bits.skip((88 * (present & 0xaaaa).count_ones() + 8 * (present & 0x5555).count_ones()) as usize);
    }
    bits.golomb()?;
    let chroma = bits.golomb()?;
    let (width, height) = (bits.skip(usize::from(chroma == 3)).golomb()?, bits.golomb()?);
    crop(&mut bits, width, height, chroma, 1)
}

/// Applies the optional cropping window, which is counted in chroma samples.
fn crop(bits: &mut Bits, width: u32, height: u32, chroma: u32, fields: u32) -> Option<(u32, u32)> {
    if !bits.flag()? {
        return Some((width, height));
    }
    let mut margins = |unit: u32| bits.golomb()?.checked_add(bits.golomb()?)?.checked_mul(unit);
    let across = margins(if matches!(chroma, 1 | 2) { 2 } else { 1 })?;
    let down = margins(if chroma == 1 { 2 * fields } else { fields })?;
    Some((width.checked_sub(across)?, height.checked_sub(down)?))
}
