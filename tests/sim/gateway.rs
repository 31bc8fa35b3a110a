//! Gateways on simulated nodes, and the players that use them. Requests do not cross the simulated network.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cadmus::protocol::{BitRate, ByteSize};
use cadmus_gateway::GatewayConfig;
use cadmus_gateway::sim::SimulatedGateway;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, sleep_until};

use crate::crowd::seconds;
use crate::harness::Cluster;

/// How far ahead of play the players here read.
const BUFFER: Duration = seconds(4);

/// What went wrong for a player.
pub(crate) type Outcome<T> = Result<T, String>;

/// The gateway of one node, as one viewer reaches it. It dies with the node.
#[derive(Clone)]
pub(crate) struct Gateway {
    requests: mpsc::Sender<Request>,
    hand_overs: mpsc::Sender<oneshot::Sender<()>>,
    viewer: u8,
}

struct Request {
    viewer: u8,
    method: &'static str,
    target: String,
    headers: Vec<(&'static str, String)>,
    head: oneshot::Sender<(u16, BTreeMap<String, String>)>,
    body: mpsc::Sender<Option<Outcome<Bytes>>>,
}

/// A response whose body is yet to be read. Dropping it hangs up.
pub(crate) struct Body {
    pub(crate) status: u16,
    headers: BTreeMap<String, String>,
    chunks: mpsc::Receiver<Option<Outcome<Bytes>>>,
}

impl Gateway {
    pub(crate) fn start(cluster: &Cluster, node: u32) -> Self {
        let client = cluster.with_node(node, |node| node.client().clone());
        let config = GatewayConfig {
            token: "token".to_owned(),
            tls: None,
            public: false,
            cors_origins: Vec::new(),
            allowed_hosts: Vec::new(),
            trusted_proxies: Vec::new(),
            url: Some(format!("http://gateway-{node}")),
            takeover_reserve: cluster.config(node).takeover_reserve,
            links: cluster.config(node).links,
            spool_dir: Default::default(),
            ready: Arc::new(|| Ok(())),
        };
        let (requests, mut waiting) = mpsc::channel(1);
        let (hand_overs, mut stops) = mpsc::channel::<oneshot::Sender<()>>(1);
        cluster.machine(node).spawn(async move || {
            let gateway = SimulatedGateway::start(&client, config).unwrap();
            let stopping = gateway.clone();
            spawn_local(async move {
                while let Some(done) = stops.recv().await {
                    stopping.hand_over().await;
                    let _ = done.send(());
                }
            });
            while let Some(request) = waiting.recv().await {
                spawn_local(serve(gateway.clone(), request));
            }
        });
        Self { requests, hand_overs, viewer: 0 }
    }

    /// Has it do what it would if its node got SIGTERM.
    pub(crate) async fn hand_over(&self) {
        let (done, is_done) = oneshot::channel();
        self.hand_overs.send(done).await.unwrap();
        is_done.await.unwrap();
    }

    /// The same gateway from the address of another viewer.
    pub(crate) fn seen_by(&self, viewer: u8) -> Self {
        Self { viewer, ..self.clone() }
    }

