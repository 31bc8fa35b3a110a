//! `cadmus serve`.

use std::fs;

use crate::harness::{Cluster, Ports, Sandbox, Signal, assert_same, content};

fn names(cluster: &Cluster, directory: &str) -> Vec<String> {
    let listing = cluster.run(&["ls", directory, "--json"]).json();
    listing.as_array().unwrap().iter().map(|entry| entry["path"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn an_empty_store_serves_the_sample_at_the_address_that_it_prints() {
    let mut cluster = Cluster::serve(&[]);
    let response = cluster.get(1, "/media/sample.mp4");
    assert_eq!((response.status, response.header("Content-Type")), (200, Some("video/mp4")));
    assert_same(&response.body, cadmus_media::sample_clip(), "the sample");

    let origin = format!("http://127.0.0.1:{}", cluster.port(1));
    let printed = cluster.end(1, Signal::INT).text();
    assert_eq!(Vec::from_iter(printed.lines()), [format!("{origin}/"), format!("{origin}/media/sample.mp4")]);
}

#[test]
fn files_and_folders_are_imported_once_and_earlier_disks_are_kept() {
    let sandbox = Sandbox::default();
    let first = content(1, 700_000);
    let second = content(2, 1_000);
    sandbox.write("a #1.bin", &first);
    sandbox.write("films/old/b.bin", &second);
    sandbox.write("films/.hidden", "not imported");
    let mut cluster =
        Cluster::serve_in(sandbox, &["a #1.bin", "films", "--disk", "left", "--disk", "films/right"]);
    cluster.node(1).wait_for_text("/media/films/old/b.bin");
    cluster.node(1).wait_for_text("/media/a%20%231.bin");
    assert_eq!(names(&cluster, "/"), ["/a #1.bin", "/films"]);
    assert_eq!(cluster.run(&["stat", "/a #1.bin", "--json"]).json()["copies"], 2);
    cluster.stop(1);

    cluster.write("a #1.bin", "changed since");
    cluster.write("films/new.bin", &second);
    let port = cluster.port(1);
    let mut again = cluster.spawn(&["serve", "a #1.bin", "films", "--port", &port.to_string()]);
    again.wait_for_text("/media/films/old/b.bin");
    assert_eq!(names(&cluster, "/films"), ["/films/new.bin", "/films/old"]);
    assert_same(&cluster.get(1, "/media/a%20%231.bin").body, &first, "the first import");
    assert_eq!(cluster.run(&["stat", "/a #1.bin", "--json"]).json()["health"], "ok");
    assert!(!cluster.path("cadmus-data/disk-1").exists());
}

#[test]
fn input_that_cannot_be_imported_stops_it_before_anything_is_written() {
    let sandbox = Sandbox::default();
    sandbox.write("one/film.mp4", "1");
    sandbox.write("two/film.mp4", "2");
    assert!(sandbox.run(&["serve", "one", "absent.mp4"]).fails(1).contains("absent.mp4"));
    assert!(sandbox.run(&["serve", "one/film.mp4", "two/film.mp4"]).fails(1).contains("both"));
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 2);
}

#[test]
fn a_first_start_that_fails_on_a_disk_does_not_spoil_the_next() {
    let sandbox = Sandbox::default();
    let ports = Ports::claim(1);
    sandbox.write("file", "");
    let port = ports.nth(1).to_string();
    let line = sandbox.run(&["serve", "--port", &port, "--disk", "good", "--disk", "file/bad"]).fails(1);
    assert!(line.contains("file/bad"), "{line}");
    Cluster::serve_in(sandbox, &["--emulate-disk", "hdd"]);
}

#[test]
fn off_loopback_it_prints_signed_links_unless_it_is_public() {
    let mut cluster = Cluster::serve(&["--listen", "0.0.0.0", "--emulate-disk", "hdd"]);
    cluster.node(1).wait_for_text("/media/");
    let printed = String::from_utf8(cluster.node(1).stdout()).unwrap();
    let link = printed[printed.find("/media/").unwrap()..].trim_end();
    assert_eq!([link, "/media/sample.mp4"].map(|target| cluster.get(1, target).status), [200, 401]);
    cluster.stop(1);

    cluster.start_node(1, &["--public"]);
    cluster.wait_healthy(1);
    assert_eq!(cluster.get(1, "/media/sample.mp4").status, 200);
    assert!(cluster.stop(1).text().ends_with("/media/sample.mp4\n"));
}
