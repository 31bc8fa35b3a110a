//! A sender that is refused finds out, whether or not it reads the answer, and so does the operator.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use crate::harness::{Cluster, Process, assert_same, content, wait_for};
use crate::recording::until;
use crate::viewers::{ffmpeg, upload};

/// Sends the head of a request whose body comes in chunks, as ffmpeg's does.
fn begin(cluster: &Cluster, request: &str, token: &str) -> TcpStream {
    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, cluster.port(1))).unwrap();
    let fields = format!("Host: localhost\r\nTransfer-Encoding: chunked\r\nAuthorization: Bearer {token}");
    write!(socket, "{request} HTTP/1.1\r\n{fields}\r\n\r\n").unwrap();
    socket
}

fn send_chunk(socket: &mut TcpStream, bytes: &[u8]) -> std::io::Result<()> {
    socket.write_all(&[format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat())
}

/// Goes on sending until the gateway has closed the connection, and only then reads the answer.
fn send_until_closed(mut socket: TcpStream) -> String {
    wait_for("the connection to be closed", || send_chunk(&mut socket, &[7; 1000]).err());
    let mut answer = Vec::new();
    let _ = socket.read_to_end(&mut answer);
    String::from_utf8(answer).unwrap()
}

fn is_warned(log: &str, request: &str, cause: &str) -> bool {
    log.lines().any(|line| ["WARN", request, cause].iter().all(|part| line.contains(part)))
}

#[test]
fn a_refused_sender_is_answered_and_cut_off_and_the_cause_is_logged() {
    let mut cluster = Cluster::unmeasured(1, &[]);
    upload(&cluster, "/taken", b"first");
    let token = cluster.token();
    let cases = [
        ("POST /record/a?peak_rate=1Mbit", "guess", 401, "the token is wrong"),
        ("POST /record/taken?peak_rate=1Mbit", &token, 409, "already exists"),
        ("POST /record/b?peak_rate=900Gbit", &token, 503, "refused"),
        ("PUT /media/c", "guess", 401, "the token is wrong"),
        ("PUT /media/taken/d", &token, 409, "not a directory"),
        ("POST /recrod/e", &token, 404, "no such route"),
    ];
    let sockets = cases.map(|(request, token, ..)| begin(&cluster, request, token));
    for ((request, _, status, cause), socket) in cases.into_iter().zip(sockets) {
        let answer = send_until_closed(socket);
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(cause), "{answer}");
        let log = cluster.node(1).log();
        assert!(is_warned(&log, request.split('?').next().unwrap(), cause), "{request}: {log}");
    }
}

#[test]
fn a_sender_whose_recording_fails_on_the_way_is_cut_off() {
    let mut cluster = Cluster::unmeasured(1, &["--cycle", "200ms"]);
    let mut socket = begin(&cluster, "POST /record/camera?peak_rate=1Mbit", &cluster.token());
    send_chunk(&mut socket, &content(1, 10_000)).unwrap();
    until(&cluster, "/camera", |title| title["size"] == 10_000);
    cluster.run(&["rm", "/camera"]).ok();
    let answer = send_until_closed(socket);
    assert!(answer.starts_with("HTTP/1.1 4") || answer.starts_with("HTTP/1.1 5"), "{answer}");
    let cause = answer.trim_end().lines().last().unwrap();
    assert!(is_warned(&cluster.node(1).log(), "POST /record/camera", cause), "{answer}");
}

#[test]
fn an_upload_is_stored_although_its_sender_does_not_wait_and_one_that_breaks_off_is_logged() {
    let mut cluster = Cluster::unmeasured(1, &[]);
    let bytes = content(1, 10_000);
    for (request, ending) in [("PUT /media/whole", &b"0\r\n\r\n"[..]), ("PUT /media/half", b"")] {
        let mut socket = begin(&cluster, request, &cluster.token());
        send_chunk(&mut socket, &bytes).unwrap();
        socket.write_all(ending).unwrap();
    }
    until(&cluster, "/whole", |_| true);
    assert_same(&cluster.get(1, "/media/whole").body, &bytes, "the upload");
    wait_for("the warning", || {
        is_warned(&cluster.node(1).log(), "PUT /media/half", "broke off").then_some(())
    });
    assert_eq!(cluster.get(1, "/media/half").status, 404);
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_fails_when_its_feed_is_refused() {
    let cluster = Cluster::unmeasured(1, &[]);
    upload(&cluster, "/taken", b"first");
    cluster.write("clip.mp4", cadmus_media::sample_clip());
    ffmpeg(&cluster, "-i clip.mp4 -c copy feed.ts");
    let token = cluster.token();
    let cases =
        [("a?peak_rate=4Mbit", "guess"), ("taken?peak_rate=4Mbit", &token), ("b?peak_rate=900Gbit", &token)];
    let senders = cases.map(|(target, token)| {
        let mut command = Command::new("ffmpeg");
        command.current_dir(cluster.path("")).env("no_proxy", "*");
        command.args("-nostdin -v error -re -i feed.ts -c copy -f mpegts -headers".split(' '));
        command.arg(format!("Authorization: Bearer {token}\r\n"));
        command.arg(format!("http://127.0.0.1:{}/record/{target}", cluster.port(1)));
        Process::spawn(command)
    });
    for ((target, _), sender) in cases.into_iter().zip(senders) {
        let ended = sender.finish();
        assert!(ended.code.is_some_and(|code| code != 0), "{target}: {}", ended.stderr);
    }
}

#[test]
fn a_fault_in_the_spool_is_logged_with_its_path_and_answered_without() {
    let mut cluster = Cluster::unmeasured(1, &[]);
    fs::remove_dir(cluster.path("cadmus-data/node-1/state/spool")).unwrap();
    let response = cluster.request(1, "PUT", "/media/file").token(&cluster.token()).body(b"bytes").send();
    assert!(response.status == 500 && !response.text().contains('/'), "{}", response.text());
    cluster.node(1).wait_for_text("node-1/state/spool");
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn an_upload_that_fills_the_spool_gets_507_and_no_path() {
    let cluster = Cluster::init(1, &["--emulate-disk", "hdd"]);
    // The mount is in a namespace of the node's own, and goes with it.
    let script = "mkdir -p $1 && mount -t tmpfs -o size=1m spool $1 && exec $0 node cadmus-data/node-1.toml";
    let mut command = Command::new("unshare");
    command.args([
        "--mount",
        "sh",
        "-c",
        script,
        env!("CARGO_BIN_EXE_cadmus"),
        "cadmus-data/node-1/state/spool",
    ]);
    command.current_dir(cluster.path(""));
    let mut node = Process::spawn(command);
    node.wait_healthy(cluster.port(1));

    let bytes = content(1, 3 << 20);
    let sized = cluster.request(1, "PUT", "/media/large").token(&cluster.token()).body(&bytes).send();
    assert!(sized.status == 507 && !sized.text().contains('/'), "{} {}", sized.status, sized.text());
    let mut socket = begin(&cluster, "PUT /media/large", &cluster.token());
    let _ = send_chunk(&mut socket, &bytes);
    let answer = send_until_closed(socket);
    assert!(answer.starts_with("HTTP/1.1 507") && !answer.contains("state/"), "{answer}");
    upload(&cluster, "/small", &bytes[..500_000]);
}
