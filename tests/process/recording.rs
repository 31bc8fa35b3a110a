//! `record` and `/record`, with real processes.

#[path = "../../media/tests/media/broadcast.rs"]
pub(crate) mod broadcast;

use std::io::Write;
use std::net::TcpStream;
use std::process::{ChildStdin, Command};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use self::broadcast::{SECOND, Writer};
use crate::faults::{FullLoad, four_nodes, leader};
use crate::harness::{Cluster, Process, Signal, assert_same, content, wait_for};

/// The disk is emulated, since a real one that is calibrated beside other tests may seem too slow for such cycles.
const SHORT_CYCLES: &[&str] = &["--cycle", "500ms", "--emulate-disk", "hdd"];

/// Waits until the title exists and its JSON is `wanted`.
pub(crate) fn until(
    cluster: &Cluster,
    name: &str,
    wanted: impl Fn(&serde_json::Value) -> bool,
) -> serde_json::Value {
    wait_for("the recording", || {
        serde_json::from_slice(&cluster.run(&["stat", name, "--json"]).stdout).ok().filter(&wanted)
    })
}

fn stored(cluster: &Cluster, name: &str) -> Vec<u8> {
    cluster.run(&["get", name, "-"]).ok().stdout
}

/// Sends a chunked request's head as ffmpeg does, and leaves the body to [`send_chunks`].
fn post(cluster: &Cluster, target: &str) -> TcpStream {
    let mut socket = TcpStream::connect(("127.0.0.1", cluster.port(1))).unwrap();
    let fields =
        format!("Host: 127.0.0.1\r\nTransfer-Encoding: chunked\r\nAuthorization: Bearer {}", cluster.token());
    write!(socket, "POST {target} HTTP/1.1\r\nConnection: close\r\n{fields}\r\n\r\n").unwrap();
    socket
}

