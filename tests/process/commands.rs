//! The client commands, run against real nodes.

use std::fs;
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::harness::{Cluster, Process, Sandbox, Signal, assert_same, content, wait_for};

fn fast_cluster() -> Cluster {
    Cluster::unmeasured(1, &["--cycle", "200ms"])
}

#[track_caller]
fn assert_has(report: &Value, expected: Value) {
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(report.get(field), Some(value), "{field} in {report:#}");
    }
}

fn names(cluster: &Cluster, directory: &str) -> Vec<String> {
    let listing = cluster.run(&["ls", directory, "--json"]).json();
    listing.as_array().unwrap().iter().map(|entry| entry["path"].as_str().unwrap().to_owned()).collect()
}

fn local_names(folder: &Path) -> Vec<String> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

fn disk_use(cluster: &Cluster) -> u64 {
    cluster.run(&["status", "--json"]).json()["nodes"][0]["disks"][0]["used"].as_u64().unwrap()
}

#[test]
fn mkdir_and_rm_carry_on_past_a_path_that_fails_and_name_each() {
    let cluster = fast_cluster();
    cluster.run(&["mkdir", "/a", "/full/inside"]).ok();
    assert!(cluster.run(&["mkdir", "/a", "/b"]).fails(1).contains("/a already exists"));
    assert_eq!(names(&cluster, "/"), ["/a", "/b", "/full"]);

    let removal = cluster.run(&["rm", "/a", "/missing", "/full", "/b"]);
    let complaints = "cadmus: no such path: /missing\n\
        cadmus: the directory /full is not empty; -r removes it with all that it holds\n";
    assert_eq!((removal.code, removal.stderr.as_str()), (Some(1), complaints));
    assert_eq!(names(&cluster, "/"), ["/full"]);
}

#[test]
fn files_are_put_listed_moved_got_and_removed() {
    let cluster = Cluster::unmeasured(2, &[]);
    let clip = cadmus_media::sample_clip();
    cluster.write("cafe\u{301} #1.mp4", clip);
    cluster.run(&["put", "cafe\u{301} #1.mp4", "/films/"]).ok();
    let title = cluster.run(&["--json", "stat", "/films/café #1.mp4"]).json();
    assert_has(&title, json!({"kind": "media", "size": clip.len(), "copies": 2, "health": "ok"}));
    let [duration, mean, peak, block] = ["duration_s", "mean_rate_bps", "peak_rate_bps", "block_size"]
        .map(|field| title[field].as_f64().unwrap());
    assert!((duration - 16.0).abs() < 0.1 && (mean * duration / 8.0 - clip.len() as f64).abs() < 10.0);
    assert!(peak >= mean && block >= mean / 8.0);

    let mut put = cluster.spawn(&["put", "-", "/notes", "--copies", "1", "--json"]);
    put.stdin().write_all(b"plain text").unwrap();
    assert_has(&put.finish().json(), json!({"kind": "file", "size": 10, "copies": 1, "duration_s": null}));

    cluster.run(&["mkdir", "/a/b"]).ok();
    assert_has(&cluster.run(&["stat", "/a", "--json"]).json(), json!({"kind": "directory"}));
    cluster.run(&["mv", "/notes", "/a"]).ok();
    assert_eq!(names(&cluster, "/a"), ["/a/b", "/a/notes"]);
    assert!(cluster.run(&["ls", "/films"]).text().lines().nth(1).unwrap().ends_with("café #1.mp4"));

    assert_eq!(cluster.run(&["get", "/a/notes", "-"]).text(), "plain text");
    cluster.run(&["get", "/a/notes"]).ok();
    assert_eq!(cluster.read("notes"), b"plain text");
    cluster.run(&["get", "/films/café #1.mp4", "notes", "-c", "cadmus-data/client.toml"]).ok();
    assert_same(&cluster.read("notes"), clip, "the replaced file");

    let link = cluster.run(&["link", "/films/café #1.mp4", "--expires", "1h"]).text();
    let target = &link.trim()[link.find("/media/").unwrap()..];
    assert_same(&cluster.get(1, target).body, clip, "the link");

    assert!(cluster.run(&["rm", "/a"]).fails(1).contains("not empty"));
    cluster.run(&["rm", "-r", "/a", "/films"]).ok();
    assert_eq!(names(&cluster, "/"), [""; 0]);

    let status = cluster.run(&["status", "--json"]).json();
    assert_has(&status, json!({"streams": 0, "late_blocks": 0, "degraded_objects": 0, "files": 0}));
    assert_has(&status["nodes"][1], json!({"name": "node-2", "state": "up"}));
    assert!(cluster.run(&["status"]).text().contains("2 of 2 up"));
}

