//! Gateways on simulated nodes, and the players that use them. Requests do not cross the simulated network.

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
    viewer: u8,
}

struct Request {
    viewer: u8,
    method: &'static str,
    target: String,
    status: oneshot::Sender<u16>,
    body: mpsc::Sender<Option<Outcome<Bytes>>>,
}

/// The body of a response. Dropping it hangs up.
pub(crate) struct Body(mpsc::Receiver<Option<Outcome<Bytes>>>);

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
            spool_dir: Default::default(),
            ready: Arc::new(|| Ok(())),
        };
        let (requests, mut waiting) = mpsc::channel(1);
        cluster.machine(node).spawn(async move || {
            let gateway = SimulatedGateway::start(&client, config).unwrap();
            while let Some(request) = waiting.recv().await {
                spawn_local(serve(gateway.clone(), request));
            }
        });
        Self { requests, viewer: 0 }
    }

    /// The same gateway from the address of another viewer.
    pub(crate) fn seen_by(&self, viewer: u8) -> Self {
        Self { viewer, ..self.clone() }
    }

    /// Any status but 200 is an error, which starts with that status.
    pub(crate) async fn open(&self, method: &'static str, target: &str) -> Outcome<Body> {
        let (status, answer) = oneshot::channel();
        let (body, chunks) = mpsc::channel(1);
        let request = Request { viewer: self.viewer, method, target: target.to_owned(), status, body };
        self.requests.send(request).await.map_err(|_| gone())?;
        match answer.await.map_err(|_| gone())? {
            200 => Ok(Body(chunks)),
            status => Err(format!("{status} for {target}: {}", Body(chunks).text().await?)),
        }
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

async fn serve(gateway: SimulatedGateway, Request { viewer, method, target, status, body }: Request) {
    let answer = async {
        let mut response = gateway.request(([192, 0, 2, viewer], 1).into(), method, &target).await;
        let _ = status.send(response.status);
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
    pub(crate) async fn next(&mut self) -> Outcome<Option<Bytes>> {
        self.0.recv().await.ok_or_else(gone)?.transpose()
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
#[derive(Default)]
struct Playout {
    bytes: Vec<u8>,
    /// When it will have played all that it has.
    runs_dry: Option<Instant>,
    stalled: Duration,
}

impl Playout {
    /// Takes `bytes` that play for `length`, and waits until it has room for more.
    async fn receive(&mut self, bytes: &[u8], length: Duration) {
        let now = Instant::now();
        let runs_dry = self.runs_dry.unwrap_or(now);
        self.stalled += now.saturating_duration_since(runs_dry);
        self.bytes.extend_from_slice(bytes);
        sleep_until(*self.runs_dry.insert(runs_dry.max(now) + length) - BUFFER).await;
    }
}
