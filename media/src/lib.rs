//! Container indexers and the HLS packager of Cadmus.
//!
//! [`inspect()`] reads a file once, at import, and gives its [`VideoIndex`](cadmus_protocol::index::VideoIndex).
//! All that is later made from a title is worked out from that index alone, as a [`Recipe`] that the caller
//! fills from the stored bytes. Nothing here knows of actors or of the cluster.

mod codec;
mod cursor;
mod elementary;
mod excerpt;
mod flac;
mod growing;
pub mod hls;
mod inspect;
pub mod journal;
mod matroska;
mod mp4;
mod ogg;
mod probe;
mod recipe;
pub mod remux;
pub mod scan;
mod sniff;
mod source;
pub mod synthetic;
mod transport;
mod wave;

pub use inspect::{Inspection, inspect};
pub use recipe::{Part, Recipe};

/// A 16 s MP4 of H.264 and AAC that any browser plays. `assets/sample.sh` makes it.
pub fn sample_clip() -> &'static [u8] {
    include_bytes!("../assets/sample.mp4")
}
