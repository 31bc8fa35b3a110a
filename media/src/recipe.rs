//! Output described as new bytes and ranges of a stored file.

use std::ops::Range;

use bytes::Bytes;
use cadmus_protocol::ByteSize;

/// One part of a [`Recipe`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    /// These bytes.
    Literal(Bytes),
    /// These bytes of the stored file.
    Stored(Range<u64>),
}

impl Part {
    /// Its length.
    pub fn size(&self) -> ByteSize {
        ByteSize(match self {
            Self::Literal(bytes) => bytes.len() as u64,
            Self::Stored(range) => range.end.saturating_sub(range.start),
        })
    }
}

/// How to put something together from a stored file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recipe {
    /// What to write, in order.
    pub parts: Vec<Part>,
}

impl Recipe {
    /// A recipe that needs nothing from the file.
    pub fn literal(bytes: impl Into<Bytes>) -> Self {
        let mut recipe = Self::default();
        recipe.push_literal(bytes);
        recipe
    }

    /// The length of the result.
    pub fn size(&self) -> ByteSize {
        self.parts.iter().map(Part::size).sum()
    }

    /// The least range of the file that holds every stored part; empty if there is none.
    pub fn span(&self) -> Range<u64> {
        let stored = self.parts.iter().filter_map(|part| match part {
            Part::Stored(range) => Some(range.clone()),
            Part::Literal(_) => None,
        });
        stored.reduce(|all, range| all.start.min(range.start)..all.end.max(range.end)).unwrap_or(0..0)
    }

    /// The result, given the file's bytes from `offset` on. Nothing if they do not cover the [span](Self::span).
    pub fn assemble(&self, offset: u64, stored: &[u8]) -> Option<Vec<u8>> {
        let within = |position: u64| usize::try_from(position.checked_sub(offset)?).ok();
        let pieces = self.parts.iter().map(|part| match part {
            Part::Literal(bytes) => Some(&bytes[..]),
            Part::Stored(range) => stored.get(within(range.start)?..within(range.end)?),
        });
        Some(pieces.collect::<Option<Vec<_>>>()?.concat())
    }

    pub(crate) fn push_literal(&mut self, bytes: impl Into<Bytes>) {
        let bytes = bytes.into();
        if !bytes.is_empty() {
            self.parts.push(Part::Literal(bytes));
        }
    }

    /// Adds `range`, as one part with the last if it follows straight on.
    pub(crate) fn push_stored(&mut self, range: Range<u64>) {
        match self.parts.last_mut() {
            _ if range.is_empty() => {}
            Some(Part::Stored(last)) if last.end == range.start => last.end = range.end,
            _ => self.parts.push(Part::Stored(range)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_joined_in_order_from_any_bytes_that_cover_the_span() {
        let mut recipe = Recipe::literal("<");
        for range in [14..16, 16..17, 11..12] {
            recipe.push_stored(range);
        }
        assert_eq!((recipe.parts.len(), recipe.size(), recipe.span()), (3, ByteSize(5), 11..17));
        assert_eq!(recipe.assemble(10, b"abcdefg").unwrap(), b"<efgb");
        assert_eq!(recipe.assemble(12, b"cdefg"), None);
    }
}
