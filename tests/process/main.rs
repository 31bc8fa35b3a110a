//! Tests that run the `cadmus` binary as real processes on loopback.

pub mod harness;

mod cluster;
mod configs;
mod serve;
mod startup;
