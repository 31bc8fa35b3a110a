//! Keeping a folder and a directory alike: a second `put`, `--sync`, `--delete`, and `get` of a directory.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, symlink};

use serde_json::{Value, json};

use crate::harness::{Cluster, Sandbox, assert_same, content};
use crate::recording::until;

/// Changes one bit of a file, and leaves its size and its time of change as they were.
fn flip_a_bit(sandbox: &Sandbox, name: &str, offset: usize) {
    let file = File::options().write(true).open(sandbox.path(name)).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(&[sandbox.read(name)[offset] ^ 1], offset as u64).unwrap();
    file.set_modified(modified).unwrap();
}

fn run(cluster: &Cluster, line: &str) -> crate::harness::Output {
    cluster.run(&Vec::from_iter(line.split(' ')))
}

fn sorted(paths: &Value) -> Vec<&str> {
    let mut paths = Vec::from_iter(paths.as_array().unwrap().iter().map(|path| path.as_str().unwrap()));
    paths.sort_unstable();
    paths
}

fn exists(cluster: &Cluster, path: &str) -> bool {
    cluster.get(1, &format!("/api/stat{path}")).status == 200
}

#[test]
fn a_change_of_one_bit_is_noticed_whatever_the_time_and_the_role_and_sync_stores_it() {
    let cluster = Cluster::unmeasured(2, &[]);
    for (seed, name) in (1..).zip(["films/first", "films/last", "films/same"]) {
        cluster.write(name, content(seed, 1_500_000));
    }
    cluster.write("films/empty", "");
    run(&cluster, "put films").ok();
    run(&cluster, "cert issue ann --role writer").ok();
    let admin = String::from_utf8(cluster.read("cadmus-data/client.toml")).unwrap();
    cluster.write("cadmus-data/ann.toml", admin.replace("certs/client.", "certs/ann."));

    for who in ["client", "ann"] {
        flip_a_bit(&cluster, "films/first", 0);
        flip_a_bit(&cluster, "films/last", 1_499_999);
        let put = format!("put films -c cadmus-data/{who}.toml");
        let second = run(&cluster, &put);
        assert_eq!(second.code, Some(1), "{who}");
        for name in ["first", "last"] {
            let line = format!("/films/{name} already exists, and differs from it; --sync");
            assert!(second.stderr.contains(&line), "{}", second.stderr);
        }
        let synced = run(&cluster, &format!("{put} --sync --json")).json();
        assert_eq!(sorted(&synced["replaced"]), ["/films/first", "/films/last"]);
        assert_eq!(sorted(&synced["skipped"]), ["/films/empty", "/films/same"]);
        for name in ["films/first", "films/last"] {
            assert_same(&cluster.get(1, &format!("/media/{name}")).body, &cluster.read(name), name);
        }
    }
    assert!(run(&cluster, "put films --copies 1").ok().stderr.contains("--copies has no effect"));
    assert!(run(&cluster, "put films/same /films/ --sync").text().contains("already there"));
    flip_a_bit(&cluster, "films/same", 700_000);
    run(&cluster, "put films/same /films/ --sync").ok();
    assert_same(&cluster.get(1, "/media/films/same").body, &cluster.read("films/same"), "one file");
}

#[test]
fn delete_removes_what_has_gone_and_keeps_what_put_passes_over() {
    let cluster = Cluster::unmeasured(1, &[]);
    for name in ["kept", "gone", "old/deep/gone", "notes/.hidden", "was-file", "was-folder/inside"] {
        cluster.write(&format!("films/{name}"), name);
    }
    run(&cluster, "put films --hidden").ok();
    cluster.put("/films-too/beside", b"beside", &[]);
    let mut recorder = cluster.spawn(&["record", "/films/live/camera", "--peak-rate", "1Mbit"]);
    let mut feed = recorder.stdin();
    feed.write_all(b"some bytes").unwrap();
    until(&cluster, "/films/live/camera", |title| title["recording"] == true);

    fs::remove_dir_all(cluster.path("films")).unwrap();
    for name in ["kept", "was-file/inside", "was-folder"] {
        cluster.write(&format!("films/{name}"), name);
    }
    let report = run(&cluster, "put films --sync --delete --json").json();
    let gone = ["gone", "old", "old/deep", "old/deep/gone", "was-file", "was-folder", "was-folder/inside"];
    assert_eq!(sorted(&report["deleted"]), gone.map(|name| format!("/films/{name}")));
    assert_eq!(report["skipped"], json!(["/films/kept"]));
    assert!(!exists(&cluster, "/films/gone") && !exists(&cluster, "/films/old"));
    for path in ["/films/notes/.hidden", "/films/live/camera", "/films-too/beside", "/films/was-file/inside"]
    {
        assert!(exists(&cluster, path), "{path}");
    }
    assert_eq!(cluster.get(1, "/media/films/was-folder").text(), "was-folder");
}

