//! The gateway's `/media`, `/api` and `/metrics`, and who may use them.

mod access;

use std::io::{BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use cadmus_gateway::signed_link;
use cadmus_media::synthetic::{Movie, steady};
use cadmus_protocol::{BitRate, UnixTime};

use crate::harness::{
    Cluster, PATIENCE, Process, Request, Response, assert_same, content, shared_media, wait_for,
};
use crate::viewers::{self, RATE, admitted, assert_refused, fill, streams, upload};

/// A name with something to trip each layer, and how RFC 3986 writes it.
const AWKWARD: (&str, &str) = (
    "/a b/<script>[1],100%+#?\"é語\n.mp4",
    "/a%20b/%3Cscript%3E%5B1%5D%2C100%25%2B%23%3F%22%C3%A9%E8%AA%9E%0A.mp4",
);

fn film(seconds: u64) -> Vec<u8> {
    Movie::new(steady(RATE, Duration::from_secs(seconds))).build()
}

fn range(cluster: &Cluster, target: &str, range: &str) -> Request {
    cluster.request(1, "GET", target).header("Range", &format!("bytes={range}"))
}

/// Opens a response that must succeed, and checks that it begins with `expected`.
#[track_caller]
fn watch(request: &Request, expected: &[u8]) -> BufReader<TcpStream> {
    let (head, mut socket) = request.open().unwrap();
    assert!(matches!(head.status, 200 | 206), "status {}", head.status);
    let mut first = vec![0; 1000];
    socket.read_exact(&mut first).unwrap();
    assert_same(&first, &expected[..1000], "the first bytes");
    socket
}

#[test]
fn ranges_and_conditions_follow_rfc_9110_and_probes_hold_no_slot() {
    let cluster = Cluster::serve(&[]);
    let film = film(10);
    upload(&cluster, "/film", &film);
    let size = film.len();

    let head = cluster.request(1, "HEAD", "/media/film").send();
    assert_eq!(head.header("Content-Length"), Some(size.to_string().as_str()));
    assert_eq!(
        (head.header("Content-Type"), head.header("Accept-Ranges")),
        (Some("video/mp4"), Some("bytes"))
    );
    for (asked, given) in [
        ("0-1".to_owned(), 0..2),
        ("-500".to_owned(), size - 500..size),
        ("700000-899999".to_owned(), 700_000..900_000),
        (format!("{}-99999999999999999999999", size - 9), size - 9..size),
    ] {
        let response = range(&cluster, "/media/film", &asked).send();
        let place = format!("bytes {}-{}/{size}", given.start, given.end - 1);
        assert_eq!((response.status, response.header("Content-Range")), (206, Some(place.as_str())));
        assert_same(&response.body, &film[given], &asked);
    }
    let past = range(&cluster, "/media/film", &format!("{size}-")).send();
    assert_eq!((past.status, past.header("Content-Range")), (416, Some(format!("bytes */{size}").as_str())));

    let several = range(&cluster, "/media/film", "-2,4-7").send();
    let boundary =
        several.header("Content-Type").unwrap().strip_prefix("multipart/byteranges; boundary=").unwrap();
    let part = |place| {
        format!("\r\n--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes {place}/{size}\r\n\r\n")
    };
    let (first, second) = (part(format!("{}-{}", size - 2, size - 1)), part("4-7".to_owned()));
    let end = format!("\r\n--{boundary}--\r\n");
    assert_eq!(
        several.body,
        [first.as_bytes(), &film[size - 2..], second.as_bytes(), b"ftyp", end.as_bytes()].concat()
    );

    let tag = head.header("ETag").unwrap();
    let modified = head.header("Last-Modified").unwrap();
    let status = |name, value| range(&cluster, "/media/film", "0-1").header(name, value).send().status;
    assert_eq!([status("If-None-Match", tag), status("If-Modified-Since", modified)], [304, 304]);
    assert_eq!([status("If-Match", "\"other\""), status("If-Range", tag)], [412, 206]);
    assert_eq!(admitted(&cluster), 0);

    let stale = range(&cluster, "/media/film", "0-1").header("If-Range", "\"other\"").send();
    assert_same(&stale.body, &film, "the whole film");
    wait_for("one admission, which has ended", || {
        (admitted(&cluster) > 0 && streams(&cluster) == 0).then_some(())
    });
}

#[test]
fn files_are_stored_replaced_and_erased_only_with_the_token() {
    let cluster = Cluster::serve(&[]);
    let token = cluster.token();
    let first = content(1, 900_000);
    let second = content(2, 10);
    let write = |method, target| cluster.request(1, method, target).token(&token);
    for stranger in [cluster.request(1, "PUT", "/media/d/f"), write("PUT", "/media/d/f").token("guess")] {
        let response = stranger.body(b"x").send();
        assert_eq!((response.status, response.header("WWW-Authenticate").is_some()), (401, true));
    }
    assert_eq!(cluster.get(1, "/media/d/f").status, 404);

    let created = write("PUT", "/media/d/f").body(&first).send();
    assert_eq!((created.status, &created.json()["kind"]), (201, &"file".into()));
    assert_same(&cluster.get(1, "/media/d/f").body, &first, "the plain file");
    assert_eq!(write("PUT", "/media/d/f").header("If-None-Match", "*").body(&second).send().status, 412);
    let update = write("PUT", "/media/d/f").header("If-Match", created.header("ETag").unwrap()).body(&second);
    assert_eq!([update.send().status, update.send().status], [200, 412]);
    assert_eq!(cluster.get(1, "/media/d/f").body, second);

    assert_eq!(write("PUT", "/media/empty").body(b"").send().status, 201);
    assert_eq!(cluster.get(1, "/media/empty").header("Content-Length"), Some("0"));
    assert_eq!(write("PUT", "/media/raw?rate=800kbit").body(&first).send().json()["duration_s"], 9.0);
    for (target, status) in
        [("/media/d", 409), ("/media/x?rate=fast", 400), ("/media/d/%2e%2e/x", 400), ("/api/status", 405)]
    {
        let response = write("PUT", target).body(b"x").send();
        assert_eq!((response.status, response.text().lines().count()), (status, 1), "{target}");
    }

    assert_eq!(cluster.request(1, "DELETE", "/media/d/f").send().status, 401);
    assert_eq!(
        ["/media/d", "/media/d/f", "/media/d/f"].map(|target| write("DELETE", target).send().status),
        [409, 204, 404]
    );
}

#[test]
fn an_awkward_name_is_the_same_title_everywhere_and_stays_text() {
    let mut cluster = Cluster::serve(&[]);
    let (name, encoded) = AWKWARD;
    cluster.put(name, &film(2), &[]);
    assert_same(&cluster.get(1, &format!("/media{encoded}")).body, &film(2), "the film");
    assert_eq!(cluster.get(1, "/api/list/a%20b").json()["entries"][0]["path"], name);
    assert_eq!(cluster.get(1, "/api/search?q=%2B%23").json()["entries"][0]["path"], name);
    assert_eq!(cluster.get(1, &format!("/api/link{encoded}")).json()["media"], format!("/media{encoded}"));
    let master = cluster.get(1, &format!("/hls{encoded}/master.m3u8")).text();
    assert!(master.starts_with("#EXTM3U") && !master.contains("script"), "{master}");
    assert_eq!(cluster.get(1, &format!("/media{encoded}%1B.gone")).text().lines().count(), 1);

    cluster.node(1).wait_for_text(".gone");
    assert!(cluster.node(1).log().lines().all(|line| !line.starts_with(".mp4") && !line.contains('\x1b')));
}

#[test]
fn on_a_full_link_strangers_are_refused_while_a_viewer_seeks_on_its_one_reservation() {
    let film = film(100);
    let cluster = viewers::serve_film(&film, "20Mbit");
    let player = |name, offset: usize| {
        range(&cluster, "/media/film", &format!("{offset}-")).header("User-Agent", name)
    };
    let mut browser = watch(&player("browser", 0), &film);
    let mut ffmpeg = watch(&player("Lavf/59", 0), &film);
    let crowd = fill(&cluster, "/media/film");
    let full = crowd.len() as u64 + 2;
    wait_for("a stream for each", || (streams(&cluster) == full).then_some(()));
    assert_refused(&player("stranger", 0).send());
    assert_eq!(range(&cluster, "/media/film", "4-7").send().body, b"ftyp");

    // A browser hangs up and then asks again. ffmpeg asks first, and hangs up when it has the head of the answer.
    browser.get_ref().shutdown(Shutdown::Write).unwrap();
    // The gateway closes its end once it has heard of that, which may take long on a busy machine.
    let _ = std::io::copy(&mut browser, &mut std::io::sink());
    let browser = watch(&player("browser", 9_000_000), &film[9_000_000..]);
    let (head, socket) = player("Lavf/59", 12_000_000).open().unwrap();
    drop(std::mem::replace(&mut ffmpeg, socket));
    let mut first = [0; 1000];
    ffmpeg.read_exact(&mut first).unwrap();
    assert_eq!((head.status, &first[..]), (206, &film[12_000_000..][..1000]));
    assert_eq!(streams(&cluster), full);

    drop((browser, ffmpeg, crowd));
    wait_for("the slots to come back", || (streams(&cluster) == 0).then_some(()));
    watch(&player("stranger", 0), &film);
}

#[test]
fn ranges_that_are_opened_and_dropped_read_little_and_leave_no_slot_taken() {
    let film = film(200);
    let cluster = viewers::serve_film(&film, "100Mbit");
    let offsets = [1, 7, 3, 9, 5].map(|tenths| film.len() / 10 * tenths);
    for offset in offsets {
        // The gateway waits longest to hear of this player's hang-up. One that it missed would linger and read on.
        let request = range(&cluster, "/media/film", &format!("{offset}-")).header("User-Agent", "mpv");
        watch(&request, &film[offset..]);
    }
    wait_for("the slot to come back", || (streams(&cluster) == 0).then_some(()));
    let sent = cluster.run(&["status", "--json"]).json()["nodes"][0]["counters"]["sent"].as_u64().unwrap();
    // Each range asks for 20 to 180 s of the film.
    assert!(sent <= 5 * RATE.size_in(Duration::from_secs(8)).0, "{sent} bytes were read");
}

#[test]
fn a_title_that_no_schedule_can_carry_can_still_be_downloaded() {
    let cluster = Cluster::serve(&["--link-rate", "40Mbit"]);
    let length = Duration::from_secs(40);
    let film = Movie::new(steady(BitRate::mbit(1), length)).audio(steady(BitRate(48_000), length));
    let film = film.tracks_apart().build();
    upload(&cluster, "/film", &film);
    assert_same(&cluster.get(1, "/media/film").body, &film, "the film");
    assert_eq!(admitted(&cluster), 0);
}

#[test]
fn ffmpeg_can_seek_from_the_sound_of_such_a_title_back_to_its_picture() {
    let length = Duration::from_secs(40);
    let film = Movie::new(steady(BitRate::mbit(1), length)).audio(steady(BitRate(512_000), length));
    let film = film.tracks_apart().build();
    let cluster = viewers::serve_film(&film, "40Mbit");
    let from = |offset| range(&cluster, "/media/film", &format!("{offset}-")).header("User-Agent", "Lavf/59");
    let sound = film.len() - 2_000_000;
    let earlier = watch(&from(sound), &film[sound..]);
    wait_for("the viewing", || (streams(&cluster) == 1).then_some(()));
    let (head, mut socket) = from(1000).open().unwrap();
    drop(earlier);
    let mut first = [0; 1000];
    socket.read_exact(&mut first).unwrap();
    assert_eq!((head.status, &first[..]), (206, &film[1000..2000]));
}

#[test]
fn a_player_that_walks_in_small_ranges_becomes_one_viewing() {
    let cluster = Cluster::serve(&[]);
    let film = film(40);
    upload(&cluster, "/film", &film);
    let step = |start: usize| {
        let end = film.len().min(start + 100_000);
        assert_same(
            &range(&cluster, "/media/film", &format!("{start}-{}", end - 1)).send().body,
            &film[start..end],
            "a step",
        );
    };
    (0..1_500_000).step_by(100_000).for_each(step);
    wait_for("the viewing", || (streams(&cluster) == 1).then_some(()));
    (1_500_000..film.len()).step_by(100_000).for_each(step);
    wait_for("its end", || (streams(&cluster) == 0).then_some(()));
}

#[test]
fn the_api_and_the_metrics_describe_titles_and_the_cluster() {
    let cluster = Cluster::serve(&[]);
    let stored = upload(&cluster, "/film", &film(20));
    let blocks = stored["size"].as_u64().unwrap().div_ceil(stored["block_size"].as_u64().unwrap());
    let plot = cluster.get(1, "/api/plot/film").json();
    for set in ["displayed", "read"] {
        assert_eq!(
            plot[set].as_array().unwrap().iter().map(|count| count.as_u64().unwrap()).sum::<u64>(),
            blocks
        );
    }
    let status = cluster.get(1, "/api/status").json();
    assert_eq!(status["nodes"][0]["state"], "up");
    assert!(status["cycle_tables"][0]["resources"][0]["reserved"][0].is_number(), "{status}");

    assert_eq!(cluster.get(1, "/media/missing").status, 404);
    let metrics = cluster.get(1, "/metrics").text();
    for line in [
        "cadmus_http_responses_total{route=\"media\",status=\"404\"} 1",
        "cadmus_node_late_blocks_total 0",
        "# EOF",
    ] {
        assert!(metrics.lines().any(|found| found == line), "{line} is not in\n{metrics}");
    }
}

#[test]
fn oversized_and_broken_requests_are_turned_away_and_store_nothing() {
    let cluster = Cluster::serve(&[]);
    assert_eq!(cluster.request(1, "GET", "/").header("X-Padding", &"x".repeat(40_000)).send().status, 431);
    let put = cluster.request(1, "PUT", "/media/f").token(&cluster.token());
    assert_eq!(put.clone().header("Content-Length", "1000000000000000000").open().unwrap().0.status, 413);

    let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, cluster.port(1))).unwrap();
    let token = cluster.token();
    write!(socket, "PUT /media/f HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\nContent-Length: 9\r\n\r\nhalf").unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let _ = socket.read_to_end(&mut Vec::new());
    assert_eq!(put.header("If-None-Match", "*").body(b"whole").send().status, 201);
}

