//! HLS viewers who decode nothing, and turn to the next variant when one fails.

use std::io::{ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::site::{BUFFER, FILM};
use crate::harness::{PATIENCE, Request, Response};
use crate::hls::segments;
use crate::viewers::{Playout, uris};

/// After this much silence a viewer looks whether its gateway still answers, and gives it as long to.
const SILENCE: Duration = Duration::from_millis(1500);
/// The pause after a failure or a refusal.
const RETRY: Duration = Duration::from_millis(250);
/// The cluster is full when this many newcomers in a row are refused.
const REFUSALS: usize = 8;

/// A resource on loopback.
#[derive(Clone)]
struct Url {
    port: u16,
    target: String,
}

impl Url {
    fn resolve(&self, uri: &str) -> Self {
        if let Some((port, path)) =
            uri.strip_prefix("http://127.0.0.1:").and_then(|rest| rest.split_once('/'))
        {
            return Self { port: port.parse().unwrap(), target: format!("/{path}") };
        }
        assert!(!uri.contains("://"), "{uri} is no gateway of this cluster");
        let (folder, _) = self.target.split('?').next().unwrap().rsplit_once('/').unwrap();
        Self { port: self.port, target: format!("{folder}/{uri}") }
    }

    /// Waits for a whole response. A viewer who `may_leave` gives up on a gateway that answers nothing, as the page does.
    fn send(&self, agent: &str, may_leave: bool) -> Option<Response> {
        let request =
            |target| Request::new(self.port, "GET", target).header("User-Agent", agent).patience(SILENCE);
        let mut socket = request(&self.target).connect().ok()?;
        let mut bytes = Vec::new();
        let deadline = Instant::now() + PATIENCE;
        while let Err(error) = socket.read_to_end(&mut bytes) {
            (error.kind() == ErrorKind::WouldBlock && Instant::now() < deadline).then_some(())?;
            if may_leave {
                request("/healthz").try_send().ok()?;
            }
        }
        let mut rest = &bytes[..];
        let head = Response::read_head(&mut rest).ok()?;
        (head.header("Content-Length")?.parse() == Ok(rest.len()))
            .then(|| Response { body: rest.to_vec(), ..head })
    }

    /// The response if it is a success, and where it came from after one redirect at most.
    fn get(&self, agent: &str, may_leave: bool) -> Option<(Self, Response)> {
        let send = |url: &Self| url.send(agent, may_leave);
        let mut url = self.clone();
        let mut response = send(&url)?;
        if response.status == 307 {
            url = url.resolve(response.header("Location").unwrap());
            response = send(&url)?;
        }
        assert!(
            [200, 408, 502, 503, 504].contains(&response.status),
            "{} {}",
            response.status,
            response.text()
        );
        (response.status == 200).then_some((url, response))
    }
}

pub(super) struct Viewer {
    agent: String,
    /// The one in use comes first.
    variants: Vec<Url>,
    /// The length and the address of each of its segments, or nothing before they are loaded.
    playlist: Option<Vec<(Duration, Url)>>,
    next: usize,
}

impl Viewer {
    /// Opens the film at `port`. It gives nothing if the viewer is not admitted.
    pub(super) fn join(port: u16, number: usize) -> Option<Self> {
        let agent = format!("viewer {number}");
        let (url, master) = Url { port, target: format!("/hls{FILM}/master.m3u8") }.get(&agent, false)?;
        let master = master.text();
        let variants = uris(&master).into_iter().filter(|uri| uri.contains("main.m3u8"));
        Some(Self {
            agent,
            variants: variants.map(|uri| url.resolve(uri)).collect(),
            playlist: None,
            next: 0,
        })
    }

    /// Gets a segment from whichever variant has it, and returns its length.
    pub(super) fn next_segment(&mut self) -> Duration {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(length) = self.try_segment() {
                self.next += 1;
                return length;
            }
            assert!(Instant::now() < deadline, "no gateway serves {}", self.agent);
            self.playlist = None;
            self.variants.rotate_left(1);
            thread::sleep(RETRY);
        }
    }

    fn try_segment(&mut self) -> Option<Duration> {
        let may_leave = self.variants.len() > 1;
        if self.playlist.is_none() {
            let (url, playlist) = self.variants[0].get(&self.agent, may_leave)?;
            let listed = segments(&playlist.text()).into_iter();
            self.playlist = Some(listed.map(|(length, uri)| (length, url.resolve(&uri))).collect());
        }
        let (length, url) = &self.playlist.as_ref()?[self.next];
        url.get(&self.agent, may_leave).map(|_| *length)
    }
}

/// What one viewer went through.
#[derive(Debug, Default)]
pub(super) struct Experience {
    pub(super) stalled: Duration,
    /// The longest wait for a segment after the first.
    pub(super) longest_wait: Duration,
}

#[derive(Default)]
pub(super) struct Crowd {
    viewers: Vec<JoinHandle<Experience>>,
    arrivals: usize,
    is_over: Arc<AtomicBool>,
}

impl Crowd {
    pub(super) fn size(&self) -> usize {
        self.viewers.len()
    }

    /// Sends newcomers to `ports` in turn until the cluster is full.
    pub(super) fn fill(&mut self, ports: &[u16]) {
        self.fill_within(PATIENCE, ports);
    }

    pub(super) fn fill_within(&mut self, limit: Duration, ports: &[u16]) {
        let deadline = Instant::now() + limit;
        let mut refusals = 0;
        while refusals < REFUSALS && Instant::now() < deadline {
            self.arrivals += 1;
            match Viewer::join(ports[self.arrivals % ports.len()], self.arrivals) {
                Some(viewer) => {
                    let is_over = self.is_over.clone();
                    self.viewers.push(thread::spawn(move || play(viewer, &is_over)));
                    refusals = 0;
                }
                None => refusals += 1,
            }
            thread::sleep(RETRY);
        }
    }

    /// Sends everyone home, and returns the worst that anyone went through.
    pub(super) fn finish(mut self) -> Experience {
        self.is_over.store(true, Ordering::Relaxed);
        self.viewers.drain(..).map(|viewer| viewer.join().unwrap()).fold(
            Experience::default(),
            |worst, one| Experience {
                stalled: worst.stalled.max(one.stalled),
                longest_wait: worst.longest_wait.max(one.longest_wait),
            },
        )
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::Relaxed);
    }
}

fn play(mut viewer: Viewer, is_over: &AtomicBool) -> Experience {
    let mut playout = Playout::holding(BUFFER);
    let mut longest_wait = Duration::ZERO;
    playout.receive(viewer.next_segment());
    while !is_over.load(Ordering::Relaxed) {
        let asked = Instant::now();
        let length = viewer.next_segment();
        longest_wait = longest_wait.max(asked.elapsed());
        let before = playout.stalled;
        playout.receive(length);
        if playout.stalled > before {
            eprintln!(
                "{} stalled for {:.1?} at segment {}",
                viewer.agent,
                playout.stalled - before,
                viewer.next - 1
            );
        }
    }
    Experience { stalled: playout.stalled, longest_wait }
}
