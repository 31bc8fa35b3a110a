//! The head of a Matroska block, which may lace several frames together.

use std::ops::Range;

use super::ebml::vint;
use crate::cursor::Cursor;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct BlockHeader {
    pub(super) track: u64,
    /// From the cluster's time.
    pub(super) time: i16,
    /// Meaningful in a simple block only.
    pub(super) key: bool,
    /// The offset and size of each frame.
    pub(super) frames: Vec<(u64, u32)>,
}

impl BlockHeader {
    /// Enough for the sizes of any real lace.
    pub(super) const MAX_HEAD: u64 = 16 << 10;

    /// Reads the block that fills `body` of the file and starts with `head`.
    pub(super) fn parse(head: &[u8], body: Range<u64>) -> Option<Self> {
        let mut cursor = Cursor(head);
        let (track, _) = vint(&mut cursor)?;
        let time = cursor.u16()? as i16;
        let flags = cursor.u8()?;
        let lacing = flags >> 1 & 3;
        // The last frame's size is never stated.
        let stated = if lacing == 0 { 0 } else { cursor.u8()? };
        let position = |cursor: &Cursor| body.start + (head.len() - cursor.0.len()) as u64;
        let mut sizes: Vec<u64> = Vec::new();
        for _ in 0..stated {
            sizes.push(match (lacing, sizes.last()) {
                (1, _) => xiph_size(&mut cursor)?,
                (2, _) => (body.end - position(&cursor)) / (u64::from(stated) + 1),
                (_, None) => vint(&mut cursor)?.0,
                (_, Some(last)) => {
                    let (biased, bits) = vint(&mut cursor)?;
                    last.checked_add(biased)?.checked_sub((1 << (bits - 1)) - 1)?
                }
            });
        }
        let mut offset = position(&cursor);
        let mut frames = Vec::with_capacity(sizes.len() + 1);
        for size in sizes {
            frames.push((offset, size.try_into().ok()?));
            offset += size;
        }
        frames.push((offset, body.end.checked_sub(offset)?.try_into().ok()?));
        Some(Self { track, time, key: flags & 0x80 != 0, frames })
    }
}

fn xiph_size(cursor: &mut Cursor) -> Option<u64> {
    let full = cursor.0.iter().take_while(|byte| **byte == 0xff).count();
    Some(full as u64 * 0xff + u64::from(cursor.skip(full)?.u8()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes(flags: u8, lace: &[u8], data: u64) -> Option<Vec<u32>> {
        let head = [&[0x81, 0, 0, flags], lace].concat();
        let block = BlockHeader::parse(&head, 0..head.len() as u64 + data)?;
        assert_eq!(block.frames[0].0, head.len() as u64);
        Some(block.frames.iter().map(|(_, size)| *size).collect())
    }

    #[test]
    fn all_three_lacings_give_their_frames() {
        assert_eq!(sizes(0x02, &[2, 255, 255, 255, 35, 255, 245], 2300).unwrap(), [800, 500, 1000]);
        assert_eq!(sizes(0x06, &[2, 0x43, 0x20, 0x5e, 0xd3], 2300).unwrap(), [800, 500, 1000]);
        assert_eq!(sizes(0x04, &[2], 2400).unwrap(), [800, 800, 800]);
    }

    #[test]
    fn a_lace_longer_than_its_block_is_refused() {
        assert_eq!(sizes(0x02, &[1, 200], 100), None);
    }
}
