//! Imports, erasures, recordings and every kind of viewer through a seeded series of single failures, with packet
//! loss and clock drift.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::panic::catch_unwind;
use std::rc::Rc;
use std::time::Duration;

use cadmus::protocol::messages::admission::{GetUsage, Lease};
use cadmus::protocol::{ActorRef, BitRate, NodeId, NodeState};
use cadmus::{Error, LiveStart, Motion, PlayOptions, PutOptions};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::controls::{Film, GROUP, fidget};
use crate::crowd::{Title, nothing_is_reserved, seconds};
use crate::gateway::{Gateway, Outcome};
use crate::harness::{Cluster, Visitor, assert_same, content, path, seeds, wait_for};
use crate::live::{joined, watch_live};
use crate::recording::broadcast::Writer;
use crate::recording::{Camera, NAME, PEAK};
use crate::roaming::Gateways;

const RATE: BitRate = BitRate(128 * 1024);
const FAULTS: u32 = 3;
const FILM: &str = "/film";
const FILM_SECONDS: u32 = 24;

struct Run<'a> {
    cluster: &'a Cluster,
    /// The titles whose import was acknowledged and whose erasure has not been asked for.
    stored: RefCell<BTreeMap<String, Title>>,
    /// The bytes of names whose import or erasure had no answer. Each must be whole or absent.
    in_doubt: RefCell<BTreeMap<String, Rc<Vec<u8>>>>,
    erased: RefCell<Vec<String>>,
    /// Counts the beginning of each fault, and the end of its repair.
    edges: Cell<u32>,
    over: Cell<bool>,
    /// A slow disk has little room, and a recording or a live viewer needs some on every disk of its title.
    has_slow_disk: Cell<bool>,
    /// The nodes that are not out, each with the value of `edges` since which it has not been.
    up_since: RefCell<BTreeMap<u32, u32>>,
    gateways: Gateways,
}