#[test]
fn a_folder_import_passes_bad_files_and_a_second_run_finishes_it() {
    let cluster = fast_cluster();
    for name in [".hidden", "a", "deep/er/b", "z"] {
        cluster.write(&format!("holiday/{name}"), name);
    }
    fs::create_dir(cluster.path("holiday/empty")).unwrap();
    std::os::unix::fs::symlink("../later", cluster.path("holiday/dangling")).unwrap();
    std::os::unix::fs::symlink("..", cluster.path("holiday/deep/loop")).unwrap();
    std::os::unix::fs::symlink("../cadmus-data", cluster.path("holiday/secrets")).unwrap();
    let first = cluster.run(&["put", "holiday", "/2024"]);
    assert_eq!(first.code, Some(1));
    assert!(
        ["1 hidden name", "dangling", "loop", "2 files could not"]
            .iter()
            .all(|text| first.stderr.contains(text))
    );
    assert_eq!(names(&cluster, "/2024"), ["/2024/a", "/2024/deep", "/2024/empty", "/2024/z"]);

    cluster.write("later", "here now");
    fs::remove_file(cluster.path("holiday/deep/loop")).unwrap();
    let second = cluster.run(&["put", "holiday", "/2024", "--hidden", "--json"]).json();
    let count = |field: &str| second[field].as_array().unwrap().len();
    assert_eq!([count("stored"), count("skipped"), count("failed")], [2, 3, 0]);
    assert_eq!(cluster.run(&["get", "/2024/dangling", "-"]).text(), "here now");
}

#[test]
fn bad_input_gets_one_line_and_leaves_nothing_half_done() {
    let mut cluster = Cluster::init(1, &[]);
    cluster
        .edit(&Cluster::config_of(1), |config| config.replace("[[disk]]", "[[disk]]\ncapacity = \"16MiB\""));
    cluster.start_all();
    cluster.put("/taken", b"first", &[]);
    cluster.write("small", "second");
    cluster.write("large", content(1, 20 << 20));
    fs::create_dir(cluster.path("out")).unwrap();
    let cases: [(&[&str], i32, &str); 14] = [
        (&["get", "/absent", "out"], 1, "no such path: /absent"),
        (&["get", "/", "-"], 1, "is a directory"),
        (&["get", "/taken", "nowhere/file"], 1, "cannot write nowhere/file"),
        (&["play", "/absent", "-o", "out/film"], 1, "no such path: /absent"),
        (&["play", "/taken", "-o", "out/film"], 1, "plain file"),
        (&["load", "/", "--streams", "1", "--duration", "1s"], 1, "no title"),
        (&["mv", "/absent", "/other"], 1, "no such path: /absent"),
        (&["mkdir", "/taken"], 1, "already exists"),
        (&["put", "absent"], 1, "cannot read absent"),
        (&["put", "small", "/taken"], 1, "already exists; --force"),
        (&["put", "small", "/taken/below"], 1, "not a directory"),
        (&["put", "small", "--copies", "2"], 1, "two copies"),
        (&["put", "large", "/new/large"], 1, "full"),
        (&["put", "-"], 2, "give a path"),
    ];
    for (args, code, cause) in cases {
        let line = cluster.run(args).fails(code);
        assert!(line.contains(cause), "{args:?}: {line}");
    }
    assert_eq!(cluster.run(&["put", "small", "--rate", "4M"]).code, Some(2));
    assert_eq!(names(&cluster, "/"), ["/taken"]);
    assert_eq!(local_names(&cluster.path("out")), [""; 0]);
    assert_eq!(cluster.run(&["get", "/taken", "-"]).text(), "first");
    cluster.run(&["put", "small", "/taken", "--force"]).ok();
    assert_eq!(cluster.run(&["get", "/taken", "-"]).text(), "second");
}

#[test]
fn with_no_cluster_a_command_says_where_it_looked() {
    assert!(Sandbox::default().run(&["ls"]).fails(1).contains("client.toml"));
    let cluster = Cluster::init(1, &[]);
    let silent = UdpSocket::bind(("127.0.0.1", cluster.port(1))).unwrap();
    let line = cluster.run(&["ls"]).fails(1);
    assert!(line.contains(&format!("no cluster answers at {}", silent.local_addr().unwrap())), "{line}");
}

