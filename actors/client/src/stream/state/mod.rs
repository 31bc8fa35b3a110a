//! A scheduled stream as a state machine: events in, actions out. It has no clock and sends nothing.

mod buffer;
mod events;
mod machine;
mod order;
mod recovery;
mod relay;
mod schedule;

pub(super) use buffer::{Chunk, Delivery, Need};
pub(crate) use events::Command;
pub(super) use events::{Action, Answer, Event, Request};
pub(super) use machine::StreamState;
pub(crate) use order::BlockOrder;