fn send_chunks(socket: &mut TcpStream, bytes: &[u8]) {
    for chunk in bytes.chunks(32 << 10) {
        socket.write_all(&[format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat()).unwrap();
    }
}

fn hang_up(mut socket: TcpStream) {
    socket.write_all(b"0\r\n\r\n").unwrap();
}

#[test]
fn standard_input_is_recorded_and_watched_until_a_signal_ends_it() {
    let cluster = Cluster::serve(SHORT_CYCLES);
    let feed = Writer::new().play(SECOND, 6).bytes;
    let mut recorder = cluster.spawn(&["record", "/live/camera.ts", "--peak-rate", "2Mbit", "--json"]);
    let mut input = recorder.stdin();
    let (first, second) = feed.split_at(feed.len() / 2);
    input.write_all(first).unwrap();
    assert_eq!(until(&cluster, "/live/camera.ts", |title| title["size"] == first.len())["recording"], true);
    let say_recording = || {
        ["ls", "stat"].map(|command| cluster.run(&[command, "/live/camera.ts"]).text().contains("recording"))
    };
    assert_eq!(say_recording(), [true; 2]);
    let viewer = cluster.spawn(&["play", "/live/camera.ts", "-o", "-"]);
    wait_for("the viewer to reach the edge", || (viewer.stdout().len() == first.len()).then_some(()));
    input.write_all(second).unwrap();
    until(&cluster, "/live/camera.ts", |title| title["size"] == feed.len());

    recorder.signal(Signal::INT);
    let title = recorder.finish().json();
    assert_eq!((&title["recording"], &title["content_type"]), (&false.into(), &"video/mp2t".into()));
    assert_eq!(title["duration_s"].as_f64().unwrap().round(), 6.0);
    assert_eq!(say_recording(), [false; 2]);
    assert_same(&viewer.finish().ok().stdout, &feed, "what the viewer saw");
    assert!(cluster.run(&["play", "/live/camera.ts", "--live"]).fails(1).contains("not being recorded"));
}

#[test]
fn the_command_says_what_it_cannot_do_and_that_it_slows_a_source() {
    let cluster = Cluster::serve(SHORT_CYCLES);
    let bytes = content(1, 40_000);
    cluster.write("source", &bytes);
    let record = |args: &[&str]| cluster.run(&[&["record", "/noise", "-i", "source"], args].concat());
    assert_eq!([record(&[]).code, record(&["--rate", "1Mbit", "--peak-rate", "2Mbit"]).code], [Some(2); 2]);
    assert!(record(&["--peak-rate", "900Gbit"]).fails(3).contains("refused"));
    assert!(record(&["--rate", "160kbit"]).ok().stderr.contains("exceeds its declared 160"));
    assert!(record(&["--rate", "1Mbit"]).fails(1).contains("--force"));
    assert!(
        cluster.run(&["record", "/other", "--rate", "1Mbit", "-i", "absent"]).fails(1).contains("absent")
    );
    assert_same(&stored(&cluster, "/noise"), &bytes, "the recording");
}

#[test]
fn the_route_needs_the_token_and_a_rate_and_refuses_with_503() {
    let cluster = Cluster::serve(SHORT_CYCLES);
    let bytes = content(2, 300_000);
    let put =
        |target: &str| cluster.request(1, "PUT", target).token(&cluster.token()).body(b"some bytes").send();
    assert_eq!(cluster.request(1, "PUT", "/record/a?peak_rate=1Mbit").body(b"bytes").send().status, 401);
    assert_eq!([put("/record/a").status, put("/record/a?peak_rate=fast").status], [400; 2]);
    let refusal = put("/record/a?peak_rate=900Gbit");
    assert!(refusal.status == 503 && refusal.header("retry-after").is_some(), "{}", refusal.text());
    let created = put("/record/a?peak_rate=1Mbit");
    assert_eq!((created.status, &created.json()["size"]), (201, &10.into()));
    assert_eq!([put("/record/a?rate=1Mbit").status, cluster.get(1, "/record/a").status], [409, 405]);

    // A sender that is over its rate, and does not wait for the answer.
    let mut socket = post(&cluster, "/record/b?peak_rate=1Mbit");
    send_chunks(&mut socket, &bytes);
    hang_up(socket);
    until(&cluster, "/b", |title| title["recording"] == false);
    assert_same(&stored(&cluster, "/b"), &bytes, "the recording");
}

#[test]
fn a_node_that_is_stopped_stores_what_its_gateway_has_taken_and_closes_the_title() {
    let mut cluster = Cluster::serve(SHORT_CYCLES);
    let bytes = content(5, 100_000);
    let mut socket = post(&cluster, "/record/camera?rate=400kbit");
    send_chunks(&mut socket, &bytes);
    until(&cluster, "/camera", |title| title["size"].as_u64() > Some(0));
    let log = cluster.stop(1).stderr;
    assert!(log.contains("the gateway is stopping; its first 97.7 KiB are kept"), "{log}");
    cluster.start_all();
    assert_eq!(until(&cluster, "/camera", |_| true)["recording"], false);
    assert_same(&stored(&cluster, "/camera"), &bytes, "the recording");
}

#[test]
fn the_playlist_of_a_recording_grows_and_then_ends() {
    let cluster = Cluster::serve(SHORT_CYCLES);
    let feed = Writer::new().play(0, 10).bytes;
    let mut socket = post(&cluster, "/record/camera?peak_rate=4Mbit");
    let (first, second) = feed.split_at(feed.len() / 2);
    send_chunks(&mut socket, first);
    until(&cluster, "/camera", |title| title["size"] == first.len());
    let fetch = |uri: &str| cluster.get(1, &format!("/hls/camera/{uri}"));
    let uris = |playlist: &str| {
        Vec::from_iter(playlist.lines().filter(|line| !line.starts_with('#')).map(str::to_owned))
    };
    let probe = cluster.request(1, "GET", "/hls/camera/master.m3u8").header("Range", "bytes=0-1").send();
    assert_eq!(probe.text(), "#E");
    let main = uris(&fetch("master.m3u8").text()).remove(0);
    // The catalog can hear of bytes before they are indexed.
    let early = wait_for("two segments", || Some(fetch(&main).text()).filter(|text| uris(text).len() >= 2));
    assert!(early.contains("TYPE:EVENT") && !early.contains("ENDLIST") && uris(&early).len() == 2, "{early}");
    // The recording and the viewer, but not the probe.
    assert_eq!(cluster.run(&["status", "--json"]).json()["streams"], 2);

    send_chunks(&mut socket, second);
    hang_up(socket);
    let whole =
        wait_for("the playlist to end", || Some(fetch(&main).text()).filter(|text| text.contains("ENDLIST")));
    assert!(whole.starts_with(&early), "{whole}");
    // Each segment starts with the two packets of the tables.
    let packets: Vec<u8> = uris(&whole).iter().flat_map(|uri| fetch(uri).body.split_off(2 * 188)).collect();
    assert_same(&packets, &feed[2 * 188..], "the segments");
    assert!(fetch(&uris(&fetch("master.m3u8").text())[0]).text().contains("TYPE:VOD"));
}

fn ffmpeg(cluster: &Cluster, args: &[&str]) -> Process {
    let mut command = Command::new("ffmpeg");
    command.current_dir(cluster.path("")).args(["-v", "error", "-nostdin"]).args(args);
    Process::spawn(command)
}

/// Encodes in real time at 25 frames a second, with a key frame in each second.
pub(crate) fn encode(cluster: &Cluster, size: &str, seconds: u64, output: &[&str]) -> Process {
    let picture = format!("testsrc2=s={size}:r=25:d={seconds}");
    let sound = format!("sine=d={seconds}");
    let input = ["-re", "-f", "lavfi", "-i", &picture, "-f", "lavfi", "-i", &sound];
    let codecs =
        ["-c:v", "libx264", "-preset", "ultrafast", "-g", "25", "-c:a", "aac", "-map", "0", "-map", "1"];
    ffmpeg(cluster, &[&input[..], &codecs, output].concat())
}

fn frames(cluster: &Cluster, input: &[&str]) -> usize {
    let output = ["-map", "0:v:0", "-fps_mode", "passthrough", "-f", "framecrc", "-"];
    let listing = ffmpeg(cluster, &[input, &output].concat()).finish().text();
    listing.lines().filter(|line| !line.starts_with('#')).count()
}

/// Passes on what `encoder` has written beyond the first `passed` bytes, and counts that too.
fn relay(encoder: &Process, input: &mut ChildStdin, passed: &mut usize) {
    let output = encoder.stdout();
    input.write_all(&output[std::mem::replace(passed, output.len())..]).unwrap();
}

#[test]
#[ignore = "needs ffmpeg and a quiet machine"]
fn long_a_live_feed_recorded_at_full_load_comes_back_although_its_resolution_changes_and_a_node_is_killed() {
    let mut cluster = four_nodes();
    let victim = leader(&cluster);
    let mut recorder = cluster.spawn(&["record", "/camera", "--peak-rate", "1Mbit"]);
    until(&cluster, "/camera", |title| title["recording"] == true);
    let viewer = cluster.spawn(&["play", "/camera", "-o", "-"]);
    wait_for("the viewer", || (crate::viewers::streams(&cluster) == 2).then_some(()));
    let load = FullLoad::start(&cluster, 20);
    let mut input = recorder.stdin();
    let mut feed = Vec::new();
    for size in ["96x72", "160x120"] {
        let mut encoder = encode(&cluster, size, 6, &["-f", "mpegts", "-"]);
        let mut passed = 0;
        wait_for("the encoder's end", || {
            let is_running = encoder.is_running();
            relay(&encoder, &mut input, &mut passed);
            (!is_running).then_some(())
        });
        if feed.is_empty() {
            cluster.kill(victim);
        }
        feed.extend(encoder.finish().ok().stdout);
    }
    drop(input);
    load.survives();
    let log = recorder.finish().ok().stderr;
    assert!(
        log.contains(&format!("node-{victim}/disk-1 has dropped out")) && !log.contains("held up"),
        "{log}"
    );
    assert_same(&stored(&cluster, "/camera"), &feed, "the recording");
    assert_same(&viewer.finish().ok().stdout, &feed, "what the viewer saw");
    assert_eq!(until(&cluster, "/camera", |_| true)["duration_s"].as_f64().unwrap().round(), 12.0);
    let playlist = format!("http://127.0.0.1:{}/hls/camera/master.m3u8", cluster.port(victim % 4 + 1));
    assert_eq!(frames(&cluster, &["-i", &playlist]), 300);
}

#[test]
#[ignore = "needs ffmpeg and a quiet machine"]
fn long_killing_the_recorder_or_the_whole_cluster_keeps_all_but_three_cycles_of_a_feed_and_of_a_trickle() {
    const THREE_CYCLES: Duration = Duration::from_secs(6);
    let mut cluster = Cluster::start(3, &["--cycle", "2s", "--emulate-disk", "hdd"]);
    let names = ["/feed-1", "/trickle-1", "/feed-2", "/trickle-2"];
    let mut recorders = names.map(|name| cluster.spawn(&["record", name, "--peak-rate", "1Mbit"]));
    names.iter().for_each(|name| drop(until(&cluster, name, |title| title["recording"] == true)));
    let encoder = encode(&cluster, "160x120", 80, &["-f", "mpegts", "-"]);
    let trickle = content(4, 4000);
    wait_for("the encoder", || (!encoder.stdout().is_empty()).then_some(()));

    // What each recorder has been given, and how much that was at each moment. A trickle is ten bytes a second.
    let mut inputs = recorders.each_mut().map(Process::stdin);
    let mut given = [0; 4];
    let began = Instant::now();
    let mut history = Vec::new();
    let mut feed_until = |seconds, from: usize| {
        while began.elapsed().as_secs() < seconds {
            for place in (from..4).step_by(2) {
                relay(&encoder, &mut inputs[place], &mut given[place]);
                inputs[place + 1].write_all(&trickle[given[place + 1]..][..1]).unwrap();
                given[place + 1] += 1;
            }
            history.push((Instant::now(), given));
            sleep(Duration::from_millis(100));
        }
        let killed = Instant::now();
        history.iter().rfind(|(when, _)| *when + THREE_CYCLES <= killed).unwrap().1
    };
    let first = feed_until(9, 0);
    recorders[..2].iter().for_each(|recorder| recorder.signal(Signal::KILL));
    let second = feed_until(12, 2);
    (1..=3).for_each(|node| cluster.node(node).signal(Signal::KILL));
    drop(recorders);
    (1..=3).for_each(|node| cluster.kill(node));
    let feed = encoder.stdout();
    drop(encoder);

    cluster.start_all();
    let check = |name: &str, source: &[u8], owed: usize| {
        until(&cluster, name, |title| title["recording"] == false);
        let played = cluster.run(&["play", name, "-o", "-"]).ok().stdout;
        assert!(owed > 0 && played.len() >= owed, "{name} has {} of {owed} bytes", played.len());
        assert_same(&played, &source[..played.len()], name);
        if source == feed {
            cluster.write(&format!("played{name}"), played);
            assert!(frames(&cluster, &["-i", &format!("played{name}")]) >= 50, "{name}");
        }
    };
    scope(|scope| {
        for (place, owed) in [first[0], first[1], second[2], second[3]].into_iter().enumerate() {
            let source = if place % 2 == 0 { &feed } else { &trickle };
            scope.spawn(move || check(names[place], source, owed));
        }
    });
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_sends_a_feed_by_http_and_another_decodes_it_while_it_is_recorded() {
    let cluster = Cluster::unmeasured(2, &[]);
    let address = |node, route: &str| format!("http://127.0.0.1:{}/{route}", cluster.port(node));
    let token = format!("Authorization: Bearer {}\r\n", cluster.token());
    let fragmented = ["-f", "mp4", "-movflags", "frag_keyframe+empty_moov", "-method", "PUT"];
    for (name, format) in [("a.ts", &["-f", "mpegts"][..]), ("b.mp4", &fragmented)] {
        let target = address(1, &format!("record/{name}?peak_rate=2Mbit"));
        let encoder = encode(&cluster, "160x120", 8, &[format, &["-headers", &token, &target]].concat());
        until(&cluster, &format!("/{name}"), |title| title["recording"] == true);
        let viewer = cluster.spawn(&["play", &format!("/{name}"), "--live", "-o", "edge"]);
        let playlist = address(2, &format!("hls/{name}/master.m3u8"));
        assert_eq!(frames(&cluster, &["-live_start_index", "0", "-i", &playlist]), 200, "{name}");
        encoder.finish().ok();
        viewer.finish().ok();
        assert!(matches!(frames(&cluster, &["-i", "edge"]), 50 | 100 | 150 | 200), "{name}");
        assert_eq!(frames(&cluster, &["-i", &address(2, &format!("media/{name}"))]), 200, "{name}");
    }
}
