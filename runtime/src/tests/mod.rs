//! Tests of whole runtimes. They are inside the crate because some write raw frames.

mod bench;
mod messages;
mod simulation;
