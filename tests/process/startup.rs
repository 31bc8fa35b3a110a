//! `cadmus init` and `cadmus calibrate`, and what stops a node from starting.

use std::fs;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;

use cadmus::config::{Hardware, NodeConfig};

use crate::harness::{Cluster, Ports, Sandbox, Signal, assert_same, content, wait_for};

fn config(sandbox: &Sandbox, file: &str) -> NodeConfig {
    let text = String::from_utf8(sandbox.read(file)).unwrap();
    NodeConfig::parse(&sandbox.path(file), &text, &Hardware { cores: 2.0, ..Hardware::default() }).unwrap()
}

#[test]
fn init_picks_the_voters_and_divides_a_shared_machine() {
    let sandbox = Sandbox::default();
    for (nodes, voters, share) in [("1", 1, 1.0), ("2", 1, 0.5), ("4", 3, 0.25), ("5", 5, 0.2)] {
        sandbox.run(&["init", nodes, "--nodes", nodes]).ok();
        let last = config(&sandbox, &format!("{nodes}/node-{nodes}.toml"));
        assert_eq!((last.name_servers.len(), last.disks[0].share), (voters, share));
        assert_eq!(last.disks[0].path, sandbox.path(&format!("{nodes}/node-{nodes}/disk-1")));
        assert!(last.cores <= 2.0 * share);
    }
    sandbox
        .run(&[
            "init",
            "slow",
            "--nodes",
            "4",
            "--emulate-disk",
            "HDD",
            "--link-rate",
            "1081344bit",
            "--cycle",
            "250ms",
        ])
        .ok();
    let slow = config(&sandbox, "slow/node-1.toml");
    assert_eq!(
        (slow.disks[0].share, slow.link_rate.unwrap().0, slow.cycle.get().as_millis()),
        (1.0, 1_081_344, 250)
    );

    // Nothing is started, so these documentation addresses are only ever written down.
    sandbox.run(&["init", "far", "--host", "192.0.2.1", "--host", "2001:db8::2", "--port", "9000"]).ok();
    let far = config(&sandbox, "far/node-2.toml");
    assert_eq!((far.listen.to_string().as_str(), far.disks[0].share), ("[2001:db8::2]:9001", 1.0));
}

