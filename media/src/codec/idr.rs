//! Rewrites the key frame of an open GOP as one that resets the decoder: IDR in H.264, BLA in HEVC.
//!
//! An open GOP's key frame decodes by itself, but its frame number and picture order count continue from earlier
//! frames. A decoder that is given only key frames would therefore reorder or drop it. Only headers are changed.

use std::collections::BTreeMap;

use cadmus_protocol::index::{Codec, Track};

use super::video::{H264Sequence, unescape};
use crate::cursor::{Bits, Cursor};

/// How the NAL units of a frame are delimited.
#[derive(Clone, Copy, Debug)]
enum Framing {
    StartCodes,
    /// Each has a length prefix of this many bytes.
    Lengths(usize),
}

/// The fields of an H.264 PPS that are needed to parse a slice header.
#[derive(Clone, Copy, Debug)]
struct PictureParameterSet {
    sequence: u32,
    has_bottom_order: bool,
    has_filter_control: bool,
}

/// Rewrites the key frames of one H.264 or HEVC track.
#[derive(Clone, Debug)]
pub(crate) struct IdrRewriter {
    is_hevc: bool,
    framing: Framing,
    sequences: BTreeMap<u32, H264Sequence>,
    /// `None` for a PPS whose slices cannot be rewritten.
    pictures: BTreeMap<u32, Option<PictureParameterSet>>,
    /// Alternates, because consecutive IDR pictures must differ in `idr_pic_id`.
    is_odd: bool,
}

impl IdrRewriter {
    /// `None` for a track whose frames are left as they are.
    pub(crate) fn new(track: &Track, has_start_codes: bool) -> Option<Self> {
        let (is_hevc, length_field) = match track.codec {
            Codec::H264 if track.stripped.is_empty() => (false, 4),
            Codec::Hevc if track.stripped.is_empty() => (true, 21),
            _ => return None,
        };
        let framing = match has_start_codes {
            true => Framing::StartCodes,
            false => Framing::Lengths(usize::from(track.config.get(length_field)? & 3) + 1),
        };
        let mut idr_rewriter =
            Self { is_hevc, framing, sequences: BTreeMap::new(), pictures: BTreeMap::new(), is_odd: false };
        if !is_hevc {
            idr_rewriter.read_config(&track.config);
        }
        Some(idr_rewriter)
    }

    /// The rewritten frame, or `None` if any part of it cannot be parsed.
    pub(crate) fn rewrite(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        self.is_odd = !self.is_odd;
        let mut output = Vec::with_capacity(frame.len() + 16);
        for unit in self.framing.split(frame)? {
            let unit = if self.is_hevc { hevc_unit(unit) } else { self.h264_unit(unit)? };
            match self.framing {
                Framing::StartCodes => output.extend([0, 0, 0, 1]),
                Framing::Lengths(bytes) if unit.len() as u64 >> (8 * bytes) > 0 => return None,
                Framing::Lengths(bytes) => output.extend(&(unit.len() as u32).to_be_bytes()[4 - bytes..]),
            }
            output.extend(unit);
        }
        Some(output)
    }

    /// Takes the parameter sets of an `avcC` record.
    fn read_config(&mut self, config: &[u8]) -> Option<()> {
        let mut record = Cursor(config.get(5..)?);
        for mask in [0x1f, 0xff] {
            for _ in 0..record.u8()? & mask {
                let length = record.u16()?;
                self.h264_unit(record.take(length.into())?);
            }
        }
        Some(())
    }

    fn h264_unit(&mut self, unit: &[u8]) -> Option<Vec<u8>> {
        match unit.first()? & 0x1f {
            1 => return self.idr_slice(&unescape(unit)),
            7 => self.sequences.extend(
                H264Sequence::parse(&unescape(unit)).filter(|set| set.id < 32).map(|set| (set.id, set)),
            ),
            8 => {
                let plain = unescape(unit);
                let mut bits = Bits::new(&plain);
                let id = bits.skip(8).golomb().filter(|id| *id < 256)?;
                self.pictures.insert(id, PictureParameterSet::parse(&mut bits));
            }
            _ => {}
        }
        Some(unit.to_vec())
    }