#[test]
#[ignore = "needs half a minute"]
fn connections_that_stand_still_are_closed() {
    let cluster = Cluster::serve(&[]);
    let upload = format!(
        "PUT /media/f HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {}\r\nContent-Length: 9\r\n\r\nhalf",
        cluster.token()
    );
    let answered = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let sockets = ["", "GET / HT", answered, &format!("{answered}GET / HT"), &upload].map(|sent| {
        let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, cluster.port(1))).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.write_all(sent.as_bytes()).unwrap();
        socket
    });
    for (number, mut socket) in sockets.into_iter().enumerate() {
        socket.read_to_end(&mut Vec::new()).unwrap_or_else(|cause| panic!("connection {number}: {cause}"));
    }
    assert_eq!(cluster.get(1, "/media/f").status, 404);
}

#[test]
#[ignore = "needs curl"]
fn https_is_spoken_with_the_users_certificate() {
    let sandbox = crate::harness::Sandbox::default();
    let issued = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    sandbox.write("cert.pem", issued.cert.pem());
    sandbox.write("key.pem", issued.signing_key.serialize_pem());
    sandbox.write("film", film(10));
    let ports = crate::harness::Ports::claim(1);
    let port = ports.nth(1).to_string();
    let _server =
        sandbox.spawn(&["serve", "film", "--port", &port, "--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    let body = wait_for("the film over HTTPS", || {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--fail", "--noproxy", "*", "--cacert"]).arg(sandbox.path("cert.pem"));
        curl.arg(format!("https://localhost:{port}/media/film"));
        Some(Process::spawn(curl).finish()).filter(|output| output.code == Some(0))
    });
    assert_same(&body.stdout, &film(10), "the film");
}

