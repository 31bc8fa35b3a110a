//! What the catalog knows of each stored thing.

use std::ops::Range;
use std::time::Duration;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use crate::{
    BitRate, Block, BlockNo, BlockSize, ByteSize, Layout, ObjectId, ObjectPath, RateProfile, ServerId,
    UnixTime,
};

/// A logical object: bytes striped over a group of servers, each of which holds a *piece* of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripedObject {
    /// Its identity, on every server.
    pub id: ObjectId,
    /// Its length.
    pub size: ByteSize,
    /// Its striping unit.
    pub block_size: BlockSize,
    /// Where its blocks lie.
    pub layout: Layout,
    /// Servers of the group that lack their piece until it is repaired.
    pub missing: Vec<ServerId>,
}

impl StripedObject {
    /// The number of blocks.
    pub fn block_count(&self) -> u32 {
        self.block_size.count(self.size)
    }

    /// The bytes of the object that `block` holds.
    pub fn span(&self, block: BlockNo) -> Range<u64> {
        self.block_size.span(block, self.size)
    }

    /// The length of `block`.
    pub fn size_of(&self, block: BlockNo) -> ByteSize {
        let span = self.span(block);
        ByteSize(span.end - span.start)
    }

    /// The blocks of which `server` holds a copy.
    pub fn blocks_on(&self, server: ServerId) -> impl Iterator<Item = BlockNo> {
        let blocks = (0..self.block_count()).map(BlockNo);
        blocks.filter(move |block| self.layout.holders(*block).any(|holder| holder == server))
    }

    /// `block` without what was added to it after the object had this size. A damaged one is left as it is.
    pub fn trim(&self, block: Block) -> Block {
        let size = self.size_of(block.number);
        if block.size() > size && block.is_intact() {
            return Block::new(block.number, block.data.slice(..size.0 as usize));
        }
        block
    }

    /// Whether `block` has the length and the bytes that were written.
    pub fn accepts(&self, block: &Block) -> bool {
        block.size() == self.size_of(block.number) && block.is_intact()
    }

    /// The object's health, given which servers can be read.
    pub fn health(&self, is_up: impl Fn(ServerId) -> bool) -> Health {
        let serves = |server: &ServerId| is_up(*server) && !self.missing.contains(server);
        if self.layout.servers().iter().all(serves) {
            return Health::Ok;
        }
        let block_health = |block| match self.layout.holders(BlockNo(block)).filter(serves).count() {
            0 => Health::Unavailable,
            copies if copies < self.layout.copies().count().into() => Health::Degraded,
            _ => Health::Ok,
        };
        (0..self.block_count().min(self.layout.period())).map(block_health).max().unwrap_or(Health::Ok)
    }
}

/// Whether everything stored for a file can be read. Worse is greater.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Health {
    /// Every copy of every block can be read.
    #[display("ok")]
    Ok,
    /// Some block is down to one of its two copies.
    #[display("degraded")]
    Degraded,
    /// Some block has no copy within reach.
    #[display("unavailable")]
    Unavailable,
}

/// Where a title's timetable comes from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Timing {
    /// The bytes play at a declared rate.
    Constant(BitRate),
    /// A second object holds the encoded [`Timetable`](crate::Timetable) and, after it, the video index.
    Indexed {
        /// That object.
        index: StripedObject,
        /// The length of the timetable at its head. Zero marks a recording, whose object holds a journal instead.
        timetable_size: ByteSize,
    },
    /// It is being recorded, at no more than its peak rate.
    Growing {
        /// The journal from which its index follows. It stays empty if the bytes cannot be indexed.
        journal: StripedObject,
    },
}

/// What makes a file a title that can be played.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Media {
    /// The playing time.
    pub duration: Duration,
    /// The mean rate, and that of the busiest second.
    pub rates: RateProfile,
    /// When each block is due.
    pub timing: Timing,
}

/// A file: the user's bytes, unchanged, and what is known about them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredFile {
    /// The bytes.
    pub data: StripedObject,
    /// The media type, recognised from the content.
    pub content_type: String,
    /// Present for a title, absent for a plain file.
    pub media: Option<Media>,
    /// Drawn at random whenever the bytes change, and kept when they only move. It is the HTTP entity tag.
    pub revision: u64,
}

impl StoredFile {
    /// The object that holds the index, if there is one.
    pub fn index(&self) -> Option<&StripedObject> {
        match &self.media.as_ref()?.timing {
            Timing::Indexed { index, .. } | Timing::Growing { journal: index } => Some(index),
            Timing::Constant(_) => None,
        }
    }

    /// The index object, if it holds a recording's journal.
    pub fn journal(&self) -> Option<&StripedObject> {
        match &self.media.as_ref()?.timing {
            Timing::Indexed { index, timetable_size: ByteSize(0) } | Timing::Growing { journal: index } => {
                Some(index)
            }
            _ => None,
        }
    }

    /// Whether it is being recorded.
    pub fn is_growing(&self) -> bool {
        self.media.as_ref().is_some_and(|media| matches!(media.timing, Timing::Growing { .. }))
    }

    /// The file as it stands, and no longer growing. A recording without a journal plays at its mean rate.
    pub fn sealed(mut self) -> Self {
        if let Some(media) = &mut self.media
            && let Timing::Growing { journal } = &media.timing
        {
            if journal.size.0 > 0 {
                media.timing = Timing::Indexed { index: journal.clone(), timetable_size: ByteSize(0) };
                media.rates.peak = media.rates.peak.max(media.rates.mean);
            } else {
                (media.timing, media.rates.peak) = (Timing::Constant(media.rates.mean), media.rates.mean);
            }
        }
        self
    }

    /// The data object and then the index object.
    pub fn objects(&self) -> impl Iterator<Item = &StripedObject> {
        std::iter::once(&self.data).chain(self.index())
    }

    /// The data object and then the index object, to be changed.
    pub fn objects_mut(&mut self) -> impl Iterator<Item = &mut StripedObject> {
        let index = self.media.as_mut().and_then(|media| match &mut media.timing {
            Timing::Indexed { index, .. } | Timing::Growing { journal: index } => Some(index),
            Timing::Constant(_) => None,
        });
        std::iter::once(&mut self.data).chain(index)
    }

    /// The health of the worse of its objects.
    pub fn health(&self, is_up: impl Fn(ServerId) -> bool) -> Health {
        self.objects().map(|object| object.health(&is_up)).max().unwrap_or(Health::Ok)
    }
}

/// A name in the directory tree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Its full path.
    pub path: ObjectPath,
    /// The file, or nothing for a directory.
    pub file: Option<StoredFile>,
    /// When it was made or last written.
    pub modified: UnixTime,
    /// Its health when it was looked up.
    pub health: Health,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn health_counts_the_copies_within_reach() {
        let object = |blocks: u64| StripedObject {
            id: ObjectId(1),
            size: ByteSize(blocks * BlockSize::PLAIN.size().0),
            block_size: BlockSize::PLAIN,
            layout: Layout::declustered((1..=4).map(|node| ServerId::new(node, 1)).collect(), 3, 1).unwrap(),
            missing: Vec::new(),
        };
        let health = |blocks, down: &[u32]| object(blocks).health(|server| !down.contains(&server.node.0));
        assert_eq!(health(100, &[]), Health::Ok);
        assert_eq!(health(100, &[3]), Health::Degraded);
        assert_eq!(health(100, &[1, 3]), Health::Unavailable);
        // The only block lies on nodes 1 and 2.
        assert_eq!(health(1, &[3, 4]), Health::Ok);
    }
}
