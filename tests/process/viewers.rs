//! What the tests of the gateway share: uploads, and viewers that notice when they would stall.

use std::io::BufReader;
use std::net::TcpStream;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use cadmus_protocol::BitRate;
use serde_json::Value;

use crate::harness::{Cluster, Process, Response, Sandbox, Signal, wait_for};

/// The rate of the titles.
pub(crate) const RATE: BitRate = BitRate::mbit(2);
/// A link that would carry [`BOUND`] of them if nothing else took any of it.
pub(crate) const LINK: &str = "24Mbit";
const BOUND: usize = 12;
/// A player asks for no more while it holds this much.
const BUFFER: Duration = Duration::from_secs(15);

/// Stores `bytes` through the first gateway, and returns what it says of them.
#[track_caller]
pub(crate) fn upload(cluster: &Cluster, path: &str, bytes: &[u8]) -> Value {
    let response =
        cluster.request(1, "PUT", &format!("/media{path}")).token(&cluster.token()).body(bytes).send();
    assert_eq!(response.status, 201, "{path}: {}", response.text());
    response.json()
}

/// Serves `film` as `/film` on a link of `rate`, which an upload would have to wait for.
pub(crate) fn serve_film(film: &[u8], rate: &str) -> Cluster {
    let sandbox = Sandbox::default();
    sandbox.write("film", film);
    let cluster = Cluster::serve_in(sandbox, &["film", "--link-rate", rate]);
    wait_for("the import", || (cluster.request(1, "HEAD", "/media/film").send().status == 200).then_some(()));
    cluster
}

/// Runs ffmpeg in the cluster's folder with `args`, split at spaces, and returns its output.
#[track_caller]
pub(crate) fn ffmpeg(cluster: &Cluster, args: &str) -> Vec<u8> {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-v", "error"]).args(args.split(' ')).current_dir(cluster.path(""));
    command.env("no_proxy", "*");
    Process::spawn(command).finish().ok().stdout
}

/// The streams that hold a reservation.
pub(crate) fn streams(cluster: &Cluster) -> u64 {
    cluster.run(&["status", "--json"]).json()["streams"].as_u64().unwrap()
}

/// The reservations that the first node has committed.
pub(crate) fn admitted(cluster: &Cluster) -> u64 {
    cluster.run(&["status", "--json"]).json()["nodes"][0]["counters"]["admitted"].as_u64().unwrap()
}

/// Holds responses open, all alike, until one is refused.
pub(crate) fn fill(cluster: &Cluster, target: &str) -> Vec<BufReader<TcpStream>> {
    let request = cluster.request(1, "GET", target).header("User-Agent", "crowd");
    let opened = (0..100).map(|_| request.open().unwrap());
    let crowd: Vec<_> = opened.map_while(|(head, socket)| (head.status == 200).then_some(socket)).collect();
    assert!((1..100).contains(&crowd.len()), "{} were admitted", crowd.len());
    crowd
}

#[track_caller]
pub(crate) fn assert_refused(response: &Response) {
    assert_eq!(response.status, 503);
    assert!(response.header("Retry-After").unwrap().parse::<u32>().unwrap() > 0);
    assert!(response.text().starts_with("refused: not enough network"), "{}", response.text());
}

/// Every URI of a playlist: first those on lines of their own, and then those in attributes.
pub(crate) fn uris(playlist: &str) -> Vec<&str> {
    let attributes = playlist.split("URI=\"").skip(1).filter_map(|rest| rest.split('"').next());
    playlist.lines().filter(|line| !line.starts_with('#') && !line.is_empty()).chain(attributes).collect()
}

/// A player that starts a second after it has its first piece, and stands still whenever it runs dry.
pub(crate) struct Playout {
    buffer: Duration,
    runs_dry: Option<Instant>,
    pub(crate) stalled: Duration,
}

impl Default for Playout {
    fn default() -> Self {
        Self::holding(BUFFER)
    }
}

impl Playout {
    pub(crate) fn holding(buffer: Duration) -> Self {
        Self { buffer, runs_dry: None, stalled: Duration::ZERO }
    }

    pub(crate) fn receive(&mut self, length: Duration) {
        let now = Instant::now();
        let runs_dry = self.runs_dry.unwrap_or(now + Duration::from_secs(1));
        self.stalled += now.saturating_duration_since(runs_dry);
        let runs_dry = *self.runs_dry.insert(runs_dry.max(now) + length);
        thread::sleep(runs_dry.duration_since(now).saturating_sub(self.buffer));
    }
}

/// Sends twice as many viewers as [`LINK`] could carry. Each returns how long it stalled, or its refusal.
pub(crate) fn overload(view: impl Fn() -> Result<Duration, Response> + Sync) {
    let outcomes: Vec<_> = thread::scope(|scope| {
        let arrive = |_| {
            thread::sleep(Duration::from_millis(250));
            scope.spawn(&view)
        };
        let viewers: Vec<_> = (0..2 * BOUND).map(arrive).collect();
        viewers.into_iter().map(|viewer| viewer.join().unwrap()).collect()
    });
    outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).for_each(assert_refused);
    let stalls: Vec<_> = outcomes.into_iter().flatten().collect();
    assert!((BOUND / 2..=BOUND).contains(&stalls.len()), "{} were admitted", stalls.len());
    assert!(stalls.iter().all(Duration::is_zero), "{stalls:?}");
}

/// Stores `film` on three nodes, and kills the catalog's leader, or the last node if the leader is the first,
/// while three viewers watch through the first.
pub(crate) fn lose_a_node(film: &[u8], view: impl Fn(&Cluster) -> Result<Duration, Response> + Sync) {
    // The link is slow enough that reading ahead cannot finish the film early.
    let mut cluster = Cluster::unmeasured(3, &["--link-rate", LINK]);
    upload(&cluster, "/film", film);
    let victim = if cluster.run(&["status", "--json"]).json()["leader"] == "node-2" { 2 } else { 3 };
    let victim = rustix::process::Pid::from_raw(cluster.node(victim).id() as i32).unwrap();
    thread::scope(|scope| {
        let viewers = [(); 3].map(|()| scope.spawn(|| view(&cluster).map_err(|refusal| refusal.text())));
        wait_for("the viewers", || (streams(&cluster) == 3).then_some(()));
        rustix::process::kill_process(victim, Signal::KILL).unwrap();
        assert_eq!(viewers.map(|viewer| viewer.join().unwrap()), [const { Ok(Duration::ZERO) }; 3]);
    });
}
