//! `cadmus serve`.

use std::fs;

use crate::harness::{Cluster, Sandbox, Signal, assert_same, content};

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
    let (sandbox, first, second) = (Sandbox::default(), content(1, 700_000), content(2, 1_000));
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