#[test]
fn init_keeps_secrets_private_and_never_overwrites() {
    let sandbox = Sandbox::default();
    sandbox.run(&["init", "dir"]).ok();
    assert!(sandbox.path("dir/node-1.toml").exists());
    for secret in ["http-token", "certs/authority.key", "certs/node-1.key", "certs/client.key"] {
        let mode = fs::metadata(sandbox.path("dir").join(secret)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{secret}");
    }
    let key = sandbox.read("dir/certs/authority.key");
    assert!(sandbox.run(&["init", "dir", "--nodes", "2"]).fails(1).contains("already exists"));
    assert_eq!(sandbox.read("dir/certs/authority.key"), key);
    assert!(!sandbox.path("dir/node-2.toml").exists());
}

#[test]
fn a_port_in_use_is_one_line_and_leaves_nothing_behind() {
    let cluster = Cluster::init(2, &[]);
    let ports = Ports::claim(1);
    let _tcp = TcpListener::bind((Ipv4Addr::LOCALHOST, cluster.port(1))).unwrap();
    let _udp = UdpSocket::bind((Ipv4Addr::LOCALHOST, cluster.port(2))).unwrap();
    for node in [1, 2] {
        let port = cluster.port(node).to_string();
        for command in [&["node", &Cluster::config_of(node)][..], &["serve", "--dir", "new", "--port", &port]]
        {
            let line = cluster.run(command).fails(1);
            assert!(line.contains(&port) && line.contains("in use"), "{line}");
        }
        assert_eq!(fs::read_dir(cluster.disk_of(node)).unwrap().count(), 0);
        assert!(!cluster.disk_of(node).with_file_name("state").exists() && !cluster.path("new").exists());
    }
    let line = cluster.run(&["serve", "--port", &ports.nth(1).to_string()]).fails(1);
    assert!(line.contains("cadmus init"), "{line}");
}

#[test]
fn a_wrong_key_is_reported_with_its_line_by_check_and_by_start() {
    let cluster = Cluster::init(1, &[]);
    let file = Cluster::config_of(1);
    assert!(cluster.run(&["node", &file, "--check"]).text().contains("node-1"));
    cluster.edit(&file, |text| format!("# A comment.\nlnk_rate = \"1Gbit\"\n{text}"));
    for command in [&["node", &file][..], &["node", &file, "--check"]] {
        let line = cluster.run(command).fails(1);
        assert!(
            line.ends_with("node-1.toml, line 2: unknown key `lnk_rate`; did you mean `link_rate`?"),
            "{line}"
        );
    }
    assert!(!cluster.path("cadmus-data/node-1/state").exists());
}

#[test]
fn an_empty_folder_is_a_missing_mount_until_it_is_adopted() {
    let mut cluster = Cluster::start(1, &["--emulate-disk", "hdd"]);
    let bytes = content(3, 100_000);
    cluster.put("/kept", &bytes, &[]);
    cluster.stop(1);
    let disk = cluster.disk_of(1);
    let unmounted = cluster.path("unmounted");
    fs::rename(&disk, &unmounted).unwrap();
    fs::create_dir(&disk).unwrap();
    let line = cluster.run(&["node", &Cluster::config_of(1)]).fails(1);
    assert!(line.contains("node-1/disk-1") && line.contains("--adopt-empty-disks"), "{line}");

    // Renaming onto the folder works only if the refused start left it empty.
    fs::rename(&unmounted, &disk).unwrap();
    cluster.start_all();
    assert_same(&cluster.run(&["get", "/kept", "-"]).ok().stdout, &bytes, "after the mount is back");
    cluster.stop(1);

    fs::rename(&disk, &unmounted).unwrap();
    cluster.start_node(1, &["--adopt-empty-disks"]);
    cluster.wait_healthy(1);
    cluster.put("/new", &bytes, &[]);
    cluster.stop(1);

    fs::remove_dir_all(&disk).unwrap();
    fs::rename(&unmounted, &disk).unwrap();
    let line = cluster.run(&["node", &Cluster::config_of(1), "--adopt-empty-disks"]).fails(1);
    assert!(line.contains("mount the right disk"), "the replaced disk was taken back: {line}");
}

#[test]
fn calibrate_waits_for_the_node_to_stop_and_its_figures_are_kept() {
    let mut cluster = Cluster::start(1, &[]);
    let bytes = content(4, 600_000);
    let file = Cluster::config_of(1);
    let stored = "cadmus-data/node-1/state/cpu.json";
    cluster.put("/kept", &bytes, &[]);
    assert!(cluster.run(&["calibrate", &file]).fails(1).contains("already running"));
    cluster.stop(1);

    let quick = cluster.read(stored);
    let report = cluster.run(&["calibrate", &file, "--json"]).json();
    assert!(report["cpu"]["send_per_gb_s"].as_f64().unwrap() > 0.0, "{report}");
    assert!(report["disks"][0]["zones"][0]["transfer_rate_bps"].as_u64().unwrap() > 0, "{report}");
    let thorough = cluster.read(stored);
    assert_ne!(thorough, quick);

    cluster.start_all();
    assert_eq!(cluster.read(stored), thorough);
    assert_same(&cluster.run(&["get", "/kept", "-"]).ok().stdout, &bytes, "after calibration");
}

#[test]
fn ctrl_c_ends_calibrate_quietly_and_leaves_the_volume_small() {
    let cluster = Cluster::init(1, &[]);
    let length = || fs::metadata(cluster.disk_of(1).join("volume.data")).map_or(0, |file| file.len());
    // A run that ends by itself before the signal comes shows nothing.
    let output = wait_for("a run that is interrupted", || {
        let mut calibrate = cluster.spawn(&["calibrate", &Cluster::config_of(1)]);
        let has_grown = wait_for("the scratch space", || {
            if calibrate.is_running() { (length() > 1 << 20).then_some(true) } else { Some(false) }
        });
        has_grown.then(|| calibrate.signal(Signal::INT));
        Some(calibrate.finish()).filter(|output| output.code != Some(0))
    });
    assert!(output.code == Some(130) && !output.stderr.contains("cadmus:"), "{}", output.stderr);
    assert!(length() < 1 << 20, "{} bytes are left", length());
}

#[test]
fn a_node_that_was_measured_on_a_busy_machine_says_so_at_later_starts() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.stop(1);
    for busy in [true, false] {
        cluster.write(
            "cadmus-data/node-1/state/calibration.json",
            format!(r#"{{"version": 1, "busy": {busy}}}"#),
        );
        cluster.start_all();
        assert_eq!(cluster.stop(1).stderr.contains("cadmus calibrate"), busy);
    }
}

#[test]
fn init_finishes_its_files_in_spite_of_ctrl_c() {
    let sandbox = Sandbox::default();
    let init = sandbox.spawn(&["init", "cluster", "--nodes", "40"]);
    wait_for("the first file", || sandbox.path("cluster").exists().then_some(()));
    init.signal(Signal::INT);
    init.finish().ok();
    sandbox.run(&["node", "cluster/node-40.toml", "--check"]).ok();
}
