//! What `/hls` adds for a recording: playlists that list only a part of it, and the refusal of a seek back.

use cadmus_media::hls::Extent;
use cadmus_protocol::TimeSpan;

use crate::http::failure::{Failure, Outcome};
use crate::http::target::Query;
use crate::viewing::LiveError;

/// The segments that a request asks a media playlist to list.
pub(super) fn extent(query: &Query) -> Outcome<Extent> {
    let window = query.get::<TimeSpan>("window")?.map(|window| window.0);
    // With `v2` a player would also have date ranges skipped, of which there are none.
    Ok(Extent { window, is_delta: matches!(query.text("_HLS_skip"), Some("YES" | "v2")) })
}

impl From<LiveError> for Failure {
    fn from(error: LiveError) -> Self {
        match error {
            LiveError::Viewer(error) => error.into(),
            LiveError::SeekBack(error) => {
                let mut failure = Self::from(error);
                failure.reason +=
                    "; a segment so far back needs a stream of its own, but you can go on watching live";
                failure
            }
        }
    }
}
