//! Tests that run the `cadmus` binary as real processes on loopback.

pub mod harness;

mod browser;
mod cluster;
mod configs;
mod hls;
mod http;
mod operations;
mod serve;
mod startup;
mod viewers;