    /// Rewrites an I slice as an IDR slice, with frame number and picture order count zero.
    fn idr_slice(&self, plain: &[u8]) -> Option<Vec<u8>> {
        const IDR_UNIT: u8 = 0x65;
        const INTRA: u32 = 2;
        let mut bits = Bits::new(plain);
        let mut header = Vec::new();
        let is_reference = bits.take(8)? & 0x60 != 0;
        let picture = copy(&mut bits, &mut header, |bits| {
            bits.golomb()?;
            bits.golomb().filter(|kind| kind % 5 == INTRA)?;
            *self.pictures.get(&bits.golomb()?)?
        })?;
        let sequence = self.sequences.get(&picture.sequence).filter(|set| !set.has_planes)?;
        let zeros = |count: u32| std::iter::repeat_n(false, count as usize);
        bits.take(sequence.frame_number_bits)?;
        header.extend(zeros(sequence.frame_number_bits));
        if sequence.has_fields {
            // Field pictures are not rewritten: the second field may refer to the first by its frame number.
            copy(&mut bits, &mut header, |bits| bits.flag().filter(|is_field| !is_field))?;
        }
        header.extend([false, true, self.is_odd]);
        let order_bits = sequence.order_bits?;
        bits.take(order_bits)?;
        header.extend(zeros(order_bits));
        if order_bits > 0 && picture.has_bottom_order {
            copy(&mut bits, &mut header, Bits::golomb)?;
        }
        if is_reference && bits.flag()? {
            while let operation @ 1.. = bits.golomb()? {
                for _ in 0..*[0, 1, 1, 2, 1, 0, 1].get(operation as usize)? {
                    bits.golomb()?;
                }
            }
        }
        // Clear `no_output_of_prior_pics_flag` and `long_term_reference_flag`.
        header.extend(zeros(2));
        copy(&mut bits, &mut header, |bits| {
            bits.golomb()?;
            if picture.has_filter_control && bits.golomb()? != 1 {
                bits.golomb()?;
                bits.golomb()?;
            }
            Some(())
        })?;
        header.resize(header.len().next_multiple_of(8), true);
        let header = header.chunks(8).map(|byte| byte.iter().fold(0, |byte, bit| byte << 1 | u8::from(*bit)));
        let data = plain.get(bits.position().div_ceil(8)..)?;
        Some(escape([IDR_UNIT].into_iter().chain(header).chain(data.iter().copied())))
    }
}

impl PictureParameterSet {
    /// Parses a PPS from after its id. It must use CABAC, since only then is slice data byte-aligned.
    fn parse(bits: &mut Bits) -> Option<Self> {
        let sequence = bits.golomb()?;
        let is_cabac = bits.flag()?;
        let has_bottom_order = bits.flag()?;
        let has_slice_groups = bits.golomb()? > 0;
        bits.golomb()?;
        bits.golomb()?;
        bits.skip(3).golomb()?;
        bits.golomb()?;
        bits.golomb()?;
        let has_filter_control = bits.flag()?;
        let has_redundant_slices = bits.skip(1).flag()?;
        (is_cabac && !has_slice_groups && !has_redundant_slices).then_some(Self {
            sequence,
            has_bottom_order,
            has_filter_control,
        })
    }
}

impl Framing {
    fn split(self, frame: &[u8]) -> Option<Vec<&[u8]>> {
        let mut units = Vec::new();
        match self {
            Self::Lengths(bytes) => {
                let mut rest = Cursor(frame);
                while !rest.0.is_empty() {
                    let length =
                        rest.take(bytes)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
                    units.push(rest.take(length)?);
                }
            }
            Self::StartCodes => {
                let codes: Vec<usize> =
                    (0..frame.len()).filter(|at| frame[*at..].starts_with(&[0, 0, 1])).collect();
                for (code, end) in codes.iter().zip(codes.iter().skip(1).chain([&frame.len()])) {
                    let unit = &frame[code + 3..*end];
                    units.extend(unit.iter().rposition(|byte| *byte != 0).map(|last| &unit[..=last]));
                }
            }
        }
        Some(units)
    }
}

/// The NAL unit, with a CRA picture relabelled as BLA with no leading pictures.
fn hevc_unit(unit: &[u8]) -> Vec<u8> {
    const CLEAN_RANDOM_ACCESS: u8 = 21;
    const BROKEN_LINK: u8 = 18;
    let mut unit = unit.to_vec();
    if let Some(first) = unit.first_mut().filter(|first| **first >> 1 == CLEAN_RANDOM_ACCESS) {
        *first = BROKEN_LINK << 1 | *first & 1;
    }
    unit
}

/// Runs `read`, and adds the bits that it took to `output`.
fn copy<'a, T>(
    bits: &mut Bits<'a>,
    output: &mut Vec<bool>,
    read: impl FnOnce(&mut Bits<'a>) -> Option<T>,
) -> Option<T> {
    let mut from = bits.clone();
    let value = read(bits)?;
    output.extend((from.position()..bits.position()).map_while(|_| from.flag()));
    Some(value)
}

/// Inserts emulation prevention bytes.
fn escape(plain: impl Iterator<Item = u8>) -> Vec<u8> {
    let mut unit = Vec::new();
    for byte in plain {
        if byte <= 3 && unit.ends_with(&[0, 0]) {
            unit.push(3);
        }
        unit.push(byte);
    }
    unit.extend(unit.ends_with(&[0]).then_some(3));
    unit
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::*;

    #[test]
    fn a_damaged_frame_or_record_never_panics() {
        let clip = crate::sample_clip();
        let track =
            crate::inspect(&mut Cursor::new(clip), None).unwrap().index.unwrap().lead().unwrap().clone();
        let frame = &clip[track.samples[1].offset as usize..][..track.samples[1].size as usize];
        let mut understood = 0;
        for (place, value) in (0..32).flat_map(|place| (0..=255).map(move |value| (place, value))) {
            let mut frame = frame.to_vec();
            let mut config = track.config.clone();
            frame.iter_mut().skip(place).take(1).for_each(|byte| *byte = value);
            config.iter_mut().skip(place + 8).take(usize::from(value % 2)).for_each(|byte| *byte = value);
            let track = Track { config, ..Track::new(1, track.kind, Codec::H264, 1) };
            for has_start_codes in [false, true] {
                understood +=
                    usize::from(IdrRewriter::new(&track, has_start_codes).unwrap().rewrite(&frame).is_some());
            }
        }
        assert!(understood > 0);
    }
}
