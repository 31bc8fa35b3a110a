//! Tests of whole runtimes. They run on virtual time.

pub(crate) mod bench;
mod bounds;
mod connections;
mod messages;
mod simulation;
mod supervision;
mod time;
