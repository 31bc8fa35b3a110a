//! UDP buffers of the size that a stock host allows. The real limit is the whole machine's, so it is left alone.

use std::process::Command;

use cadmus_protocol::BitRate;

use super::title::Title;
use super::{after_script, seconds};
use crate::harness::{Cluster, Process, Sandbox};

/// Builds the library that sets the limit, and gives the setting of the environment that loads it.
fn stock_buffers(sandbox: &Sandbox) -> String {
    sandbox.write("stock.c", include_str!("stock_buffers.c"));
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", "stock.so", "stock.c"]).current_dir(sandbox.path(""));
    Process::spawn(compiler).finish().ok();
    format!("LD_PRELOAD={}", sandbox.path("stock.so").display())
}

#[test]
fn a_node_with_small_udp_buffers_names_their_size_and_the_sysctl() {
    let cluster = Cluster::init(1, &["--emulate-disk", "hdd"]);
    let mut node = after_script(&cluster, &[&stock_buffers(&cluster)], "", &["node", &Cluster::config_of(1)]);
    node.wait_for_text("is ready");
    let log = node.log();
    assert!(log.contains("208") && log.contains("sysctl -w net.core.rmem_max="), "{log}");
}

#[test]
#[ignore = "needs half a minute of a quiet machine"]
fn long_four_nodes_with_small_udp_buffers_stall_nobody_when_offered_twice_what_they_carry() {
    let cluster = Cluster::init(4, &["--emulate-disk", "hdd"]);
    let preload = stock_buffers(&cluster);
    let spawn = |args: &[&str]| after_script(&cluster, &[&preload], "", args);
    let mut nodes = [1, 2, 3, 4].map(|node| {
        cluster.edit(&Cluster::config_of(node), |text| format!("cache = 0\n{text}"));
        spawn(&["node", &Cluster::config_of(node)])
    });
    (1..).zip(&mut nodes).for_each(|(number, node)| node.wait_healthy(cluster.port(number)));
    Title::stock(&cluster, "films", 4, BitRate::mbit(4), seconds(40));

    // Each disk reads fewer than 60 such blocks in a second.
    let load =
        spawn(&["load", "/films", "--streams=480", "--duration=20s", "--random-start", "--json"]).finish();
    eprintln!("{}", String::from_utf8_lossy(&load.stdout));
    let report = load.json();
    assert!(report["admitted"].as_u64() > Some(60) && report["refused"].as_u64() >= Some(240));
}

#[test]
#[ignore = "needs a minute of a quiet machine"]
fn long_killing_any_one_of_four_full_nodes_with_small_udp_buffers_stalls_nobody() {
    let sandbox = Sandbox::default();
    let mut test = Command::new("env");
    test.arg(stock_buffers(&sandbox)).arg(std::env::current_exe().unwrap());
    test.args(["--ignored", "--exact", "faults::long_killing_any_one_of_four_nodes_stalls_nobody"]);
    let output = Process::spawn(test).finish_within(seconds(300));
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("1 passed"), "{report}");
}
