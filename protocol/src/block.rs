//! Blocks: the unit in which objects are striped, checked and sent.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{BitRate, BlockNo, ByteSize, CycleLength, Error, RateProfile};

/// An object's striping unit: the size of all its blocks but the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "ByteSize", into = "ByteSize")]
pub struct BlockSize(u32);

impl BlockSize {
    /// Every block size is a multiple of this, as direct I/O needs.
    pub const ALIGNMENT: u32 = 4096;
    /// The largest size. One block is never interrupted, so a larger one would hold up a slow disk or link.
    pub const MAX: Self = Self(2 << 20);
    /// The size for files that are not played, up to 1 GiB.
    pub const PLAIN: Self = Self(256 << 10);
    /// The size for video indexes, whose first block is read before a stream can start.
    pub const INDEX: Self = Self(64 << 10);
    const SMALLEST_CHOSEN: u64 = 16 << 10;

    /// The striping unit of a constant-rate stream: what it plays in one cycle.
    pub fn for_constant_rate(rate: BitRate, cycle: CycleLength) -> Self {
        Self::nearest_above(rate.size_in(cycle.get()))
    }

    /// The striping unit of a variable-rate title: its mean for a cycle, scaled up the burstier it is.
    ///
    /// Smoothing then reads one block or none in nearly every cycle.
    pub fn for_profile(profile: RateProfile, cycle: CycleLength) -> Self {
        let scale = match profile.peak.0 as f64 / profile.mean.0.max(1) as f64 {
            burstiness if burstiness <= 2.8 => (burstiness * 2.0 / 3.0).clamp(1.05, 1.2),
            burstiness if burstiness <= 4.0 => 1.4,
            _ => 1.6,
        };
        Self::nearest_above(ByteSize((profile.mean.size_in(cycle.get()).0 as f64 * scale) as u64))
    }

    /// The striping unit of a file that is not played, or nothing if it is too large for any.
    ///
    /// Small blocks suit reading and writing at an offset. Larger ones move a large file a quarter faster.
    pub fn for_plain_file(size: ByteSize) -> Option<Self> {
        let least = if size > ByteSize::mib(1024) { Self(1 << 20) } else { Self::PLAIN };
        [least, Self::MAX].into_iter().find(|unit| unit.count(size) <= BlockNo::LIMIT)
    }

    fn nearest_above(size: ByteSize) -> Self {
        let clamped = size.0.clamp(Self::SMALLEST_CHOSEN, Self::MAX.0.into()) as u32;
        Self(clamped.next_multiple_of(Self::ALIGNMENT))
    }

    /// The size in bytes.
    pub const fn get(self) -> u32 {
        self.0
    }

    /// The size as a quantity.
    pub fn size(self) -> ByteSize {
        ByteSize(self.0.into())
    }

    /// The number of blocks in an object of `size`.
    pub fn count(self, size: ByteSize) -> u32 {
        u32::try_from(size.0.div_ceil(self.0.into())).unwrap_or(u32::MAX)
    }

    /// The block that holds the byte at `offset`.
    pub fn block_at(self, offset: u64) -> BlockNo {
        BlockNo(u32::try_from(offset / u64::from(self.0)).unwrap_or(u32::MAX))
    }

    /// The bytes of an object of `size` that `block` holds. Past the end they are none.
    pub fn span(self, block: BlockNo, size: ByteSize) -> Range<u64> {
        let start = u64::from(block.0) * u64::from(self.0);
        start.min(size.0)..(start + u64::from(self.0)).min(size.0)
    }
}

impl TryFrom<ByteSize> for BlockSize {
    type Error = Error;

    fn try_from(size: ByteSize) -> Result<Self, Error> {
        match u32::try_from(size.0) {
            Ok(bytes) if bytes > 0 && bytes <= Self::MAX.0 && bytes % Self::ALIGNMENT == 0 => Ok(Self(bytes)),
            _ => Err(Error::Invalid(format!(
                "a block is a multiple of 4 KiB up to {}, not {} bytes",
                Self::MAX.size(),
                size.0
            ))),
        }
    }
}

impl From<BlockSize> for ByteSize {
    fn from(size: BlockSize) -> Self {
        size.size()
    }
}

/// The CRC-32C of a block, made by its writer and checked by each reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Checksum(pub u32);

impl Checksum {
    /// The checksum of `data`.
    pub fn of(data: &[u8]) -> Self {
        Self(crc_fast::crc32_iscsi(data))
    }
}

/// One block with its bytes, which travel beside the message and are never serialised.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Block {
    /// Its position in the object.
    pub number: BlockNo,
    /// The checksum that its writer made.
    pub checksum: Checksum,
    /// The bytes.
    #[serde(skip)]
    pub data: Bytes,
}

impl Block {
    /// A block of `data`, with a fresh checksum.
    pub fn new(number: BlockNo, data: Bytes) -> Self {
        Self { number, checksum: Checksum::of(&data), data }
    }

    /// Whether the bytes are those that were written.
    pub fn is_intact(&self) -> bool {
        Checksum::of(&self.data) == self.checksum
    }

    /// The length of the bytes.
    pub fn size(&self) -> ByteSize {
        ByteSize(self.data.len() as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checksum_is_the_crc32c_of_rfc_3720() {
        assert_eq!(Checksum::of(&[0; 32]), Checksum(0x8a91_36aa));
        assert_eq!(Checksum::of(&[0xff; 32]), Checksum(0x62a8_ab43));
    }

    #[test]
    fn a_plain_file_has_larger_blocks_past_a_gibibyte_and_none_past_eight_tebibytes() {
        let unit = |size: u64| BlockSize::for_plain_file(ByteSize(size)).map(|unit| unit.get() / 1024);
        assert_eq!([0, 1 << 30, (1 << 30) + 1, 4 << 40].map(unit), [256, 256, 1024, 1024].map(Some));
        assert_eq!([(4 << 40) + 1, 8 << 40, (8 << 40) + 1].map(unit), [Some(2048), Some(2048), None]);
    }

    #[test]
    fn striping_unit_follows_rate_and_burstiness() {
        let second = CycleLength::default();
        assert_eq!(BlockSize::for_constant_rate(BitRate(1_081_344), second).size(), ByteSize::kib(132));
        let unit = |mean_kib: u64, peak_kib: u64| {
            let rate = |kib| BitRate(kib * 8 * 1024);
            BlockSize::for_profile(RateProfile { mean: rate(mean_kib), peak: rate(peak_kib) }, second).get()
                / 1024
        };
        assert_eq!([unit(100, 250), unit(100, 350), unit(100, 500)], [120, 140, 160]);
        assert_eq!([unit(1, 2), unit(9_000, 9_000)], [16, 2048]);
    }
}
