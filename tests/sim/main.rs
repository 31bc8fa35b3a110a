//! Whole clusters on virtual time and an in-memory network. Each run follows from its seed.

pub mod harness;

mod assembly;
mod recovery;
mod repair;
