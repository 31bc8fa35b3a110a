//! Parsers for the few parts of coded audio and video that are needed: frame headers and configuration records.

pub(crate) mod audio;
pub(crate) mod idr;
pub(crate) mod opus;
pub(crate) mod video;
