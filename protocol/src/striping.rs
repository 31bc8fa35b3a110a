//! The rules by which a title is cut into blocks, and by which the blocks go round a striping group.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{BitRate, BlockNo, BlockSize, CycleLength, Error, RateProfile, Result};

/// The most servers that a file server puts in a striping group, and so the widest row.
pub(crate) const USUAL_GROUP: usize = 8;

/// The order in which blocks go round a striping group.
///
/// Each is a way of laying *rows* of blocks on neighbouring servers, each row a *stride* further on than the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Striping {
    /// Each block on the next server.
    #[default]
    Cyclic,
    /// Each round of the group starts one server further on: the staggered cyclic layout of MARS.
    Staggered,
    /// What a stream plays in a cycle is split over several servers: the staggered striping of Mitra.
    Strided {
        /// The blocks in a row, which play in one cycle.
        width: u8,
        /// The servers from the start of one row to the start of the next.
        stride: u8,
    },
}

impl Striping {
    /// The width and the stride in a group of `servers`.
    fn rows(self, servers: usize) -> (usize, usize) {
        match self {
            Self::Cyclic => (1, 1),
            Self::Staggered => (servers, 1),
            Self::Strided { width, stride } => (width.into(), stride.into()),
        }
    }

    /// Whether a row fits in a group of `servers`, and all of them hold the same share.
    pub(crate) fn suits(self, servers: usize) -> bool {
        let (width, stride) = self.rows(servers);
        (1..=servers).contains(&width)
            && (1..=servers).contains(&stride)
            && width.is_multiple_of(common_divisor(stride, servers))
    }

    /// This striping, with its width and then its stride lowered until they suit a group of `servers`.
    pub(crate) fn fitted(self, servers: usize) -> Self {
        let Self::Strided { width, stride } = self else { return self };
        let width = width.min(u8::try_from(servers).unwrap_or(u8::MAX));
        let mut lower = (1..=stride).rev().map(|stride| Self::Strided { width, stride });
        lower.find(|striping| striping.suits(servers)).unwrap_or_default()
    }

    /// The position of `block` in a group of `servers`, and a number that counts the blocks in that position.
    pub(crate) fn locate(self, block: BlockNo, servers: usize) -> (usize, usize) {
        let (width, stride) = self.rows(servers);
        let row = block.0 as usize / width;
        let column = block.0 as usize % width;
        let common = common_divisor(stride, servers);
        ((row * stride + column) % servers, row / (servers / common) * (width / common) + column / common)
    }

    /// A number of blocks after which the positions repeat.
    pub(crate) fn period(self, servers: usize) -> usize {
        self.rows(servers).0 * servers
    }

    /// The distances, up to the size of the group, at which skipping from block 0 visits each server once in a round.
    pub(crate) fn balanced_skips(self, servers: usize) -> Vec<usize> {
        (1..=servers).filter(|distance| self.is_balanced((0..).step_by(*distance), servers)).collect()
    }

    fn is_balanced(self, blocks: impl Iterator<Item = u32>, servers: usize) -> bool {
        let visited = blocks.take(servers).map(|block| self.locate(BlockNo(block), servers).0);
        visited.collect::<BTreeSet<_>>().len() == servers
    }
}

fn common_divisor(first: usize, second: usize) -> usize {
    if second == 0 { first } else { common_divisor(second, first % second) }
}

impl FromStr for Striping {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number = |text: &str| text.parse().ok().filter(|n| (1..=USUAL_GROUP).contains(&usize::from(*n)));
        let strided = |width, stride| Some(Self::Strided { width: number(width)?, stride: number(stride)? });
        let striping = match text.to_ascii_lowercase().split(':').collect::<Vec<_>>()[..] {
            ["cyclic"] => Some(Self::Cyclic),
            ["staggered"] => Some(Self::Staggered),
            ["strided", width] => strided(width, "1"),
            ["strided", width, stride] => strided(width, stride),
            _ => None,
        };
        striping.ok_or_else(|| {
            Error::Invalid(format!(
                "`{text}` is not a layout: choose cyclic, staggered or strided:WIDTH[:STRIDE], each from 1 to {}",
                USUAL_GROUP
            ))
        })
    }
}

impl fmt::Display for Striping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cyclic => f.write_str("cyclic"),
            Self::Staggered => f.write_str("staggered"),
            Self::Strided { width, stride } => write!(f, "strided:{width}:{stride}"),
        }
    }
}

