//! Players that follow redirects, and go on at another gateway when theirs fails.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use cadmus::protocol::{BitRate, ByteSize};
use tokio::time::{sleep, timeout};

use crate::crowd::seconds;
use crate::gateway::{Body, Gateway, Outcome, Playout, segments};
use crate::harness::Cluster;

/// How far ahead of play they read.
const BUFFER: Duration = seconds(16);
/// After this much silence they look whether the gateway still answers, as the page does, and give it as long to.
const DOUBT: Duration = Duration::from_millis(1500);
/// How long they wait at one that does. What a player has read ahead, the schedule takes as long to catch up with.
const PATIENCE: Duration = seconds(24);
const RETRY: Duration = Duration::from_millis(200);
/// How many requests in a row may fail.
const TRIES: u32 = 12;

/// The gateway of each node.
#[derive(Clone, Default)]
pub(crate) struct Gateways(Rc<RefCell<BTreeMap<u32, Gateway>>>);

impl Gateways {
    /// Starts them all, and waits until they know of each other.
    pub(crate) async fn start(cluster: &Cluster) -> Self {
        let gateways = Self::default();
        cluster.nodes().into_iter().for_each(|node| gateways.restart(cluster, node));
        sleep(seconds(2)).await;
        gateways
    }

    /// Starts that of a node that has been restarted.
    pub(crate) fn restart(&self, cluster: &Cluster, node: u32) {
        self.0.borrow_mut().insert(node, Gateway::start(cluster, node));
    }

    pub(crate) fn of(&self, node: u32) -> Gateway {
        self.0.borrow()[&node].clone()
    }

    /// A player at the address of `viewer` that comes to `node` first.
    pub(crate) fn player(&self, viewer: u8, node: u32) -> Roamer {
        Roamer { gateways: self.clone(), viewer, node, rotates: false, failures: 0, moves: 0, redirects: 0 }
    }
}

pub(crate) struct Roamer {
    gateways: Gateways,
    viewer: u8,
    /// Where its next request goes.
    pub(crate) node: u32,
    /// Whether each request goes to the next gateway, as behind a round-robin proxy.
    pub(crate) rotates: bool,
    failures: u32,
    /// How often it has given a gateway up.
    pub(crate) moves: u32,
    pub(crate) redirects: u32,
}

impl Roamer {
    /// One request, with any redirects that it gets.
    pub(crate) async fn open(&mut self, target: &str, offset: u64) -> Outcome<Body> {
        if self.rotates {
            self.step(1);
        }
        let mut target = target.to_owned();
        loop {
            let gateway = self.gateways.of(self.node).seen_by(self.viewer);
            let headers = Vec::from_iter((offset > 0).then(|| ("range", format!("bytes={offset}-"))));
            let body = self.while_it_answers(gateway.ask("GET", &target, headers)).await?;
            let Some(location) = body.header("location") else { return body.or_failure(&target).await };
            let (node, rest) = location.strip_prefix("http://gateway-").unwrap().split_once('/').unwrap();
            self.node = node.parse().unwrap();
            self.redirects += 1;
            target = format!("/{rest}");
        }
    }

    /// Asks once for the master playlist of `path`, and gives the URI of its first variant.
    pub(crate) async fn enter(&mut self, path: &str) -> Outcome<String> {
        let master = self.open(&format!("/hls{path}/master.m3u8"), 0).await?.text().await?;
        Ok(master.lines().find(|line| !line.starts_with('#')).unwrap().to_owned())
    }

    /// Plays the variant `main` of a stored title. Gives its header and segments, and how long the player stood still.
    pub(crate) async fn play_hls(&mut self, path: &str, main: &str) -> Outcome<(Vec<u8>, Duration)> {
        let playlist = String::from_utf8(self.get(&format!("/hls{path}/{main}")).await?).unwrap();
        let mut playout = Playout::reading_ahead(BUFFER);
        let map = playlist.split_once("#EXT-X-MAP:URI=\"").unwrap().1.split('"').next().unwrap();
        playout.bytes = self.get(&format!("/hls{path}/{map}")).await?;
        for (length, uri) in segments(&playlist) {
            playout.receive(&self.get(&format!("/hls{path}/{uri}")).await?, length).await;
            tracing::debug!(self.viewer, self.node, uri, stalled = ?playout.stalled, "a player has a segment");
        }
        Ok((playout.bytes, playout.stalled))
    }

    /// Plays `/media` at `rate`, and asks for the rest by range when it breaks off.
    pub(crate) async fn play_media(&mut self, path: &str, rate: BitRate) -> Outcome<(Vec<u8>, Duration)> {
        let mut playout = Playout::reading_ahead(BUFFER);
        loop {
            let attempt = async {
                let mut body = self.open(&format!("/media{path}"), playout.bytes.len() as u64).await?;
                while let Some(bytes) = self.while_it_answers(body.next()).await? {
                    self.failures = 0;
                    playout.receive(&bytes, rate.time_for(ByteSize(bytes.len() as u64))).await;
                }
                Outcome::Ok(())
            };
            match attempt.await {
                Ok(()) => return Ok((playout.bytes, playout.stalled)),
                // It broke off just after the last byte, and simulated responses have no length to tell that by.
                Err(error) if error.starts_with("416") => return Ok((playout.bytes, playout.stalled)),
                Err(error) => self.move_on(error).await?,
            }
        }
    }

    /// Gets `target` from whichever gateway gives it.
    pub(crate) async fn get(&mut self, target: &str) -> Outcome<Vec<u8>> {
        self.failures = 0;
        loop {
            let attempt = async {
                let mut body = self.open(target, 0).await?;
                let mut all = Vec::new();
                while let Some(bytes) = self.while_it_answers(body.next()).await? {
                    all.extend_from_slice(&bytes);
                }
                Ok(all)
            };
            match attempt.await {
                Ok(all) => return Ok(all),
                Err(error) => self.move_on(error).await?,
            }
        }
    }

    async fn while_it_answers<T>(&self, awaited: impl Future<Output = Outcome<T>>) -> Outcome<T> {
        let gateway = self.gateways.of(self.node);
        let is_lost = async {
            sleep(DOUBT).await;
            while let Ok(Ok(_)) = timeout(DOUBT, gateway.get("/healthz")).await {
                sleep(DOUBT).await;
            }
        };
        tokio::select! {
            biased;
            outcome = awaited => outcome,
            _ = timeout(PATIENCE, is_lost) => Err("the gateway is silent".to_owned()),
        }
    }

    /// The viewers of one gateway spread over the others, as the variants of their playlists would have them.
    async fn move_on(&mut self, error: String) -> Outcome<()> {
        tracing::info!(self.viewer, self.node, error, "a player gives its gateway up");
        self.failures += 1;
        self.moves += 1;
        if self.failures == TRIES {
            return Err(error);
        }
        let others = self.gateways.0.borrow().len() as u32 - 1;
        self.step(if self.failures == 1 { 1 + u32::from(self.viewer) % others } else { 1 });
        sleep(RETRY).await;
        Ok(())
    }

    fn step(&mut self, count: u32) {
        self.node = 1 + (self.node - 1 + count) % self.gateways.0.borrow().len() as u32;
    }
}
