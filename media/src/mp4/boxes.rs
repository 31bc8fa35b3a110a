//! Walks and writes ISO base media boxes.
//!
//! Boxes are borrowed and not decoded. An index keeps sample entries byte for byte, and an unknown or malformed box in
//! a track that nobody plays must not fail the file.

use crate::cursor::Cursor;

pub(crate) type FourCc = [u8; 4];

/// The header of a box.
pub(crate) struct BoxHeader {
    pub(crate) kind: FourCc,
    /// The length of the header.
    pub(crate) length: u64,
    /// The length of the whole box.
    pub(crate) size: u64,
}

impl BoxHeader {
    /// Reads the header at the start of `bytes`. `room` is what remains of the parent box from there.
    pub(crate) fn parse(bytes: &[u8], room: u64) -> Option<Self> {
        let mut cursor = Cursor(bytes);
        let size = cursor.u32()?;
        let kind = cursor.array()?;
        let (length, size) = match size {
            0 => (8, room),
            1 => (16, cursor.u64()?),
            _ => (8, size.into()),
        };
        (size >= length).then_some(Self { kind, length, size })
    }
}

/// The kind and body of each box in `bytes`, up to the first that does not fit.
pub(crate) fn children(mut bytes: &[u8]) -> impl Iterator<Item = (FourCc, &[u8])> {
    std::iter::from_fn(move || {
        let header = BoxHeader::parse(bytes, bytes.len() as u64)?;
        let whole = bytes.split_off(..usize::try_from(header.size).ok()?)?;
        Some((header.kind, whole.get(header.length as usize..)?))
    })
}

/// The bodies of the boxes of one kind in `bytes`.
pub(crate) fn all<'a>(bytes: &'a [u8], kind: &FourCc) -> impl Iterator<Item = &'a [u8]> {
    children(bytes).filter(move |(found, _)| found == kind).map(|(_, body)| body)
}

/// The body of the first box at `path` below `bytes`.
pub(crate) fn find<'a>(bytes: &'a [u8], path: &[&FourCc]) -> Option<&'a [u8]> {
    path.iter().try_fold(bytes, |parent, kind| all(parent, kind).next())
}

/// Splits a full box's body into whether its fields are 64 bits wide, its flags, and the rest.
pub(crate) fn full(body: &[u8]) -> Option<(bool, u32, Cursor<'_>)> {
    let mut cursor = Cursor(body);
    let word = cursor.u32()?;
    Some((word >> 24 == 1, word & 0xff_ffff, cursor))
}

/// A box that holds `parts`.
pub(crate) fn boxed(kind: &FourCc, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32 + 8).to_be_bytes()[..], kind, &body].concat()
}

/// `values` as big-endian bytes.
pub(crate) fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}