/// How a title is cut into blocks and laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrangement {
    /// The order in which its blocks go round the group.
    pub striping: Striping,
    /// The cycles for which a row of blocks plays. Its streams then fall into this many *sorting sets*, which
    /// take the disks in turn, a cycle each.
    pub sets: u8,
}

impl Arrangement {
    /// The most sorting sets. An admission tries enough start cycles to reach each of them.
    pub const MAX_SETS: u8 = 8;

    /// The striping unit of a constant-rate stream.
    pub fn unit_for_rate(self, rate: BitRate, cycle: CycleLength) -> BlockSize {
        BlockSize::for_constant_rate(self.scaled(rate), cycle)
    }

    /// The striping unit of a variable-rate title.
    pub fn unit_for_profile(self, RateProfile { mean, peak }: RateProfile, cycle: CycleLength) -> BlockSize {
        BlockSize::for_profile(RateProfile { mean: self.scaled(mean), peak: self.scaled(peak) }, cycle)
    }

    /// The rate at which one block would play in one cycle.
    fn scaled(self, rate: BitRate) -> BitRate {
        let width = if let Striping::Strided { width, .. } = self.striping { width } else { 1 };
        BitRate(rate.0.saturating_mul(self.sets.max(1).into()) / u64::from(width.max(1)))
    }
}

impl Default for Arrangement {
    fn default() -> Self {
        Self { striping: Striping::Cyclic, sets: 1 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn visited(striping: Striping, servers: usize, distance: u32, count: u32) -> Vec<usize> {
        (0..count).map(|step| striping.locate(BlockNo(step * distance), servers).0).collect()
    }

    #[test]
    fn a_cyclic_layout_is_balanced_exactly_for_distances_coprime_with_the_group() {
        assert_eq!(Striping::Cyclic.balanced_skips(16), [1, 3, 5, 7, 9, 11, 13, 15]);
        for servers in 1..=32usize {
            let coprime = |distance: &usize| (2..=servers).all(|n| distance % n + servers % n > 0);
            assert_eq!(
                Striping::Cyclic.balanced_skips(servers),
                Vec::from_iter((1..=servers).filter(coprime))
            );
        }
    }

    #[test]
    fn a_staggered_layout_visits_the_nodes_that_mars_lists() {
        assert_eq!(visited(Striping::Staggered, 8, 2, 8), [0, 2, 4, 6, 1, 3, 5, 7]);
        assert_eq!(visited(Striping::Staggered, 8, 3, 8), [0, 3, 6, 2, 5, 0, 4, 7]);
    }

    #[test]
    fn a_staggered_layout_is_balanced_both_ways_for_every_divisor_of_the_group() {
        for servers in 1..=32u32 {
            for distance in
                (1..=servers as usize).filter(|distance| (servers as usize).is_multiple_of(*distance))
            {
                for anchor in (servers..2 * servers).map(|round| round * servers) {
                    let backwards = (0..anchor + 2 * servers).rev().step_by(distance);
                    assert!(Striping::Staggered.is_balanced((anchor..).step_by(distance), servers as usize));
                    assert!(Striping::Staggered.is_balanced(backwards, servers as usize));
                }
            }
        }
    }

    #[test]
    fn each_row_lies_on_neighbours_and_starts_a_stride_after_the_last() {
        assert_eq!(visited("strided:3".parse().unwrap(), 8, 1, 9), [0, 1, 2, 1, 2, 3, 2, 3, 4]);
        assert_eq!(visited("strided:2:3".parse().unwrap(), 8, 1, 8), [0, 1, 3, 4, 6, 7, 1, 2]);
    }

    #[test]
    fn a_stride_that_would_skew_the_load_or_a_row_wider_than_the_group_is_lowered() {
        let fitted = |text: &str, servers| text.parse::<Striping>().unwrap().fitted(servers).to_string();
        assert_eq!(fitted("strided:4:2", 8), "strided:4:2");
        assert_eq!(fitted("strided:3:4", 8), "strided:3:3");
        assert_eq!(fitted("strided:8:8", 3), "strided:3:3");
        assert!(
            ["strided", "strided:0", "strided:2:9", "spiral"]
                .iter()
                .all(|text| text.parse::<Striping>().is_err())
        );
    }

    #[test]
    fn a_row_of_blocks_plays_for_a_cycle_of_each_set() {
        let unit = |layout: &str, sets| {
            let arrangement = Arrangement { striping: layout.parse().unwrap(), sets };
            arrangement.unit_for_rate(BitRate(256 * 8192), CycleLength::default()).get() / 1024
        };
        assert_eq!([unit("staggered", 1), unit("cyclic", 4), unit("strided:4", 1)], [256, 1024, 64]);
    }
}
