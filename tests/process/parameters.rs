//! No parameter of a route, and no option of a command, is accepted and then ignored in silence.

use cadmus_media::sample_clip;
use serde_json::json;

use crate::harness::{Cluster, Sandbox};
use crate::viewers::upload;

#[test]
fn a_parameter_that_its_route_would_ignore_is_refused_by_name_and_an_unknown_one_is_harmless() {
    let cluster = Cluster::unmeasured(1, &[]);
    upload(&cluster, "/film", sample_clip());
    let send = |method, target: &str| cluster.request(1, method, target).token(&cluster.token()).send();
    for (method, target, name) in [
        ("GET", "/media/film?end=2", "end"),
        ("GET", "/media/film?start=1&end=2", "end"),
        ("GET", "/media/film?do=pause", "do"),
        ("GET", "/hls/film/master.m3u8?speed=2", "speed"),
        ("GET", "/hls/film/master.m3u8?duration=2", "duration"),
        ("GET", "/hls/film/master.m3u8?start=1&start=2", "start"),
        ("GET", "/api/link/film?start=1", "start"),
        ("GET", "/api/search?q=f&after=film", "after"),
        ("GET", "/api/list/?q=f", "q"),
        ("POST", "/media/film?control=sofa&do=resume&speed=2", "speed"),
        ("PUT", "/media/new?peak_rate=1Mbit", "peak_rate"),
        ("PUT", "/media/new?replace=perhaps", "replace"),
        ("PUT", "/record/new?rate=1Mbit&start=1", "start"),
        ("DELETE", "/media/film?start=1", "start"),
    ] {
        let response = send(method, target);
        assert_eq!(response.status, 400, "{method} {target}");
        assert!(response.text().contains(&format!("`{name}`")), "{target}: {}", response.text());
    }
    for target in ["/media/film", "/hls/film/master.m3u8", "/api/stat/film", "/"] {
        assert_eq!(send("GET", &format!("{target}?_=17&v=2&expires=9&utm_source=x")).status, 200, "{target}");
    }
    assert_eq!(send("HEAD", "/media/new").status, 404);
}

#[test]
fn a_write_that_is_told_not_to_replace_does_not() {
    let cluster = Cluster::unmeasured(1, &[]);
    upload(&cluster, "/kept", b"first");
    let put = |target| cluster.request(1, "PUT", target).token(&cluster.token()).body(b"second");
    assert_eq!(put("/media/kept?replace=false").send().status, 409);
    let record = put("/record/kept?rate=1Mbit&replace=true");
    assert_eq!(record.clone().header("If-None-Match", "*").send().status, 412);
    assert_eq!(record.clone().header("If-Match", "\"other\"").send().status, 412);
    assert_eq!(record.header("Content-Range", "bytes 5-10/11").send().status, 400);
    assert_eq!(cluster.get(1, "/media/kept").text(), "first");
    assert_eq!(put("/media/kept?replace=true").send().status, 200);
}

#[test]
fn a_path_that_ends_in_a_slash_neither_makes_nor_removes_a_file() {
    let cluster = Cluster::unmeasured(1, &[]);
    upload(&cluster, "/file", b"bytes");
    let write = |method, target| cluster.request(1, method, target).token(&cluster.token());
    for target in ["/media/newdir/", "/media/newdir%2F", "/media/newdir/.", "/record/newdir/?rate=1Mbit"] {
        let response = write("PUT", target).body(b"bytes").send();
        assert_eq!(response.status, 400, "{target}");
        assert!(response.text().contains("name"), "{}", response.text());
    }
    assert_eq!(write("DELETE", "/media/file/").send().status, 409);

    cluster.write("source", "bytes");
    assert!(
        cluster.run(&["record", "/newdir/", "--rate", "1Mbit", "-i", "source"]).fails(2).contains("name")
    );
    assert!(cluster.run(&["rm", "/file/"]).fails(1).contains("not a directory"));
    assert!(cluster.run(&["mv", "/file/", "/other"]).fails(1).contains("not a directory"));
    let listing = cluster.run(&["ls", "--json"]).json();
    assert_eq!(Vec::from_iter(listing.as_array().unwrap().iter().map(|entry| &entry["path"])), ["/file"]);

    cluster.run(&["mkdir", "/a", "/b"]).ok();
    cluster.run(&["rm", "/a/"]).ok();
    assert_eq!(write("DELETE", "/media/b/").send().status, 204);
}

#[test]
fn every_command_that_reports_does_so_in_json_when_asked() {
    let cluster = Cluster::unmeasured(2, &[]);
    cluster.put("/file", b"bytes", &[]);
    let report = |line: &str| cluster.run(&Vec::from_iter(line.split(' ').chain(["--json"]))).json();
    assert_eq!(report("checkpoint"), json!({ "files": 1 }));
    assert_eq!(report("restripe /"), json!({ "files": 1 }));
    assert_eq!(report("drain node-2/disk-1 --cancel"), json!({ "node": 2, "disk": 1, "draining": false }));
    assert_eq!(report("node cadmus-data/node-2.toml --check")["cycle"], "1s");
    let issued = report("cert issue ann --role writer");
    assert_eq!(issued["role"], "writer");
    assert_eq!(report("cert renew ann")["old_serial"], issued["serial"]);
    let revoked = report(&format!("cert revoke {}", issued["serial"].as_str().unwrap()));
    assert_eq!(revoked["serial"], issued["serial"]);

    cluster.write("notes", "plain text");
    let warnings = cluster.run(&["put", "notes", "--sets", "2", "--key-frames", "--hidden"]).ok().stderr;
    for option in ["--sets", "--key-frames", "--hidden"] {
        assert!(warnings.contains(&format!("{option} has no effect")), "{warnings}");
    }
}

#[test]
fn an_option_that_the_rest_of_the_line_leaves_without_effect_gets_a_warning() {
    let sandbox = Sandbox::default();
    sandbox.write("trace.csv", "0,900000\n1000,900000\n");
    let warnings = |line: &str| sandbox.run(&Vec::from_iter(line.split(' '))).ok().stderr;
    let plan = "plan capacity --disk st12550n --trace trace.csv";
    for (line, option) in [
        ("--json completions bash", "--json"),
        ("init keys --keys-only --cycle 2s", "--cycle"),
        (&format!("{plan} -c client.toml"), "--config"),
        (&format!("{plan} --length 1h"), "--length"),
        (&format!("{plan} --start-within 1s"), "--start-within"),
        (&format!("{plan} --compare Orders --order edf"), "--order"),
    ] {
        let warnings = warnings(line);
        assert!(warnings.starts_with(&format!("warning: {option} has no effect")), "{line}: {warnings}");
        assert_eq!(warnings.lines().count(), 1, "{line}: {warnings}");
    }
    assert_eq!(warnings(&format!("{plan} --order edf --json")), "");
}
