//! The handles that programs play with: stored bytes, a recording as it grows, and a title with play controls.

mod live;
mod playback;
mod player;

pub use live::{LivePlayback, LiveStart};
pub use playback::{PlayOptions, Playback};
pub use player::{Motion, Output, PlayCommand, Player, PlayerOptions, PlayerState};