#[test]
fn ctrl_c_and_a_closed_pipe_end_a_command_quietly_and_leave_nothing() {
    let cluster = fast_cluster();
    let interrupt = |process: Process| {
        process.signal(Signal::INT);
        let output = process.finish();
        assert_eq!((output.code, output.stderr.as_str()), (Some(130), ""));
    };

    let mut put = cluster.spawn(&["put", "-", "/endless", "--rate", "4Mbit"]);
    let mut input = put.stdin();
    input.write_all(&content(1, 4 << 20)).unwrap();
    wait_for("the import to take space", || (disk_use(&cluster) > 2 << 20).then_some(()));
    interrupt(put);
    wait_for("the space to come back", || (disk_use(&cluster) < 1 << 20).then_some(()));
    assert_eq!(names(&cluster, "/"), [""; 0]);

    cluster.put("/title", &content(2, 4 << 20), &["--rate", "400kbit"]);
    let play = cluster.spawn(&["play", "/title", "--report", "report.json"]);
    wait_for("the first bytes", || (!play.stdout().is_empty()).then_some(()));
    assert_has(&cluster.run(&["status", "--json"]).json(), json!({"streams": 1}));
    interrupt(play);
    assert_has(&cluster.run(&["status", "--json"]).json(), json!({"streams": 0}));
    assert!(
        serde_json::from_slice::<Value>(&cluster.read("report.json")).unwrap()["blocks"].as_u64() > Some(0)
    );

    for args in [&["get", "/title", "-"][..], &["play", "/title"]] {
        let mut command = cluster.command(args);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), String::from_utf8_lossy(&output.stderr)), (Some(0), "".into()));
    }
}

#[test]
fn play_gives_the_stored_bytes_and_a_report() {
    let cluster = fast_cluster();
    let title = content(1, 300_000);
    cluster.put("/title", &title, &["--rate", "800kbit"]);
    let later = cluster.spawn(&["play", "/title", "--start", "1s", "--speed", "2"]);
    cluster.run(&["play", "/title", "-o", "copy", "--report", "report.json"]).ok();
    assert_same(&cluster.read("copy"), &title, "the copy");
    assert_same(&later.finish().ok().stdout, &title[100_000..], "all but the first second");
    let report: Value = serde_json::from_slice(&cluster.read("report.json")).unwrap();
    // A cycle's 20,000 bytes take a block of 20 KiB.
    assert_has(&report, json!({"bytes": 300_000, "blocks": 15, "backup_blocks": 0}));
    assert!(report["late_blocks"].is_u64() && report["startup_ms"].is_number(), "{report}");
    assert!(cluster.run(&["play", "/title", "--start", "1m"]).fails(1).contains("lasts only 3s"));
}

#[test]
fn streams_past_the_link_are_refused_by_load_and_by_play() {
    let cluster = Cluster::unmeasured(1, &["--link-rate", "10Mbit"]);
    cluster.put("/title", &content(1, 2 << 20), &["--rate", "1Mbit"]);
    cluster.put("/too-fast", &content(2, 2 << 20), &["--rate", "16Mbit"]);
    assert!(cluster.run(&["play", "/too-fast"]).fails(3).contains("network"));
    let load = cluster.run(&["load", "/title", "--streams", "20", "--duration", "2s", "--json"]);
    let report: Value = serde_json::from_slice(&load.stdout).expect(&load.stderr);
    // That nothing is late on a full link is tested on virtual time. A busy machine can make a block late here.
    assert_eq!(load.code, Some((report["late_blocks"] != 0).into()), "{report}");
    let admitted = report["admitted"].as_u64().unwrap();
    assert!((1..10).contains(&admitted) && report["bytes"].as_u64() > Some(0), "{report}");
    assert_has(&report, json!({"requested": 20, "refused": 20 - admitted, "failed": 0, "corrupt_blocks": 0}));
    assert_eq!(report["refused_by"], json!({"network": 20 - admitted}));
    assert!(report["startup_ms"]["p50"].as_f64().unwrap() <= report["startup_ms"]["p99"].as_f64().unwrap());
}

