//! The files in `configs/`.

use std::fs;
use std::path::Path;

use cadmus::config::{ClientFile, NodeConfig};

use crate::harness::{Ports, Process, Request, Sandbox, assert_same};

/// Copies every TOML file into a sandbox, and makes the keys with the command that the files give.
fn copy_of_configs() -> (Sandbox, Vec<String>) {
    let sandbox = Sandbox::default();
    let mut files = Vec::new();
    for folder in ["configs", "configs/cluster"] {
        for entry in
            fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap().map(Result::unwrap)
        {
            let file = format!("{folder}/{}", entry.file_name().display());
            if file.ends_with(".toml") {
                sandbox.write(&file, fs::read(entry.path()).unwrap());
                files.push(file);
            }
        }
    }
    let command = "init configs --nodes 5 --keys-only";
    assert!(String::from_utf8(sandbox.read("configs/single-node.toml")).unwrap().contains(command));
    sandbox.run(&Vec::from_iter(command.split(' '))).ok();
    (sandbox, files)
}

#[test]
fn every_config_loads_as_it_stands_and_with_its_commented_keys_set() {
    let (sandbox, files) = copy_of_configs();
    assert_eq!(files.len(), 8, "{files:?}");
    let load = |file: &str| match file.ends_with(ClientFile::NAME) {
        true => drop(ClientFile::load(&sandbox.path(file)).unwrap().http_token().unwrap()),
        false => drop(NodeConfig::load(&sandbox.path(file)).unwrap()),
    };
    let uncomment = |line: &str| {
        let key = line.strip_prefix('#').filter(|rest| rest.starts_with(char::is_alphabetic));
        format!("{}\n", key.unwrap_or(line))
    };
    for file in &files {
        load(file);
        sandbox.edit(file, |text| text.lines().map(uncomment).collect());
        load(file);
    }
}

#[test]
fn separate_storage_control_and_gateway_nodes_serve_a_title() {
    let (sandbox, files) = copy_of_configs();
    let ports = Ports::claim(5);
    for (file, node) in files.iter().flat_map(|file| (1..=5).map(move |node| (file, node))) {
        sandbox.edit(file, |text| text.replace(&format!(":740{node}"), &format!(":{}", ports.nth(node))));
    }
    let mut nodes = ["storage-1", "storage-2", "storage-3", "control", "gateway"]
        .map(|name| sandbox.spawn(&["node", &format!("configs/cluster/{name}.toml")]));
    nodes.iter_mut().for_each(|node| node.wait_for_text("is ready"));

    let client = |args: &[&str]| sandbox.run(&[&["-c", "configs/cluster/client.toml"], args].concat());
    let clip = cadmus_media::sample_clip();
    sandbox.write("clip.mp4", clip);
    client(&["put", "clip.mp4", "/clip.mp4"]).ok();
    assert_eq!(client(&["stat", "/clip.mp4", "--json"]).json()["copies"], 2);
    assert_same(
        &Request::new(ports.nth(5), "GET", "/media/clip.mp4").send().body,
        clip,
        "through the gateway",
    );
    assert_same(&client(&["play", "/clip.mp4", "-o", "-"]).ok().stdout, clip, "through play");
    assert!(Request::new(ports.nth(1), "GET", "/healthz").try_send().is_err(), "a storage node speaks HTTP");
}

#[test]
fn a_client_takes_the_flag_then_the_variable_then_the_data_folder_then_the_users_folder() {
    let sandbox = Sandbox::default();
    let failure = |variable: &str, flag: &[&str]| {
        let mut command = sandbox.command(&[flag, &["ls"]].concat());
        command.env("CADMUS_CONFIG", variable);
        Process::spawn(command).finish().fails(1)
    };
    assert!(failure("", &[]).contains("found no client config"));
    // Each file has a fault, so the error shows which one was read.
    for file in [".config/cadmus/client.toml", "cadmus-data/client.toml"] {
        sandbox.write(file, "faulty");
        assert!(failure("", &[]).contains(&format!("{file}, line 1")));
    }
    assert!(failure("variable.toml", &[]).contains("variable.toml"));
    assert!(failure("variable.toml", &["-c", "flag.toml"]).contains("flag.toml"));
}
