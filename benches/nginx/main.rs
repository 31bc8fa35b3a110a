//! Cadmus beside nginx, bare quinn and bare direct I/O: `cargo bench --bench nginx [-- SCENARIO...]`.
//!
//! It needs `nginx` on the path and 17 GB of disk, and installs nothing. `viewers` also needs root, and `shaped`
//! root and iproute2.

#[path = "../common/mod.rs"]
pub mod common;

mod bare;
mod contest;
mod cost;
mod footprint;
mod nginx;
mod service;

use std::cell::LazyCell;
use std::fs;

use self::common::table;
use self::contest::Contest;

fn main() {
    let congestion = fs::read_to_string("/proc/sys/net/ipv4/tcp_congestion_control").unwrap();
    println!("{}; TCP congestion control: {}\n", nginx::version(), congestion.trim());
    table::run::<LazyCell<Contest>>(
        &table::arguments(),
        LazyCell::new(Contest::prepare),
        &[
            ("https", |contest, table| cost::https(contest, table)),
            ("http", |contest, table| cost::http(contest, table)),
            ("viewers", |contest, table| service::most_viewers(contest, table)),
            ("first-second", |contest, table| service::first_second(contest, table)),
            ("shaped", |_, table| service::shaped_link(table)),
            ("quic", |contest, table| cost::quic(contest, table)),
            ("put", |_, table| cost::put(table)),
            ("memory", |_, table| footprint::memory(table)),
            ("idle", |_, table| footprint::idle(table)),
        ],
    );
}
