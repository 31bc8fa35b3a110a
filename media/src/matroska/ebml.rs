//! EBML, the tagged format that Matroska is written in, and the identifiers that we use.

use crate::cursor::Cursor;

pub(super) const EBML: u32 = 0x1a45_dfa3;
pub(super) const DOC_TYPE: u32 = 0x4282;
pub(super) const DOC_TYPE_VERSION: u32 = 0x4287;
pub(super) const DOC_TYPE_READ_VERSION: u32 = 0x4285;
pub(super) const VOID: u32 = 0xec;
pub(super) const SEGMENT: u32 = 0x1853_8067;
pub(super) const INFO: u32 = 0x1549_a966;
pub(super) const TIMESTAMP_SCALE: u32 = 0x2a_d7b1;
pub(super) const MUXING_APP: u32 = 0x4d80;
pub(super) const WRITING_APP: u32 = 0x5741;
pub(super) const TRACKS: u32 = 0x1654_ae6b;
pub(super) const TRACK_ENTRY: u32 = 0xae;
pub(super) const TRACK_NUMBER: u32 = 0xd7;
pub(super) const TRACK_TYPE: u32 = 0x83;
pub(super) const FLAG_DEFAULT: u32 = 0x88;
pub(super) const DEFAULT_DURATION: u32 = 0x23_e383;
pub(super) const NAME: u32 = 0x536e;
pub(super) const LANGUAGE: u32 = 0x22_b59c;
pub(super) const LANGUAGE_BCP47: u32 = 0x22_b59d;
pub(super) const CODEC_ID: u32 = 0x86;
pub(super) const CODEC_PRIVATE: u32 = 0x63a2;
pub(super) const CODEC_DELAY: u32 = 0x56aa;
pub(super) const VIDEO: u32 = 0xe0;
pub(super) const PIXEL_WIDTH: u32 = 0xb0;
pub(super) const PIXEL_HEIGHT: u32 = 0xba;
pub(super) const AUDIO: u32 = 0xe1;
pub(super) const SAMPLING_FREQUENCY: u32 = 0xb5;
pub(super) const CHANNELS: u32 = 0x9f;
pub(super) const CONTENT_ENCODINGS: u32 = 0x6d80;
pub(super) const CONTENT_ENCODING: u32 = 0x6240;
pub(super) const CONTENT_COMPRESSION: u32 = 0x5034;
pub(super) const COMPRESSION_ALGORITHM: u32 = 0x4254;
pub(super) const COMPRESSION_SETTINGS: u32 = 0x4255;
pub(super) const CLUSTER: u32 = 0x1f43_b675;
pub(super) const TIMESTAMP: u32 = 0xe7;
pub(super) const SIMPLE_BLOCK: u32 = 0xa3;
pub(super) const BLOCK_GROUP: u32 = 0xa0;
pub(super) const BLOCK: u32 = 0xa1;
pub(super) const BLOCK_DURATION: u32 = 0x9b;
pub(super) const REFERENCE_BLOCK: u32 = 0xfb;

/// A variable-length integer without its length marker, and the number of bits that it has room for.
pub(super) fn vint(cursor: &mut Cursor) -> Option<(u64, u32)> {
    let length = cursor.0.first().filter(|first| **first != 0)?.leading_zeros() + 1;
    Some((unsigned(cursor.take(length as usize)?) & ((1 << (7 * length)) - 1), 7 * length))
}

pub(super) fn unsigned(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

pub(super) fn float(bytes: &[u8]) -> Option<f64> {
    match bytes.len() {
        4 => Cursor(bytes).u32().map(|bits| f32::from_bits(bits).into()),
        _ => Cursor(bytes).u64().map(f64::from_bits),
    }
}

/// The header of an element.
pub(super) struct ElementHeader {
    pub(super) id: u32,
    /// The length of the header.
    pub(super) length: u64,
    /// The length of the body, unless the writer did not know it.
    pub(super) size: Option<u64>,
}

impl ElementHeader {
    /// The longest header.
    pub(super) const MAX: usize = 12;

    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let mut cursor = Cursor(bytes);
        let (id, id_bits) = vint(&mut cursor)?;
        let (size, size_bits) = vint(&mut cursor)?;
        Some(Self {
            id: u32::try_from(id | 1 << id_bits).ok()?,
            length: u64::from((id_bits + size_bits) / 7),
            size: (size != (1 << size_bits) - 1).then_some(size),
        })
    }
}

/// The identifier and body of each element in `bytes`, up to the first that does not fit.
pub(super) fn children(bytes: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    let mut cursor = Cursor(bytes);
    std::iter::from_fn(move || {
        let header = ElementHeader::parse(cursor.0)?;
        Some((header.id, cursor.skip(header.length as usize)?.take(header.size?.try_into().ok()?)?))
    })
}

/// The body of the first element at `path` below `bytes`.
pub(super) fn find<'a>(bytes: &'a [u8], path: &[u32]) -> Option<&'a [u8]> {
    path.iter()
        .try_fold(bytes, |parent, wanted| children(parent).find(|(id, _)| id == wanted).map(|(_, body)| body))
}

/// `value` as the shortest variable-length integer.
pub(super) fn write_vint(value: u64) -> Vec<u8> {
    // All ones would mean "unknown".
    let length = (1..8).find(|length| value < (1 << (7 * length)) - 1).unwrap_or(8);
    (value | 1 << (7 * length)).to_be_bytes()[8 - length..].to_vec()
}

/// The header of an element whose body has `size` bytes.
pub(super) fn header(id: u32, size: u64) -> Vec<u8> {
    [&id.to_be_bytes()[id.leading_zeros() as usize / 8..], &write_vint(size)].concat()
}

/// An element that holds `parts`.
pub(super) fn element(id: u32, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [header(id, body.len() as u64), body].concat()
}
