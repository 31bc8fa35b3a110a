//! The errors of HLS packaging.

use std::time::Duration;

/// Why a presentation or one of its resources cannot be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HlsError {
    /// No playlist gives that name. In HTTP, 404.
    #[error("the presentation has no such playlist or segment")]
    NotFound,
    /// The clip is empty or lies outside the title. In HTTP, 400.
    #[error("a clip must start before its end and before the end of the title, at {:.3} s", .0.as_secs_f64())]
    BadClip(Duration),
    /// HLS cannot carry what is named. In HTTP, 415.
    #[error("HLS cannot carry {0}; play the file as it is from /media")]
    Unsupported(String),
}
