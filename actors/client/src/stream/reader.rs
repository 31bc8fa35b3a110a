//! The only code that fills a recipe. It reads nothing itself, so any source can feed it.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use cadmus_media::Part;
use cadmus_protocol::Error;

/// Gives the bytes of a recipe in order, as slices of the stored bytes that it is fed.
#[derive(Debug, Default)]
pub struct RecipeReader {
    parts: VecDeque<Part>,
    /// The stored bytes that it was last fed, which start at `held_from`.
    held: Bytes,
    held_from: u64,
}

impl RecipeReader {
    /// A reader of `parts`.
    pub fn new(parts: Vec<Part>) -> Self {
        let mut reader = Self::default();
        reader.append(parts);
        reader
    }

    /// Goes on with `parts` after those that it has.
    pub fn append(&mut self, parts: Vec<Part>) {
        self.parts.extend(parts.into_iter().filter(|part| part.size().0 > 0));
    }

    /// Whether it has given everything.
    pub fn is_done(&self) -> bool {
        self.parts.is_empty()
    }

    /// The stored ranges that it has yet to give.
    pub fn stored(&self) -> impl Iterator<Item = Range<u64>> {
        self.parts.iter().filter_map(|part| match part {
            Part::Literal(_) => None,
            Part::Stored(range) => Some(range.clone()),
        })
    }

    /// The offset of the next byte, if that is a stored one.
    pub fn offset(&self) -> Option<u64> {
        match self.parts.front()? {
            Part::Literal(_) => None,
            Part::Stored(range) => Some(range.start),
        }
    }

    /// Whether it has been fed the stored byte at `offset`.
    pub fn holds(&self, offset: u64) -> bool {
        (self.held_from..self.held_from + self.held.len() as u64).contains(&offset)
    }

    /// The offset of the stored byte that it must be fed before it can go on.
    pub fn needs(&self) -> Option<u64> {
        self.offset().filter(|offset| !self.holds(*offset))
    }

    /// Takes the stored bytes from `offset` on, in place of those that it held.
    pub fn feed(&mut self, offset: u64, bytes: Bytes) {
        self.held_from = offset;
        self.held = bytes;
    }

    /// The next bytes, `most` at most and all of one part. Nothing if it is done or [needs](Self::needs) feeding.
    pub fn take(&mut self, most: usize) -> Option<Bytes> {
        if most == 0 || self.needs().is_some() {
            return None;
        }
        let part = self.parts.front_mut()?;
        let size = part.size().0.min(most as u64) as usize;
        let bytes = match part {
            Part::Literal(bytes) => bytes.split_to(size),
            Part::Stored(range) => {
                let start = (range.start - self.held_from) as usize;
                let size = size.min(self.held.len() - start);
                range.start += size as u64;
                self.held.slice(start..start + size)
            }
        };
        self.parts.pop_front_if(|part| part.size().0 == 0);
        Some(bytes)
    }

    /// Copies all that is ready to the end of `output`, until that is `most` long.
    pub(crate) fn copy_ready(&mut self, output: &mut Vec<u8>, most: usize) {
        while let Some(bytes) = self.take(most - output.len()) {
            output.extend_from_slice(&bytes);
        }
    }
}

/// A recipe names bytes that its title does not have.
pub(crate) fn cut_short() -> Error {
    Error::NotPlayable("its index points past its end".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recipe_is_filled_from_blocks_of_any_size_and_only_what_is_not_held_is_asked_for() {
        let file = Bytes::from_static(b"abcdefghijkl");
        let literal = |text: &'static str| Part::Literal(text.into());
        let parts = [literal("<<"), Part::Stored(3..9), literal(""), Part::Stored(8..10), Part::Stored(1..2)];
        for (block, most, expected) in [(4, 99, &[3, 4, 8, 1][..]), (12, 1, &[3]), (5, 2, &[3, 5, 1])] {
            let mut reader = RecipeReader::new(parts.to_vec());
            let mut output = Vec::new();
            let mut asked = Vec::new();
            while !reader.is_done() {
                if let Some(offset) = reader.needs() {
                    let start = offset as usize / block * block;
                    reader.feed(start as u64, file.slice(start..file.len().min(start + block)));
                    asked.push(offset);
                }
                output.extend(reader.take(most).filter(|bytes| bytes.len() <= most).unwrap());
            }
            assert_eq!((&output[..], &asked[..]), (&b"<<defghiijb"[..], expected));
        }
    }
}
