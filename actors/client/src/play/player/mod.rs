//! Play controls by time, on top of a [`Playback`](crate::Playback).

mod command;
mod controls;
mod motion;
mod muxer;
mod output;

pub use command::PlayCommand;
pub use controls::{Player, PlayerOptions, PlayerState};
pub use motion::Motion;
pub use output::Output;
