//! The little that has to be understood of coded audio and video: frame headers and configuration records.

pub(crate) mod audio;
pub(crate) mod idr;
pub(crate) mod opus;
pub(crate) mod video;
