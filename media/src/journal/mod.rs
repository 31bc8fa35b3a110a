//! Indexing a stream as it arrives.
//!
//! An [`Indexer`] turns MPEG-TS or MP4 into a *journal*, which is append-only and of which any prefix is usable. A
//! [`Replay`] of the whole journal gives the index that [`inspect`](crate::inspect()) gives for the file.
//!
//! A journal is a sequence of entries, each prefixed by its length in four little-endian bytes.

mod growth;
mod indexer;
mod replay;
mod stored;

pub(crate) use self::growth::{Growth, IndexProgress};
pub use self::indexer::Indexer;
pub use self::replay::Replay;