impl Run<'_> {
    fn draw(&self, below: u64) -> u64 {
        self.cluster.world.random() % below
    }

    async fn dawdle(&self, most: Duration) {
        sleep(Duration::from_millis(self.draw(most.as_millis() as u64))).await;
    }

    fn any_title(&self) -> Option<(String, Title)> {
        let stored = self.stored.borrow();
        stored
            .iter()
            .nth(self.draw(stored.len().max(1) as u64) as usize)
            .map(|(name, title)| (name.clone(), title.clone()))
    }

    async fn keep_library(&self, client: &Visitor) {
        for number in (0..).take_while(|_| !self.over.get()) {
            match self.any_title().filter(|_| self.stored.borrow().len() > 3 && self.draw(2) == 0) {
                Some((name, title)) => {
                    self.stored.borrow_mut().remove(&name);
                    match client.remove(&path(&name), false).await {
                        Ok(()) => self.erased.borrow_mut().push(name),
                        Err(_) => drop(self.in_doubt.borrow_mut().insert(name, title.bytes)),
                    }
                }
                None => self.import(client, format!("/shelf-{}/title-{number}", number % 3)).await,
            }
            self.dawdle(seconds(5)).await;
        }
    }

    async fn import(&self, client: &Visitor, name: String) {
        let size = RATE.size_in(seconds(5)).0 + self.draw(RATE.size_in(seconds(20)).0);
        let bytes = Rc::new(content(self.draw(u64::MAX), size as usize));
        let options = PutOptions { rate: Some(RATE), ..PutOptions::default() };
        match client.put_bytes(bytes.to_vec().into(), &path(&name), options).await {
            Ok(imported) => drop(
                self.stored.borrow_mut().insert(name, Title { entry: imported.entry, rate: RATE, bytes }),
            ),
            Err(_) => drop(self.in_doubt.borrow_mut().insert(name, bytes)),
        }
    }

    /// Watches one title after another. Returns how many to their end.
    async fn keep_watching(&self, client: &Visitor) -> u32 {
        let mut watched = 0;
        while !self.over.get() {
            self.dawdle(seconds(2)).await;
            let Some((name, title)) = self.any_title() else { continue };
            let edges = self.edges.get();
            let is_erased = || !self.stored.borrow().contains_key(&name);
            let offset = self.draw(2) * self.draw(title.bytes.len() as u64);
            let playback =
                match client.play(&path(&name), PlayOptions { offset, ..PlayOptions::default() }).await {
                    Err(_) if is_erased() => continue,
                    outcome => outcome.unwrap_or_else(|error| panic!("{name} did not start: {error}")),
                };
            let outcome = title.watch(playback).await;
            // An erased title is not repaired, so for its last viewers a second fault is a double failure.
            if !(is_erased() && (self.edges.get().div_ceil(2) - edges / 2) >= 2) {
                let viewing = outcome.unwrap_or_else(|error| panic!("{name} broke off: {error}"));
                assert_eq!((viewing.stalls, viewing.report.late_blocks), (0, 0), "{name}");
                watched += 1;
            }
        }
        watched
    }

    /// Has `watch` use some gateway. Gives nothing if that gateway's own node failed meanwhile.
    async fn through_a_gateway<T>(
        &self,
        viewer: u8,
        watch: impl AsyncFnOnce(Gateway) -> Outcome<T>,
    ) -> Option<T> {
        let (node, was_up) = self.any_node();
        let outcome = watch(self.gateways.of(node).seen_by(viewer)).await;
        was_up().then(|| outcome.unwrap_or_else(|error| panic!("viewer {viewer} of node {node}: {error}")))
    }

    /// A node that is not out, and a check that it has not been since.
    fn any_node(&self) -> (u32, impl Fn() -> bool) {
        let up_since = self.up_since.borrow();
        let (&node, &since) = up_since.iter().nth(self.draw(up_since.len() as u64) as usize).unwrap();
        (node, move || self.up_since.borrow().get(&node) == Some(&since))
    }

    /// Plays the film as a file or as HLS, and goes on at another gateway if its own fails.
    async fn roam(&self, viewer: u8, film: &Film, file: &[u8]) {
        let (node, was_up) = self.any_node();
        let mut player = self.gateways.player(viewer, node);
        let played = match viewer {
            0 => player.play_media(FILM, RATE).await,
            _ => match player.enter(FILM).await {
                Err(_) if !was_up() => return,
                main => player.play_hls(FILM, &main.unwrap()).await,
            },
        };
        let (stream, stalled) =
            played.unwrap_or_else(|error| panic!("viewer {viewer} of node {node}: {error}"));
        match viewer {
            0 => assert_same(&stream, file, "the film"),
            _ => assert_eq!(film.numbers(&stream), Vec::from_iter(0..FILM_SECONDS as usize * GROUP)),
        }
        // One that has only just begun has too little in hand to find out that its gateway is frozen.
        assert!(stalled.is_zero() || !was_up(), "viewer {viewer} of node {node} stalled for {stalled:?}");
    }

    /// Checks that the nodes that are not out hold two streams of one viewing for no longer than a lease.
    async fn keep_counting_reservations(&self, client: &Visitor) {
        let mut twice_since = BTreeMap::new();
        while !self.over.get() {
            let up = self.up_since.borrow().clone();
            let ask = |node: &u32| client.runtime().address(ActorRef::on(NodeId(*node))).send(GetUsage);
            let usage = join_all(up.keys().map(ask)).await;
            let streams = Vec::from_iter(BTreeSet::from_iter(
                usage.into_iter().flatten().flat_map(|node| node.streams),
            ));
            let twice = streams.windows(2).filter(|pair| pair[0].viewing() == pair[1].viewing());
            let now = Instant::now();
            twice_since =
                twice.map(|pair| (pair[0], twice_since.get(&pair[0]).copied().unwrap_or(now))).collect();
            assert!(twice_since.values().all(|since| now - *since <= Lease::TERM), "{twice_since:?}");
            sleep(Duration::from_millis(500)).await;
        }
    }

    /// Plays the film over HTTP again and again: as a file, as HLS, or with controls. Returns how often to its end.
    async fn keep_watching_over_http(&self, viewer: u8, film: &Film, file: &[u8]) -> u32 {
        let mut watched = 0;
        while !self.over.get() {
            self.dawdle(seconds(2)).await;
            if viewer < 2 {
                self.roam(viewer, film, file).await;
                watched += 1;
            } else if let Some(stream) =
                self.through_a_gateway(viewer, async |at| self.pause_over_http(&at).await).await
            {
                assert_eq!(film.numbers(&stream), Vec::from_iter(0..FILM_SECONDS as usize * GROUP));
                watched += 1;
            }
        }
        watched
    }

    /// Reads the film as a controlled stream, which is paused and resumed on the way.
    async fn pause_over_http(&self, gateway: &Gateway) -> Outcome<Vec<u8>> {
        let target = format!("/media{FILM}?control={}", self.draw(u64::MAX));
        let body = gateway.open("GET", &target).await?;
        let controls = async {
            for word in ["pause", "resume"] {
                self.dawdle(seconds(6)).await;
                gateway.open("POST", &format!("{target}&do={word}")).await?;
            }
            Ok(())
        };
        Ok(tokio::try_join!(biased; body.bytes(), controls)?.0)
    }

    async fn keep_using_controls(&self, client: &Visitor, film: &Film) {
        while !self.over.get() {
            let player = film.player(client, 0, Motion::default()).await.unwrap();
            assert_eq!(fidget(player, film, seconds(20), |below| self.draw(below)).await.1, 0);
        }
    }

    /// Records one feed after another, and follows each over QUIC and as HLS.
    async fn keep_recording(&self, recorder: &Visitor, viewer: &Visitor) {
        let feed = Writer::new().play(0, 20).bytes;
        // Segments repeat the stream's tables, so it is their frames that are compared.
        let frames = |stream: &[u8]| {
            let index =
                cadmus_media::inspect(&mut std::io::Cursor::new(stream), None).unwrap().index.unwrap();
            Vec::from_iter(index.tracks.iter().map(|track| track.samples.len()))
        };
        while !self.over.get() {
            if self.has_slow_disk.get() {
                sleep(seconds(1)).await;
                continue;
            }
            let camera = Camera::start(recorder, PEAK, feed.clone(), seconds(20)).await;
            let over_quic = watch_live(viewer, LiveStart::Beginning).await;
            let watch = async |gateway: Gateway| match gateway.play_hls(NAME).await {
                Err(error) if self.has_slow_disk.get() && error.contains("master.m3u8: refused") => Ok(None),
                outcome => outcome.map(Some),
            };
            let as_hls = self.through_a_gateway(3, watch).await.flatten();
            camera.comes_back(recorder).await;
            assert_same(&joined(&over_quic.await.unwrap()), &feed, "the live viewer's bytes");
            as_hls.inspect(|(stream, _)| assert_eq!(frames(stream), frames(&feed)));
            recorder.remove(&path(NAME), false).await.unwrap();
        }
    }

    fn note_all_up(&self) {
        for node in self.cluster.nodes() {
            self.up_since.borrow_mut().entry(node).or_insert(self.edges.get());
        }
    }

    async fn sabotage(&self, client: &Visitor) {
        self.settle(client).await;
        for _ in 0..FAULTS {
            self.dawdle(seconds(3)).await;
            self.edges.update(|edges| edges + 1);
            self.one_fault().await;
            self.settle(client).await;
            self.edges.update(|edges| edges + 1);
            self.has_slow_disk.set(false);
            self.note_all_up();
        }
        self.over.set(true);
    }

    async fn one_fault(&self) {
        let cluster = self.cluster;
        let kind = self.draw(9);
        let node = 1 + self.draw(cluster.nodes().len() as u64) as u32;
        tracing::info!(node, kind, "a fault begins");
        self.has_slow_disk.set(kind == 7);
        if kind <= 6 {
            self.up_since.borrow_mut().remove(&node);
        }
        match kind {
            0 | 1 => cluster.kill(node),
            2 => {
                self.gateways.of(node).hand_over().await;
                cluster.terminate(node).await;
            }
            3 => cluster.wipe_disk(node, 1),
            4 => cluster.freeze(node),
            5 => cluster.isolate(node),
            6 => cluster.partition(&[node]),
            7 => cluster.volume(node, 1).faults().slow_down(10.0),
            _ => cluster.volume(node, 1).faults().fail_reads(true),
        }
        self.dawdle(seconds(12)).await;
        tracing::info!(node, kind, "the fault ends");
        match kind {
            0..=3 => {
                cluster.restart(node).await;
                self.gateways.restart(cluster, node);
            }
            4 => cluster.thaw(node),
            5 | 6 => cluster.heal(),
            7 => cluster.volume(node, 1).faults().slow_down(1.0),
            _ => cluster.volume(node, 1).faults().fail_reads(false),
        }
    }

    /// Waits until the cluster has been whole for long enough that streams have their reservations back.
    async fn settle(&self, client: &Visitor) {
        let mut whole_for = 0;
        wait_for("the cluster to be whole", async || {
            sleep(Duration::from_millis(950)).await;
            let is_whole = client.status().await.is_ok_and(|status| {
                let library =
                    status.library.is_some_and(|library| library.degraded + library.unavailable == 0);
                library && status.map.nodes.iter().all(|node| node.state == NodeState::Up)
            });
            whole_for = if is_whole { whole_for + 1 } else { 0 };
            (whole_for >= 8).then_some(())
        })
        .await;
    }

    async fn audit(&self, client: &Visitor) {
        for (name, title) in self.stored.take() {
            assert_same(&client.get(&name).await.unwrap(), &title.bytes, &name);
        }
        for (name, bytes) in self.in_doubt.take() {
            match client.get(&name).await {
                Err(Error::NotFound(_)) => {}
                found => assert_same(&found.unwrap(), &bytes, &name),
            }
        }
        for name in self.erased.take() {
            assert!(matches!(client.get(&name).await, Err(Error::NotFound(_))), "{name} is back");
        }
        wait_for("the reservations to go", async || nothing_is_reserved(client).await.then_some(())).await;
    }
}

