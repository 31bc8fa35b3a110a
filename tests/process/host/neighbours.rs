//! A node that shares its core with busy programs.

use std::process::Command;
use std::thread::sleep;

use super::{after_script, seconds};
use crate::harness::{Cluster, Process, Signal, content, wait_for};

fn cpu_budget(cluster: &Cluster) -> f64 {
    let status = cluster.run(&["status", "--json"]).json();
    let mut resources = status["nodes"][0]["resources"].as_array().unwrap().iter();
    resources.find(|resource| resource["kind"] == "cpu").unwrap()["budget"].as_f64().unwrap()
}

#[test]
#[ignore = "needs a minute of a quiet machine"]
fn long_a_node_admits_fewer_beside_busy_programs_and_as_many_as_before_when_they_have_gone() {
    let core = cadmus::runtime::allowed_cores()[0].to_string();
    let cluster = Cluster::init(1, &[]);
    // The node has time for 76 blocks in a cycle.
    cluster.edit(&Cluster::config_of(1), |text| text + "[cpu]\nper_block = '10ms'");
    let mut node = after_script(&cluster, &["taskset", "-c", &core], "", &["node", &Cluster::config_of(1)]);
    node.wait_healthy(cluster.port(1));
    cluster.put("/title", &content(1, 2 << 20), &["--rate", "128kbit"]);
    let admitted = |when: &str| {
        let budget = cpu_budget(&cluster);
        let load = ["load", "/title", "--streams=150", "--duration=5s", "--random-start", "--json"];
        let admitted = cluster.run(&load).json()["admitted"].as_f64().unwrap();
        eprintln!("{when}: a budget of {budget}, {admitted} admitted");
        admitted
    };
    let whole_budget = || wait_for("the whole budget", || (cpu_budget(&cluster) == 1.0).then_some(()));
    whole_budget();
    let alone = admitted("alone");

    let busy_program = || {
        let mut command = Command::new("taskset");
        command.args(["-c", &core, "timeout", "60", "sha256sum", "/dev/zero"]);
        Process::spawn(command)
    };
    let mut neighbours = [busy_program(), busy_program(), busy_program()];
    sleep(seconds(15));
    let crowded = admitted("beside three busy programs");
    neighbours.iter_mut().for_each(|program| program.signal(Signal::TERM));

    whole_budget();
    let after = admitted("afterwards");
    assert!(crowded > 0.0 && crowded < 0.7 * alone && after > 0.9 * alone);
}
