//! Play controls through the command line and the gateway, and what ffmpeg decodes from them.

use std::io::Write;
use std::time::Duration;

use cadmus_media::synthetic::{mp4, steady};
use cadmus_protocol::BitRate;

use crate::harness::{Cluster, assert_same, wait_for};
use crate::viewers::{ffmpeg, streams};

fn film(seconds: u64) -> Vec<u8> {
    mp4(&steady(BitRate(400_000), Duration::from_secs(seconds)), 1)
}

fn played(cluster: &Cluster, args: &str) -> Vec<u8> {
    cluster.run(&Vec::from_iter(["play", "-o", "-"].into_iter().chain(args.split(' ')))).ok().stdout
}

#[test]
fn the_gateway_gives_what_play_gives_and_both_say_what_is_wrong_with_a_control() {
    let cluster = Cluster::serve(&[]);
    cluster.put("/film", &film(24), &["--key-frames"]);
    for (query, args) in [
        ("speed=-16", "/film --speed -16x"),
        ("speed=32&scan&start=3", "/film --speed 32 --scan --start 3"),
        ("start=22.5", "/film --start 22.5"),
    ] {
        let response = cluster.get(1, &format!("/media/film?{query}"));
        assert_eq!((response.status, response.header("Content-Type")), (200, Some("video/mp4")), "{query}");
        assert!(response.body.len() > 4000, "{query}");
        assert_same(&response.body, &played(&cluster, args), query);
    }

    cluster.put("/rate", &[7; 100_000], &["--rate", "100kbit"]);
    for (target, args, status, code, cause) in [
        ("film?speed=32", "/film --speed 32", 400, 2, "faster than 16"),
        ("film?speed=0", "/film --speed 0", 400, 2, "between 0.0625 and 256"),
        ("film?scan", "/film --scan", 400, 2, "speed"),
        ("film?start=25", "/film --start 25", 400, 1, "lasts only 24s"),
        ("rate?speed=-2", "/rate --speed -2", 415, 1, "has no index"),
    ] {
        let response = cluster.get(1, &format!("/media/{target}"));
        assert!(
            response.status == status && response.text().contains(cause),
            "{target}: {}",
            response.text()
        );
        let output = cluster.run(&Vec::from_iter(["play"].into_iter().chain(args.split(' '))));
        assert!(output.code == Some(code) && output.stderr.contains(cause), "{args}: {}", output.stderr);
    }

    let viewer = cluster.request(1, "GET", "/media/film?speed=0.2").open().unwrap();
    wait_for("one stream", || (streams(&cluster) == 1).then_some(()));
    drop(viewer);
    wait_for("the slot to come back", || (streams(&cluster) == 0).then_some(()));
}

#[test]
fn load_reports_how_long_seeks_and_resumes_take() {
    let cluster = Cluster::serve(&[]);
    cluster.put("/film", &film(60), &[]);
    let load = Vec::from_iter("load /film --streams 2 --duration 4s --seek-every 200ms --json".split(' '));
    // On a busy machine a run may end before its first resume, or fail for a late block and still report.
    let report = wait_for("a run that gets to a resume", || {
        let report: serde_json::Value = serde_json::from_slice(&cluster.run(&load).stdout).unwrap();
        assert_eq!((report["admitted"].as_u64(), report["failed"].as_u64()), (Some(2), Some(0)));
        (report["resumes"] != 0).then_some(report)
    });
    for (count, times) in [("seeks", "seek_ms"), ("resumes", "resume_ms")] {
        assert!(report[count].as_u64() > Some(0) && report[times]["p99"].as_f64() > Some(0.0), "{report}");
    }
}