fn run(seed: u64) {
    Cluster::of(3 + (seed % 3) as u32)
        .configure(|config| config.cache = cadmus::protocol::ByteSize::mib(4))
        .run(seed, async |cluster| {
            let run = Run {
                cluster,
                stored: RefCell::default(),
                in_doubt: RefCell::default(),
                erased: RefCell::default(),
                edges: Cell::default(),
                over: Cell::default(),
                has_slow_disk: Cell::default(),
                up_since: RefCell::default(),
                gateways: Gateways::start(cluster).await,
            };
            let librarian = cluster.client().await;
            let viewers = [cluster.client().await, cluster.client().await];
            let film = Film::put(&librarian, FILM, FILM_SECONDS, true).await;
            let file = librarian.get(FILM).await.unwrap();
            run.note_all_up();
            for machine in cluster
                .nodes()
                .into_iter()
                .map(|node| cluster.machine(node))
                .chain([viewers[0].machine.clone()])
            {
                machine.set_clock(run.draw(7200) as i64 - 3600, run.draw(400) as f64 - 200.0);
            }
            cluster.world.set_loss(run.draw(3) as f64 / 200.0);
            cluster.world.set_jitter(Duration::from_micros(run.draw(3000)));

            let watching = join_all(viewers.iter().cycle().take(6).map(|viewer| run.keep_watching(viewer)));
            let over_http = join_all((0..3).map(|viewer| run.keep_watching_over_http(viewer, &film, &file)));
            let (watched, watched_over_http, ..) = tokio::join!(
                biased;
                watching,
                over_http,
                run.keep_using_controls(&viewers[0], &film),
                run.keep_recording(&librarian, &viewers[1]),
                run.keep_counting_reservations(&librarian),
                run.keep_library(&librarian),
                run.sabotage(&librarian),
            );
            assert!(watched_over_http.iter().sum::<u32>() >= 2, "{watched_over_http:?}");
            assert!(watched.iter().sum::<u32>() >= 6, "{watched:?}");
            run.audit(&librarian).await;
        });
}

#[test]
fn nothing_is_lost_wrong_leaked_or_stalled() {
    (0..3).for_each(run);
}

#[test]
#[ignore = "takes minutes"]
fn long_many_seeds() {
    let failed: Vec<u64> = seeds(3..33).filter(|seed| catch_unwind(|| run(*seed)).is_err()).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}
