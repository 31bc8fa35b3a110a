//! What the gateway lets one upload, or one address, take.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use cadmus_media::synthetic::{Movie, steady};
use cadmus_protocol::BitRate;
use rustix::process::Signal;
use socket2::{Domain, Socket, Type};

use crate::harness::{Cluster, PATIENCE, Process, content, wait_for};
use crate::viewers::upload;

/// A second address on loopback.
const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

/// Starts the node of `cluster` with 400 open files, which make 200 connections and 25 short reads.
fn start_with_few_files(cluster: &Cluster) -> Process {
    let mut shell = Command::new("sh");
    shell.args(["-c", "ulimit -n 400 && exec \"$0\" node \"$1\"", env!("CARGO_BIN_EXE_cadmus")]);
    shell.arg(cluster.path(&Cluster::config_of(1)));
    Process::spawn(shell)
}

fn connect(cluster: &Cluster, from: Ipv4Addr) -> std::io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from((from, 0)).into())?;
    socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, cluster.port(1))).into())?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket.into())
}

/// The status that [`NEIGHBOUR`] gets for a range of `target`, and its connection, unless that is closed.
fn ask(cluster: &Cluster, target: &str, range: &str) -> Option<(u16, TcpStream)> {
    let mut socket = connect(cluster, NEIGHBOUR).unwrap();
    let mut start = [0; 12];
    let request = format!("GET {target} HTTP/1.1\r\nHost: localhost\r\nRange: bytes={range}\r\n\r\n");
    socket.write_all(request.as_bytes()).and_then(|()| socket.read_exact(&mut start)).ok()?;
    Some((String::from_utf8_lossy(&start[9..]).parse().unwrap(), socket))
}

#[test]
fn one_address_gets_half_of_the_connections_and_of_the_short_reads() {
    let cluster = Cluster::init(1, &[]);
    let mut node = start_with_few_files(&cluster);
    node.wait_healthy(cluster.port(1));
    // All its picture falls due at once, and so is read as a header is.
    let length = Duration::from_secs(20);
    let film = Movie::new(steady(BitRate::mbit(2), length)).audio(steady(BitRate(48_000), length));
    upload(&cluster, "/film", &film.tracks_apart().build());

    let reads: Vec<_> = (0..15).map(|_| ask(&cluster, "/media/film", "0-3999999").unwrap()).collect();
    assert_eq!(Vec::from_iter(reads.iter().map(|(status, _)| *status)), [&[206; 13][..], &[503; 2]].concat());
    assert_eq!(cluster.request(1, "GET", "/media/film").header("Range", "bytes=4-7").send().body, b"ftyp");
    drop(reads);
    wait_for("the reads to come back", || {
        ask(&cluster, "/media/film", "4-7").filter(|(status, _)| *status == 206)
    });

    let held: Vec<_> = (0..200).map_while(|_| ask(&cluster, "/healthz", "0-")).collect();
    assert!((80..=100).contains(&held.len()), "{} connections", held.len());
    assert_eq!(cluster.get(1, "/healthz").status, 200);
    drop(held);
    wait_for("the connections to come back", || ask(&cluster, "/healthz", "0-"));
}

#[test]
fn tls_handshakes_that_stand_still_count_as_connections() {
    let cluster = Cluster::init(1, &[]);
    let issued = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    cluster.write(&format!("{}/cert.pem", Cluster::DIR), issued.cert.pem());
    cluster.write(&format!("{}/key.pem", Cluster::DIR), issued.signing_key.serialize_pem());
    let settings = "[gateway]\ntls_cert = \"cert.pem\"\ntls_key = \"key.pem\"";
    cluster.edit(&Cluster::config_of(1), |config| config.replace("[gateway]", settings));
    let _node = start_with_few_files(&cluster);
    // What is not TLS gets an alert, whose record type is 21, from a server that has taken the connection.
    let is_answered = |from| {
        let mut first = [0];
        let answer = connect(&cluster, from).and_then(|mut socket| {
            socket.write_all(b"not a handshake").and_then(|()| socket.read_exact(&mut first))
        });
        answer.is_ok() && first == [21]
    };
    wait_for("the gateway", || is_answered(NEIGHBOUR).then_some(()));
    let silence = || connect(&cluster, NEIGHBOUR).unwrap();
    let mut silent = Vec::from_iter((0..110).map(|_| silence()));
    wait_for("its share to be used up", || {
        // An earlier question may have held a place while those came, and have given it back since.
        silent.push(silence());
        (!is_answered(NEIGHBOUR)).then_some(())
    });
    assert!(is_answered(Ipv4Addr::LOCALHOST));
}

#[test]
fn a_crowd_that_comes_faster_than_it_is_taken_in_is_queued() {
    let mut cluster = Cluster::start(1, &[]);
    let gateway = SocketAddr::from((Ipv4Addr::LOCALHOST, cluster.port(1)));
    cluster.node(1).signal(Signal::STOP);
    let crowd: Result<Vec<_>, _> = (0..200).map(|_| TcpStream::connect_timeout(&gateway, PATIENCE)).collect();
    cluster.node(1).signal(Signal::CONT);
    assert_eq!(crowd.unwrap().len(), 200);
}

#[test]
fn an_upload_is_taken_in_no_faster_than_the_link() {
    let cluster = Cluster::serve(&["--link-rate", "8Mbit"]);
    let bytes = content(1, 3_000_000);
    let began = Instant::now();
    upload(&cluster, "/plain", &bytes);
    // It takes 3 s on that link, less what the last turn lets through. A busy machine can only add to that.
    assert!(began.elapsed() > Duration::from_millis(2500), "{:?}", began.elapsed());
}

#[test]
fn an_upload_that_a_crash_cut_off_is_cleared_away_at_the_next_start() {
    let mut cluster = Cluster::start(1, &[]);
    let spool = cluster.path(&format!("{}/node-1/state/spool", Cluster::DIR));
    let names = || Vec::from_iter(fs::read_dir(&spool).unwrap().map(|entry| entry.unwrap().file_name()));
    let mut socket = connect(&cluster, Ipv4Addr::LOCALHOST).unwrap();
    let token = cluster.token();
    let fields = format!("Host: localhost\r\nAuthorization: Bearer {token}\r\nContent-Length: 9");
    write!(socket, "PUT /media/f HTTP/1.1\r\n{fields}\r\n\r\nhalf").unwrap();
    wait_for("the upload", || names().pop());
    cluster.kill(1);
    fs::write(spool.join("notes"), "not the node's").unwrap();
    assert_eq!(names().len(), 2);
    cluster.start_all();
    assert_eq!(names(), ["notes"]);
}