/// The checksum of each picture that ffmpeg decodes from `name`, and when it is shown, in seconds from the first.
fn pictures(cluster: &Cluster, name: &str) -> Vec<(String, f64)> {
    let args =
        format!("-xerror -i {name} -map 0:v -fps_mode passthrough -enc_time_base 1:1000 -f framemd5 -");
    let listing = String::from_utf8(ffmpeg(cluster, &args)).unwrap();
    let rows = listing.lines().filter(|line| !line.starts_with('#'));
    let rows: Vec<Vec<&str>> = rows.map(|line| line.split(',').map(str::trim).collect()).collect();
    let time = |row: &[&str]| row[2].parse::<f64>().unwrap() / 1000.0;
    rows.iter().map(|row| (row[5].to_owned(), time(row) - time(&rows[0]))).collect()
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_decodes_the_right_frames_in_order_after_a_seek_and_from_a_scan() {
    const H264: &str = "libx264 -preset veryfast -sc_threshold 0";
    const HEVC: &str = "libx265 -preset ultrafast -x265-params log-level=none:scenecut=0";
    let cluster = Cluster::serve(&[]);
    let check = |name: &str, codec: &str| {
        // 24 s at ten frames a second, with a key frame every second.
        let sources = "-f lavfi -i testsrc2=s=160x120:r=10:d=24 -f lavfi -i sine=d=24";
        ffmpeg(&cluster, &format!("{sources} -c:v {codec} -g 10 -keyint_min 10 -ar 48000 {name}"));
        let original = pictures(&cluster, name);
        let decoded = |args: String| {
            cluster.write(&format!("out-{name}"), played(&cluster, &args));
            let number = |sum: &String| {
                original
                    .iter()
                    .position(|(own, _)| own == sum)
                    .unwrap_or_else(|| panic!("{args}: a wrong picture"))
            };
            Vec::from_iter(
                pictures(&cluster, &format!("out-{name}")).iter().map(|(sum, time)| (number(sum), *time)),
            )
        };
        cluster.run(&["put", name, &format!("/plain/{name}")]).ok();
        assert_eq!(cluster.run(&["put", name, &format!("/keys/{name}"), "--key-frames"]).ok().stderr, "");

        let (numbers, _): (Vec<_>, Vec<_>) =
            decoded(format!("/keys/{name} --start 20.7 --speed 4")).into_iter().unzip();
        assert_eq!(numbers, Vec::from_iter(200..240), "{name}");
        for folder in ["plain", "keys"] {
            for (speed, first, direction) in [("4 --scan --start 2.5", 20, 1.0), ("-4", 230, -1.0)] {
                let frames = decoded(format!("/{folder}/{name} --speed {speed}"));
                let case = format!("{folder}/{name} at {speed}: {frames:?}");
                assert!(
                    frames[0].0 == first && frames.len() >= if folder == "keys" { 5 } else { 3 },
                    "{case}"
                );
                assert!(frames.is_sorted_by(|one, next| one.1 < next.1), "{case}");
                for (number, time) in frames {
                    let crossed = (number as f64 - first as f64) / 10.0;
                    assert!(number % 10 == 0 && (crossed - direction * 4.0 * time).abs() < 0.05, "{case}");
                }
            }
        }
    };
    let titles = [
        ("h264.mp4", H264),
        ("h264.mkv", H264),
        ("h264.ts", H264),
        ("h264.m2ts", H264),
        ("open.mp4", "libx264 -preset veryfast -x264-params scenecut=0:open-gop=1"),
        ("open.ts", "libx264 -preset veryfast -x264-params scenecut=0:open-gop=1:interlaced=1:slices=2"),
        ("hevc.mp4", HEVC),
        ("hevc.ts", HEVC),
        ("vp9.webm", "libvpx-vp9 -deadline realtime -cpu-used 8"),
        ("mpeg2.ts", "mpeg2video -sc_threshold 1000000000"),
    ];
    std::thread::scope(|scope| {
        for (name, codec) in titles {
            scope.spawn(move || check(name, codec));
        }
    });
}

/// Each control, and the state, the motion and for a frame the position that it leaves. Two are wrong.
///
/// The scan starts far from the beginning, since output runs cycles ahead and must not end before the stop.
const SCRIPT: [(&str, &str); 10] = [
    ("pause", "paused play 1x"),
    ("seek 50", "paused play 1x 50"),
    ("step", "paused play 1x 50"),
    ("seek 2:00", "the title lasts only 1:00"),
    ("Scan -2", "playing scan -2x"),
    ("stop", "stopped scan -2x"),
    ("return", "stopped play 1x 0"),
    ("rewind", "a control is pause, resume"),
    ("seek 58", "stopped play 1x 58"),
    ("speed 4", "playing play 4x"),
];

/// Checks the answer to a control of the [`SCRIPT`], which is JSON or a line of text.
#[track_caller]
fn assert_answer(answer: &str, expected: &str) {
    let found = match serde_json::from_str::<serde_json::Value>(answer) {
        Ok(report) if report["state"].is_string() => {
            let [state, motion] = ["state", "motion"].map(|name| report[name].as_str().unwrap());
            format!("{state} {motion} {}", report["position_s"].as_f64().unwrap())
        }
        _ => answer.to_owned(),
    };
    assert!(found.contains(expected), "{found}, not {expected}");
}

#[test]
fn every_control_works_on_a_running_stream_from_standard_input_and_over_http() {
    let cluster = Cluster::serve(&[]);
    cluster.put("/film", &film(60), &[]);
    let ending = played(&cluster, "/film --start 58 --speed 4");

    let mut player = cluster.spawn(&["play", "/film", "--controls", "-o", "-"]);
    player.stdin().write_all(SCRIPT.map(|(control, _)| format!("{control}\n")).concat().as_bytes()).unwrap();
    let output = player.finish().ok();
    assert_eq!(output.stderr.lines().filter(|line| line.starts_with('{')).count(), SCRIPT.len());
    output.stderr.lines().zip(SCRIPT).for_each(|(answer, (_, expected))| assert_answer(answer, expected));
    assert!(output.stdout.ends_with(&ending) && output.stdout.len() > ending.len());

    let send = |control: &str| {
        cluster.request(1, "POST", &format!("/media/film?control=sofa&do={}", control.replace(' ', "+")))
    };
    assert_eq!(send("pause").send().status, 404);
    let viewer = cluster.request(1, "GET", "/media/film?control=sofa");
    let body = std::thread::scope(|scope| {
        let body = scope.spawn(|| viewer.send().body);
        wait_for("the stream", || (send("resume").send().status == 200).then_some(()));
        assert_eq!(viewer.send().status, 409);
        assert_eq!(send("stop").header("Origin", "https://other.example").send().status, 403);
        for (control, expected) in SCRIPT {
            let answer =
                wait_for("the viewer", || Some(send(control).send()).filter(|sent| sent.status != 409));
            assert_answer(&answer.text(), expected);
            if expected.starts_with("stopped") {
                assert_eq!(streams(&cluster), 0);
            }
        }
        body.join().unwrap()
    });
    assert!(body.ends_with(&ending));
    assert_eq!(send("pause").send().status, 404);
}
