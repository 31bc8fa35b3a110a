//! Indexing a stream as it arrives.
//!
//! An [`Indexer`] turns MPEG-TS or MP4 into a *journal*, which only ever grows and of which any beginning is usable.
//! A [`Replay`] of the whole journal gives the index that [`inspect`](crate::inspect()) gives for the file.
//!
//! A journal is a row of entries, each after its length in four little-endian bytes.

mod format;
mod indexer;
mod replay;

pub use self::indexer::Indexer;
pub use self::replay::Replay;
