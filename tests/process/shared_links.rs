//! Viewers of several gateways behind one shaped link.

use std::io::Read;
use std::thread;
use std::time::{Duration, Instant};

use cadmus_media::synthetic;
use cadmus_protocol::{BitRate, ByteSize};

use crate::harness::{Cluster, Lan, Request, Response};
use crate::hls::segments;
use crate::viewers::{Playout, uris};

const GATEWAYS: usize = 3;
/// The host of all viewers. The link to it is the shaped one.
const SITE: usize = GATEWAYS + 1;
const RATE: BitRate = BitRate::mbit(1);
const OFFERED: usize = 45;
const LINK: &str = "[[link]]\nname = \"uplink\"\nrate = \"20Mbit\"\nviewers = [\"0.0.0.0/0\"]\n";

/// Sends 45 viewers, `apart` from each other, and runs `meanwhile`. At least 14 must play, and none may stall.
fn offer(
    apart: Duration,
    meanwhile: impl FnOnce(&mut Cluster),
    view: impl Fn(&mut Viewer) -> Result<Duration, Response> + Sync,
) {
    let lan = Lan::new(SITE);
    let _visit = lan.enter(SITE);
    let mut cluster = lan.start(GATEWAYS, &[], |text| text.replace("[[disk]]", Cluster::GIVEN_DISK) + LINK);
    cluster.put("/film", &synthetic::mp4(&synthetic::steady(RATE, Duration::from_secs(40)), 1), &[]);
    lan.shape(SITE, BitRate::mbit(20));
    let ports = [1, 2, 3].map(|node| cluster.port(node));
    let outcomes = thread::scope(|scope| {
        let viewers = Vec::from_iter((0..OFFERED).map(|number| {
            thread::sleep(apart);
            let view = &view;
            scope.spawn(move || view(&mut Viewer { ports, number, node: 1 + number % GATEWAYS }))
        }));
        meanwhile(&mut cluster);
        Vec::from_iter(viewers.into_iter().map(|viewer| viewer.join().unwrap()))
    });
    for refusal in outcomes.iter().filter_map(|outcome| outcome.as_ref().err()) {
        assert!(
            refusal.status == 503 && refusal.text().contains("on the link `uplink`"),
            "{}",
            refusal.text()
        );
    }
    let stalls = Vec::from_iter(outcomes.into_iter().flatten());
    println!("{} of {OFFERED} played, and stalled for {stalls:?}", stalls.len());
    assert!(stalls.len() >= 14 && stalls.iter().all(Duration::is_zero));
}

struct Viewer {
    ports: [u16; GATEWAYS],
    number: usize,
    node: usize,
}

impl Viewer {
    fn request(&self, target: &str) -> Request {
        let request = Request::new(self.ports[self.node - 1], "GET", target).to(Lan::address(self.node));
        request.header("User-Agent", &format!("viewer {}", self.number))
    }

    /// Turns to the next gateway if its own fails.
    fn get(&mut self, name: &str) -> Result<Vec<u8>, Response> {
        let target = format!("/hls/film/{name}");
        let response = self.request(&target).try_send().unwrap_or_else(|_| {
            self.node = 1 + self.node % GATEWAYS;
            self.request(&target).send()
        });
        if response.status == 200 { Ok(response.body) } else { Err(response) }
    }

    fn play_hls(&mut self) -> Result<Duration, Response> {
        let master = String::from_utf8(self.get("master.m3u8")?).unwrap();
        let mut fetch =
            |uri: &str| self.get(uri).unwrap_or_else(|failure| panic!("{uri}: {}", failure.text()));
        let playlist = String::from_utf8(fetch(uris(&master)[0])).unwrap();
        let mut playout = Playout::default();
        for (length, uri) in segments(&playlist) {
            fetch(&uri);
            playout.receive(length);
        }
        Ok(playout.stalled)
    }

    /// Reads as fast as it is sent, up to the player's buffer.
    fn play_media(&mut self) -> Result<Duration, Response> {
        let (mut head, mut body) = self.request("/media/film").open().unwrap();
        if head.status != 200 {
            body.read_to_end(&mut head.body).unwrap();
            return Err(head);
        }
        let mut playout = Playout::default();
        let mut received = 0;
        let mut buffer = [0; 1 << 16];
        while let size @ 1.. = body.read(&mut buffer).unwrap() {
            received += size;
            playout.receive(RATE.time_for(ByteSize(size as u64)));
        }
        assert_eq!(head.header("Content-Length"), Some(received.to_string().as_str()));
        Ok(playout.stalled)
    }
}

#[test]
#[ignore = "needs root, iproute2 and a quiet machine"]
fn long_of_45_viewers_who_come_at_once_to_a_link_of_20_mbit_at_least_14_play_and_none_stalls() {
    offer(
        Duration::ZERO,
        |_| (),
        |viewer| if viewer.number % 2 == 0 { viewer.play_media() } else { viewer.play_hls() },
    );
}

#[test]
#[ignore = "needs root, iproute2 and a quiet machine"]
fn long_a_full_link_stalls_nobody_and_admits_no_more_when_the_leader_is_killed() {
    let kill_the_leader = |cluster: &mut Cluster| {
        thread::sleep(Duration::from_secs(5));
        let status = cluster.run(&["status", "--json"]).json();
        let leader = status["leader"].as_str().unwrap().strip_prefix("node-").unwrap().parse().unwrap();
        cluster.kill(leader);
        let survivor = 1 + leader % GATEWAYS;
        let newcomer =
            Request::new(cluster.port(survivor), "GET", "/hls/film/master.m3u8").to(Lan::address(survivor));
        let killed = Instant::now();
        while killed.elapsed() < Duration::from_secs(10) {
            assert_eq!(newcomer.send().status, 503);
            thread::sleep(Duration::from_millis(100));
        }
        assert_eq!(
            cluster.run(&["status", "--json"]).json()["links"][0]["viewings"],
            status["links"][0]["viewings"]
        );
    };
    offer(Duration::from_millis(200), kill_the_leader, Viewer::play_hls);
}