#[test]
fn delete_removes_nothing_if_the_source_is_empty_or_unreadable_or_a_file_cannot_be_stored() {
    let cluster = Cluster::unmeasured(1, &[]);
    cluster.put("/films/only-copy", b"precious", &[]);
    let delete = "put films --sync --delete";
    assert!(run(&cluster, delete).fails(1).contains("cannot read films"));
    fs::create_dir_all(cluster.path("films/mount-point")).unwrap();
    cluster.write("films/.hidden", "not taken");
    assert!(run(&cluster, delete).fails(1).contains("is empty"));

    cluster.write("films/new", "bytes");
    symlink("../unplugged", cluster.path("films/disk")).unwrap();
    assert!(run(&cluster, delete).fails(1).contains("cannot read films/disk"));
    fs::remove_file(cluster.path("films/disk")).unwrap();

    File::create(cluster.path("films/too-large")).unwrap().set_len(1 << 40).unwrap();
    let failed = run(&cluster, &format!("{delete} --rate 1Mbit"));
    assert!(failed.code == Some(1) && failed.stderr.contains("not deleting 1 name"), "{}", failed.stderr);
    for wrong in ["put films --delete", "put films/new --sync --delete", "put - /new --sync"] {
        assert_eq!(run(&cluster, wrong).code, Some(2), "{wrong}");
    }
    assert_eq!(cluster.get(1, "/media/films/only-copy").text(), "precious");
}

#[test]
fn get_copies_a_directory_and_carries_on_past_a_file_that_it_cannot_write() {
    let cluster = Cluster::unmeasured(1, &[]);
    let film = content(1, 700_000);
    cluster.put("/films/caf\u{e9} #1", &film, &[]);
    cluster.put("/films/old/.notes", b"notes", &[]);
    run(&cluster, "mkdir /films/empty").ok();
    for (line, folder) in [("", "films"), (" copy", "copy"), (" copy", "copy"), (" new/", "new/films")] {
        run(&cluster, &format!("get /films{line}")).ok();
        assert_same(&cluster.read(&format!("{folder}/caf\u{e9} #1")), &film, folder);
        assert_eq!(cluster.read(&format!("{folder}/old/.notes")), b"notes");
        assert!(cluster.path(&format!("{folder}/empty")).is_dir());
        assert_eq!(fs::read_dir(cluster.path(folder)).unwrap().count(), 3);
    }

    cluster.put(&format!("/films/a{}", "-".repeat(300)), b"too long a name for a local file", &[]);
    assert!(run(&cluster, "get / all").fails(1).contains("cannot write all/films/a---"));
    assert_eq!(cluster.read("all/films/old/.notes"), b"notes");
}

#[test]
fn serve_warns_of_a_file_that_has_changed_but_kept_its_size() {
    let sandbox = Sandbox::default();
    sandbox.write("films/a-same", content(1, 600_000));
    sandbox.write("films/changed", content(2, 600_000));
    let mut cluster = Cluster::serve_in(sandbox, &["films", "--emulate-disk", "hdd"]);
    cluster.node(1).wait_for_text("/media/films/changed");
    cluster.stop(1);
    flip_a_bit(&cluster, "films/changed", 300_000);
    cluster.start_all();
    cluster.node(1).wait_for_text("/films/changed differs");
    assert!(!cluster.node(1).log().contains("a-same differs"));
}

#[test]
fn sync_keeps_a_declared_rate_and_never_empties_the_top_directory() {
    let cluster = Cluster::unmeasured(2, &[]);
    cluster.write("films/raw", content(1, 100_000));
    run(&cluster, "put films/raw /films/raw --rate 1Mbit --copies 1").ok();
    flip_a_bit(&cluster, "films/raw", 5);
    run(&cluster, "put films /films --sync").ok();
    let title = run(&cluster, "stat /films/raw --json").json();
    assert_eq!([&title["mean_rate_bps"], &title["copies"]], [1_000_000, 1]);
    assert_same(&run(&cluster, "get /films/raw -").ok().stdout, &cluster.read("films/raw"), "the title");

    for top in ["", "/."] {
        let refusal = cluster.run(&["put", "films", top, "--sync", "--delete"]).fails(2);
        assert!(refusal.contains("the rest of the library"), "{refusal}");
    }
    assert!(exists(&cluster, "/films/raw"));
}

#[test]
fn get_of_a_directory_writes_through_no_link_inside_the_folder() {
    let cluster = Cluster::unmeasured(1, &[]);
    for name in ["/lib/a", "/lib/sub/b", "/lib/z"] {
        cluster.put(name, b"stored", &[]);
    }
    cluster.write("outside/x", "mine");
    fs::create_dir(cluster.path("out")).unwrap();
    symlink("../outside/x", cluster.path("out/a")).unwrap();
    symlink("../outside", cluster.path("out/sub")).unwrap();
    let output = run(&cluster, "get /lib out");
    assert!(output.code == Some(1) && output.stderr.contains("out/sub is a link"), "{}", output.stderr);
    assert_eq!([cluster.read("outside/x"), cluster.read("out/z")], [&b"mine"[..], b"stored"]);
    assert!(!cluster.path("outside/b").exists());
}
