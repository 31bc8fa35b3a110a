//! Clusters to measure, and what they report.

use std::net::{Ipv4Addr, SocketAddr};
use std::thread::sleep;
use std::time::Duration;

use cadmus::config::ClientFile;
use cadmus::{Client, PlayOptions};
use cadmus_protocol::BitRate;
use serde_json::Value;

use super::harness::{Cluster, Lan, Process, Visit, wait_for};
use super::table::Sample;
use super::{block_on, seconds};

/// Turns shared reads off in a node's config, so that each viewer of a title costs a read.
pub fn unshared(config: String) -> String {
    format!("cache = \"0B\"\n{config}")
}

/// Starts nodes on loopback with further `args` to `init`, after `change` has been made to each one's config.
pub fn start(nodes: usize, args: &[&str], change: impl Fn(String) -> String) -> Cluster {
    let mut cluster = Cluster::init(nodes, args);
    (1..=nodes).for_each(|node| cluster.edit(&Cluster::config_of(node), &change));
    cluster.start_all();
    cluster
}

/// Where the first node's gateway listens on loopback.
pub fn gateway(cluster: &Cluster) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, cluster.port(1)).into()
}

/// A node on host 1 of a network, behind a link that `tc` limits. The calling thread is on host 2 meanwhile.
pub struct Shaped {
    /// The node.
    pub cluster: Cluster,
    /// The network.
    pub lan: Lan,
    /// Where its gateway listens.
    pub gateway: SocketAddr,
    _visit: Visit,
}

impl Shaped {
    /// The speed of the link.
    pub const RATE: BitRate = BitRate::mbit(100);

    /// Starts it.
    pub fn start() -> Self {
        let lan = Lan::new(2);
        lan.shape(1, Self::RATE);
        let cluster = lan.start(1, &["--link-rate", &format!("{}bit", Self::RATE.0)], unshared);
        Self { gateway: (Lan::address(1), cluster.port(1)).into(), _visit: lan.enter(2), cluster, lan }
    }
}

/// The JSON of `cadmus status`.
pub fn status(cluster: &Cluster) -> Value {
    cluster.run(&["status", "--json"]).json()
}

/// A number in a report.
#[track_caller]
pub fn figure(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Waits until no stream has a reservation.
pub fn wait_until_idle(cluster: &Cluster) {
    wait_for("the streams to end", || (status(cluster)["streams"] == 0).then_some(()));
}

/// A running `cadmus load`.
pub struct Load {
    process: Process,
    length: Duration,
}

impl Load {
    /// Asks for `streams` over the time of `ramp`, and plays for `hold` more. `args` has the titles.
    pub fn start(cluster: &Cluster, args: &[&str], streams: usize, ramp: Duration, hold: Duration) -> Self {
        let ramp_ms = ramp.as_millis();
        let hold_ms = hold.as_millis();
        let line = format!("load --json --streams {streams} --ramp {ramp_ms}ms --duration {hold_ms}ms");
        let process = cluster.spawn(&Vec::from_iter(line.split(' ').chain(args.iter().copied())));
        Self { process, length: ramp + hold }
    }

    /// As [`Load::start`], and returns when the last stream has played for a few seconds.
    pub fn settled(cluster: &Cluster, args: &[&str], streams: usize, ramp: Duration, hold: Duration) -> Self {
        const SETTLING: Duration = seconds(3);
        let load = Self::start(cluster, args, streams, ramp, SETTLING + hold);
        sleep(ramp + SETTLING);
        load
    }

    /// Waits for its report. A late block is a result; a corrupt block or a failed stream ends the benchmark.
    pub fn finish(self) -> Value {
        let output = self.process.finish_within(self.length + seconds(60));
        let report: Value = serde_json::from_slice(&output.stdout).expect(&output.stderr);
        assert!(report["failed"] == 0 && report["corrupt_blocks"] == 0, "{report}");
        report
    }
}

/// Does `work` with the library's client.
pub fn with_client<T>(cluster: &Cluster, work: impl AsyncFnOnce(&Client) -> T) -> T {
    block_on(async {
        let file = ClientFile::find(Some(&cluster.path(Cluster::DIR))).unwrap();
        let client = Client::connect(file.client).await.unwrap();
        let outcome = work(&client).await;
        client.close().await;
        outcome
    })
}

/// Opens and closes a title 200 times, and gives the milliseconds from each request to its commit.
pub fn admission_times(cluster: &Cluster, path: &str) -> Sample {
    with_client(cluster, async |client| {
        let entry = client.stat(&path.parse().unwrap()).await.unwrap();
        let mut times = Vec::new();
        for _ in 0..200 {
            let asked = tokio::time::Instant::now();
            let playback = client.play_entry(&entry, PlayOptions::default()).await.unwrap();
            times.push(asked.elapsed().as_secs_f64() * 1e3);
            playback.close().await;
            tokio::time::sleep(Duration::from_millis(13)).await;
        }
        Sample::from_iter(times)
    })
}