    /// Makes a request, whatever its answer is.
    pub(crate) async fn ask(
        &self,
        method: &'static str,
        target: &str,
        headers: Vec<(&'static str, String)>,
    ) -> Outcome<Body> {
        let (head, answer) = oneshot::channel();
        let (body, chunks) = mpsc::channel(1);
        let request = Request { viewer: self.viewer, method, target: target.to_owned(), headers, head, body };
        self.requests.send(request).await.map_err(|_| gone())?;
        let (status, headers) = answer.await.map_err(|_| gone())?;
        Ok(Body { status, headers, chunks })
    }

    /// Any status but a success is an error, which starts with that status.
    pub(crate) async fn open(&self, method: &'static str, target: &str) -> Outcome<Body> {
        self.ask(method, target, Vec::new()).await?.or_failure(target).await
    }

    pub(crate) async fn get(&self, target: &str) -> Outcome<Vec<u8>> {
        self.open("GET", target).await?.bytes().await
    }

    /// The playlist `uri` of the title at `path`.
    pub(crate) async fn playlist(&self, path: &str, uri: &str) -> Outcome<String> {
        self.open("GET", &format!("/hls{path}/{uri}")).await?.text().await
    }

    /// Plays `/media` at `rate`. Gives the bytes, and how long the player stood still.
    pub(crate) async fn play_media(&self, path: &str, rate: BitRate) -> Outcome<(Vec<u8>, Duration)> {
        let mut body = self.open("GET", &format!("/media{path}")).await?;
        let mut playout = Playout::default();
        while let Some(bytes) = body.next().await? {
            playout.receive(&bytes, rate.time_for(ByteSize(bytes.len() as u64))).await;
        }
        Ok((playout.bytes, playout.stalled))
    }

    /// Plays HLS to the end of its playlist. Gives its header and segments, and how long the player stood still.
    pub(crate) async fn play_hls(&self, path: &str) -> Outcome<(Vec<u8>, Duration)> {
        let master = self.playlist(path, "master.m3u8").await?;
        let main = master.lines().find(|line| !line.starts_with('#')).unwrap();
        let mut playout = Playout::default();
        let mut played = 0;
        loop {
            let playlist = self.playlist(path, main).await?;
            if let Some((_, map)) = playlist.split_once("#EXT-X-MAP:URI=\"").filter(|_| played == 0) {
                playout.bytes = self.get(&format!("/hls{path}/{}", map.split('"').next().unwrap())).await?;
            }
            for (length, uri) in segments(&playlist).into_iter().skip(played) {
                playout.receive(&self.get(&format!("/hls{path}/{uri}")).await?, length).await;
                played += 1;
            }
            if playlist.contains("#EXT-X-ENDLIST") {
                return Ok((playout.bytes, playout.stalled));
            }
            sleep(seconds(1)).await;
        }
    }
}

async fn serve(gateway: SimulatedGateway, Request { viewer, method, target, headers, head, body }: Request) {
    let answer = async {
        let mut response = gateway.request(([192, 0, 2, viewer], 1).into(), method, &target, &headers).await;
        let _ = head.send((response.status, std::mem::take(&mut response.headers)));
        while let Ok(room) = body.reserve().await {
            match response.next().await {
                Some(Ok(bytes)) => room.send(Some(Ok(bytes))),
                end => return room.send(end),
            }
        }
    };
    tokio::select! {
        biased;
        () = body.closed() => {}
        () = answer => {}
    }
}

fn gone() -> String {
    "the gateway has gone".to_owned()
}

impl Body {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// Itself if it is a success. Otherwise its status, the `target` that it answers, and its text.
    pub(crate) async fn or_failure(self, target: &str) -> Outcome<Self> {
        match self.status {
            200 | 206 => Ok(self),
            status => Err(format!("{status} for {target}: {}", self.text().await?)),
        }
    }

    pub(crate) async fn next(&mut self) -> Outcome<Option<Bytes>> {
        self.chunks.recv().await.ok_or_else(gone)?.transpose()
    }

    pub(crate) async fn bytes(mut self) -> Outcome<Vec<u8>> {
        let mut all = Vec::new();
        while let Some(bytes) = self.next().await? {
            all.extend_from_slice(&bytes);
        }
        Ok(all)
    }

    pub(crate) async fn text(self) -> Outcome<String> {
        Ok(String::from_utf8(self.bytes().await?).unwrap())
    }
}

/// The length and the URI of each segment of a media playlist.
pub(crate) fn segments(playlist: &str) -> Vec<(Duration, &str)> {
    let entries = playlist.split("#EXTINF:").skip(1).map(|entry| entry.split_once(",\n").unwrap());
    entries
        .map(|(length, rest)| {
            (Duration::from_secs_f64(length.parse().unwrap()), rest.lines().next().unwrap())
        })
        .collect()
}

/// A player that starts with the first bytes that it is given.
pub(crate) struct Playout {
    pub(crate) bytes: Vec<u8>,
    buffer: Duration,
    /// When it will have played all that it has.
    runs_dry: Option<Instant>,
    pub(crate) stalled: Duration,
}

impl Default for Playout {
    fn default() -> Self {
        Self::reading_ahead(BUFFER)
    }
}

impl Playout {
    pub(crate) fn reading_ahead(buffer: Duration) -> Self {
        Self { bytes: Vec::new(), buffer, runs_dry: None, stalled: Duration::ZERO }
    }

    /// Takes `bytes` that play for `length`, and waits until it has room for more.
    pub(crate) async fn receive(&mut self, bytes: &[u8], length: Duration) {
        let now = Instant::now();
        let runs_dry = self.runs_dry.unwrap_or(now);
        self.stalled += now.saturating_duration_since(runs_dry);
        self.bytes.extend_from_slice(bytes);
        sleep_until(*self.runs_dry.insert(runs_dry.max(now) + length) - self.buffer).await;
    }
}
