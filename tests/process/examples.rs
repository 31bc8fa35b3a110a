//! The programs in `examples/`, run against real nodes.

use std::path::Path;
use std::process::Command;

use crate::harness::{Cluster, Process, assert_same, content};

/// `cargo test` builds the examples beside the binary, unless it is told to build only some targets.
fn example(name: &str) -> Command {
    let program = Path::new(env!("CARGO_BIN_EXE_cadmus")).with_file_name("examples").join(name);
    assert!(program.is_file(), "run `cargo build --examples` first");
    Command::new(program)
}

#[test]
fn both_examples_play_a_striped_title_byte_for_byte() {
    let cluster = Cluster::unmeasured(2, &["--cycle", "200ms"]);
    // It outlasts a lease, so the examples have to renew theirs.
    let title = content(1, 700_000);
    cluster.put("/title", &title, &["--rate", "800kbit"]);
    let running = ["player", "messages"].map(|name| {
        let mut command = example(name);
        command.arg(cluster.path("cadmus-data/client.toml")).arg("/title");
        (name, Process::spawn(command))
    });
    for (name, process) in running {
        assert_same(&process.finish().ok().stdout, &title, name);
    }
}
