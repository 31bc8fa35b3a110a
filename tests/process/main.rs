//! Tests that run the `cadmus` binary as real processes on loopback.

pub mod harness;
pub mod host;

mod browser;
mod cluster;
mod commands;
mod configs;
mod controls;
mod damage;
mod examples;
mod failover;
mod faults;
mod hls;
mod http;
mod http_limits;
mod live_crowd;
mod manual;
mod operations;
mod parameters;
mod plan;
mod proxy;
mod recording;
mod refusals;
mod reload;
mod serve;
mod shared_links;
mod startup;
mod stores;
mod sync;
mod upgrade;
mod viewers;