#[test]
#[ignore = "needs ../shared"]
fn every_media_file_comes_back_byte_for_byte() {
    let cluster = Cluster::start(2, &[]);
    for file in shared_media() {
        let name = format!("/{}", file.file_name().unwrap().to_str().unwrap());
        let bytes = fs::read(&file).unwrap();
        assert_eq!(upload(&cluster, &name, &bytes)["kind"], "media", "{name}");
        let response = cluster.get(2, &format!("/media{name}"));
        let content_type = response.header("Content-Type").unwrap();
        assert!(
            content_type.starts_with("video/") || content_type.starts_with("audio/"),
            "{name}: {content_type}"
        );
        assert_same(&response.body, &bytes, &name);
    }
}

/// Plays a film. The result is how long the player stood still, or the refusal.
fn view(cluster: &Cluster, film: &[u8]) -> Result<Duration, Response> {
    let (mut head, mut socket) = cluster.request(1, "GET", "/media/film").open().unwrap();
    if head.status != 200 {
        socket.read_to_end(&mut head.body).unwrap();
        return Err(head);
    }
    let mut playout = viewers::Playout::default();
    let quarter = Duration::from_millis(250);
    for expected in film.chunks(BitRate::size_in(RATE, quarter).0 as usize) {
        let mut found = vec![0; expected.len()];
        socket.read_exact(&mut found).unwrap();
        playout.receive(quarter);
        assert_same(&found, expected, "the film");
    }
    Ok(playout.stalled)
}

#[test]
#[ignore = "needs a machine that is otherwise idle"]
fn long_at_twice_capacity_those_admitted_never_wait_and_the_rest_get_503() {
    let cluster = Cluster::serve(&["--link-rate", viewers::LINK]);
    let film = film(30);
    upload(&cluster, "/film", &film);
    upload(&cluster, "/plain", &content(1, 20_000_000));
    // Neither a download nor connections that do nothing may cost the viewers anything.
    let (_, mut download) = cluster.request(1, "GET", "/media/plain").open().unwrap();
    thread::spawn(move || std::io::copy(&mut download, &mut std::io::sink()));
    let _idle =
        Vec::from_iter((0..200).map(|_| TcpStream::connect((Ipv4Addr::LOCALHOST, cluster.port(1))).unwrap()));
    viewers::overload(|| view(&cluster, &film));
}

#[test]
#[ignore = "needs a machine that is otherwise idle"]
fn long_viewers_play_through_the_loss_of_a_storage_node() {
    let film = film(30);
    viewers::lose_a_node(&film, |cluster| view(cluster, &film));
}
