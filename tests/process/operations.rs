//! The operator's commands: certificates, growing and shrinking, checks and recovery.

use std::fs;

use crate::harness::{Cluster, assert_same, content, wait_for};

fn inside(name: &str) -> String {
    format!("{}/{name}", Cluster::DIR)
}

#[test]
fn a_certificate_is_issued_renewed_and_revoked_for_good() {
    let mut cluster = Cluster::start(1, &[]);
    let ann = inside("ann.toml");
    let old = inside("old.toml");
    cluster.run(&["cert", "issue", "ann", "--role", "writer"]).ok();
    let admin = String::from_utf8(cluster.read(&inside("client.toml"))).unwrap();
    cluster.write(&ann, admin.replace("certs/client.", "certs/ann."));
    cluster.run(&["-c", &ann, "mkdir", "/a"]).ok();
    assert!(cluster.run(&["-c", &ann, "drain", "1"]).fails(1).contains("the writer role may not send Drain"));
    assert!(cluster.run(&["cert", "issue", "ann"]).fails(1).contains("already exists"));
    assert!(cluster.run(&["cert", "revoke", "client"]).fails(1).contains("is using that certificate"));
    assert!(cluster.run(&["cert", "issue", "bob", "--role", "node"]).fails(2).contains("a name like node-5"));

    let advice = cluster.run(&["cert", "renew", "ann"]).text();
    let serial = advice.split_whitespace().last().unwrap();
    cluster.write(&old, admin.replace("certs/client.", &format!("certs/ann.{serial}.")));
    cluster.run(&["-c", &old, "ls"]).ok();
    cluster.run(&["cert", "revoke", serial]).ok();
    cluster.restart_all();
    assert!(cluster.run(&["-c", &old, "ls"]).fails(1).contains("revoked"));
    cluster.run(&["-c", &ann, "mkdir", "/b"]).ok();
}

#[test]
fn a_node_is_drained_and_forgotten_and_a_lost_catalog_is_recovered() {
    let mut cluster = Cluster::unmeasured(4, &[]);
    let bytes = content(1, 2 << 20);
    cluster.put("/films/a", &bytes, &[]);
    assert!(cluster.run(&["forget", "node-4"]).fails(1).contains("node-4 is up"));
    assert!(cluster.run(&["drain", "node-4/disk-2"]).fails(1).contains("node-4 has no disk-2"));
    assert!(cluster.run(&["drain", "attic"]).fails(1).contains("no node is called attic"));
    cluster.run(&["drain", "node-4"]).ok();
    wait_for("the move", || {
        let servers = cluster.run(&["stat", "/films/a", "--json"]).json()["servers"].to_string();
        (!servers.contains("node-4")).then_some(())
    });
    // A busy machine can make the disk seem slow for some seconds.
    wait_for("the drain to show", || cluster.run(&["status"]).text().contains("ok, draining").then_some(()));
    assert_eq!(cluster.run(&["checkpoint"]).text().trim(), "wrote a checkpoint of 1 file");
    cluster.stop(4);
    cluster.wait_until_shown(4, "down");
    cluster.run(&["forget", "4"]).ok();
    cluster.put("/b", b"newer", &[]);

    cluster.stop_all();
    (1..=3).for_each(|node| {
        fs::remove_dir_all(cluster.path(&inside(&format!("node-{node}/state/catalog")))).unwrap()
    });
    cluster.start_all();
    wait_for("the warning", || {
        cluster.run(&["status"]).text().contains("run `cadmus recover`").then_some(())
    });
    let recovery = cluster.run(&["recover", "--json"]).json();
    assert_eq!((recovery["restored"].as_u64(), recovery["found"].as_u64()), (Some(1), Some(1)));
    assert_same(&cluster.run(&["get", "/films/a", "-"]).ok().stdout, &bytes, "the file");
    assert_eq!(cluster.run(&["get", "/lost+found/b", "-"]).ok().stdout, b"newer");
    assert_eq!(cluster.run(&["check"]).text().trim(), "checked 2 files, read 18 blocks and rewrote 0");
}