#[test]
#[ignore = "needs ffmpeg and ../shared"]
fn play_from_a_time_gives_the_frames_from_the_key_frame_before_it() {
    let cluster = fast_cluster();
    let frames = |file: &Path| -> Vec<String> {
        let mut decode = Command::new("ffmpeg");
        decode.args(["-v", "error", "-i"]).arg(file).args([
            "-an",
            "-fps_mode",
            "passthrough",
            "-f",
            "framemd5",
            "-",
        ]);
        let listing = Process::spawn(decode).finish().text();
        let rows = listing.lines().filter(|line| !line.starts_with('#'));
        rows.map(|row| row.rsplit(' ').next().unwrap().to_owned()).collect()
    };
    for name in ["exo_timestamps_320x240.mp4", "exo_timestamps_320x240_fragmented.mp4", "shaka_h264_aac.ts"] {
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/media").join(name);
        let title = cluster.run(&["put", source.to_str().unwrap(), "--json"]).json();
        let start = format!("{:.3}", title["duration_s"].as_f64().unwrap() * 0.75);
        cluster.run(&["play", name, "--start", &start, "--speed", "4", "-o", "end"]).ok();
        let all = frames(&source);
        let end = frames(&cluster.path("end"));
        assert!(
            end.len() >= all.len() / 4 && end.len() < all.len(),
            "{name}: {} of {}",
            end.len(),
            all.len()
        );
        assert!(all.ends_with(&end), "{name}");
    }
}

#[test]
fn a_file_past_a_limit_is_refused_before_it_is_read() {
    let cluster = fast_cluster();
    // Reading a terabyte of holes would outlast the harness's patience.
    fs::File::create(cluster.path("huge")).unwrap().set_len(1 << 40).unwrap();
    let refusal = |args: &[&str]| cluster.run(args).fails(1);
    assert!(refusal(&["put", "huge", "--rate", "1Mbit"]).contains("at most 4194304 blocks"));
    assert!(refusal(&["plan", "smooth", "--trace", "huge"]).contains("limit of 256"));
    assert!(refusal(&["node", "huge"]).contains("limit of 1"));
    assert_eq!(cluster.run(&["stat", "/huge"]).code, Some(1));
}

#[test]
fn a_folder_import_finishes_when_nobody_reads_its_output() {
    let cluster = fast_cluster();
    (0..12).for_each(|number| cluster.write(&format!("holiday/{number}"), "bytes"));
    let (_, unread) = std::io::pipe().unwrap();
    let ended = cluster.command(&["put", "holiday"]).stdout(unread).output().unwrap();
    assert_eq!((ended.status.code(), ended.stderr), (Some(0), Vec::new()));
    assert_eq!(names(&cluster, "/holiday").len(), 12);
}

#[test]
fn every_command_that_reports_ends_quietly_when_nobody_reads() {
    let cluster = fast_cluster();
    cluster.put("/title", &content(1, 20_000), &["--rate", "800kbit"]);
    for line in [
        "--help",
        "ls",
        "stat /title",
        "status --json",
        "link /title",
        "play /title -o copy --json",
        "record /taken --rate 8Mbit -i copy",
        "check",
        "checkpoint",
        "recover",
        "restripe /",
        "cert issue ann",
        "init other --nodes 1",
        "node other/node-1.toml --check",
        "plan capacity --disk st12550n --rate 4Mbit",
        "completions bash",
    ] {
        let (_, unread) = std::io::pipe().unwrap();
        let ended = cluster.command(&Vec::from_iter(line.split(' '))).stdout(unread).output().unwrap();
        assert_eq!(
            (ended.status.code(), String::from_utf8_lossy(&ended.stderr)),
            (Some(0), "".into()),
            "{line}"
        );
    }
}

#[test]
#[ignore = "needs script, for a terminal"]
fn a_long_transfer_shows_a_bar_only_at_a_terminal_and_clears_it() {
    let cluster = fast_cluster();
    cluster.put("/title", &content(1, 300 << 10), &["--rate", "800kbit"]);
    let line = format!("stty cols 80 rows 24; '{}' play /title -o copy", env!("CARGO_BIN_EXE_cadmus"));
    let mut script = Command::new("script");
    script.args(["--quiet", "--return", "--command", &line, "/dev/null"]).current_dir(cluster.path(""));
    script.env("TERM", "xterm").env("SHELL", "/bin/sh").env_remove("NO_COLOR").env_remove("CADMUS_CONFIG");
    let screen = Process::spawn(script).finish().text();
    let (_, after_the_last) = screen.rsplit_once(" of 300.00 KiB").unwrap_or_else(|| panic!("{screen:?}"));
    assert!(after_the_last.contains("\x1b[2K"), "the line is not erased: {screen:?}");
    assert!(!cluster.run(&["play", "/title", "-o", "copy"]).ok().stderr.contains("KiB"));
}
